"""Judging the rows of a network in training, with the same pieces as ``fit``.

All functions take one problem: ``(n, k)`` outputs, ``(n, d)`` features and ``(n,)`` weights.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.batch import pose
from .._core.linalg import factorize
from .._core.moments import median_and_reach, median_and_spread
from .._core.numeric import positive, signs
from .._core.rows import Rows
from .._core.select import keep_smallest, kept_mass, quantile
from .._core.vectors import Vectors
from ..functional._cov_filter import QuotaFilter
from . import scale
from .labels import noise as noise
from .labels.classes import Classes, standard_of
from .poison.backdoor import beyond, find_triggers
from .poison.labels import poisoned_labels
from .poison.values import poisoned_values
from .start import columns_of

_MOST_FEATURES = 512
_MOST_ROWS = 20_000
_RIDGE = 1e-3  # a network's features are often nearly collinear
_SHARPNESS = 2.5
_SYSTEMATIC = 0.15  # mean rate of each class's likeliest wrong label
# A network's errors on clean rows have heavier tails than noise, so the cut-off is wider than
# for a linear fit.
_RESIDUAL_CUTOFF = 6.0


class Verdict(NamedTuple):
    """Per row: a score whose zero is the cut-off, and the weight that it deserves.

    ``systematic`` says that classes are mislabelled mostly as one other class each.
    """

    scores: Tensor
    weights: Tensor
    systematic: bool = False


def narrowed(features: Tensor) -> Tensor:
    """Wide features under a fixed random projection, which keeps their clusters."""
    d = features.shape[-1]
    if d <= _MOST_FEATURES:
        return features
    return features @ signs((d, _MOST_FEATURES), 0, features) / _MOST_FEATURES**0.5


def judge_labels(chances: Tensor, labels: Tensor, weights: Tensor) -> Verdict:
    """From running class probabilities: the log-odds that each label is wrong.

    A network learns the noisy labels' distribution, so by likelihood nothing would look wrong.
    The noise is read instead off the surer half of each predicted class, whose true class is
    hardly in doubt, and the probabilities are sharpened to stand for the true class.
    """
    k = chances.shape[1]
    confidence, guess = chances.max(1)
    order = confidence.argsort(descending=True, stable=True)
    order = order[guess[order].argsort(stable=True)]
    sizes = noise.class_sizes(weights[None], guess[None], k)[0]
    before = weights[order].cumsum(0) - weights[order] - (sizes.cumsum(0) - sizes)[guess[order]]
    sure = weights[order] * (before < sizes[guess[order]] / 2)
    counts = noise.class_sizes(sure[None], (guess * k + labels)[order][None], k * k).view(1, k, k)
    transition = noise.transition_from(counts + torch.eye(k, device=counts.device))
    logits = _SHARPNESS * chances.clamp_min(1e-4).log().T
    odds = noise.wrong_odds(noise.posterior(logits[None], labels[None], transition), labels[None])[
        0
    ]
    favourite = (transition[0] - transition[0].diag().diag()).amax(-1).mean()
    return Verdict(odds, torch.sigmoid(-4 * odds), bool(favourite > _SYSTEMATIC))


def judge_residuals(
    residuals: Tensor, weights: Tensor, cutoff: float = _RESIDUAL_CUTOFF
) -> Verdict:
    """From running residuals: the log of each row's distance over the cut-off."""
    values, weights = residuals.T.contiguous()[None], weights[None]
    # Until the wild targets are gone they shift every prediction, so centre on the median.
    centre, spread = median_and_spread(values, weights[:, None])
    squares, one = (values - centre[..., None]).square(), torch.ones_like(weights[:, 0])
    floor = positive(1e-10 * quantile(squares, weights[:, None] * squares.sign(), 0.5))
    variance = scale.windowed_variance(
        squares, weights, spread.square().maximum(floor), 9 * one, one, floor
    )
    ratio = scale.mean_square(squares, variance)[0] / cutoff**2
    return Verdict(positive(ratio).log() / 2, (2 - 2 * ratio).clamp(0, 1))


def noise_rate(logits: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    """The share of wrong labels that best explains them, for a model trained on other rows."""
    scores, labels, weights = (
        logits.log_softmax(1).clamp_min(-20).T[None],
        labels[None],
        weights[None],
    )
    state = noise.first_guess(noise.class_sizes(weights, labels, scores.shape[1]), sharpness=1.0)
    state = noise.calibrate(scores, labels, weights, state._replace(offsets=state.offsets * 0), 40)
    truth = noise.posterior(state.logits(scores), labels, state.transition)
    return 1 - (noise.of_label(truth, labels) * weights).sum() / positive(weights.sum())


def judge_gradients(features: Tensor, slopes: Tensor, weights: Tensor, share: float) -> Verdict:
    """Remove ``share`` of the rows along the top directions of the head's whitened gradients."""
    rows, weights = Rows(features[None], features.dtype, ones=True), weights[None]
    gram = rows.gram(weights / weights.sum())
    basis = factorize(gram, 0.05 * gram.diagonal(dim1=-2, dim2=-1)).root(features.dtype)
    vectors = Vectors(rows, slopes.T[None], basis)
    kept = QuotaFilter(share, rounds=4, n_directions=16)(vectors, weights, steps=2)[0].sign()
    size = positive(vectors.squared_norms()[0])
    return Verdict(torch.log1p(size / size.mean()) * (1 - 2 * kept), kept)


def find_poison(features: Tensor, targets: Tensor, weights: Tensor, classes: int | None) -> Tensor:
    """The rows of clusters in the features that the network may have fitted though they are bad."""
    step = -(-len(features) // _MOST_ROWS)
    standard = standard_of(features[None, ::step], weights[None, ::step])
    z = (features[None] - standard.centre).div_(standard.scale)
    if classes is None:
        centre, spread = median_and_reach(targets.T, weights[None])
        problem, _ = pose(z[0], (targets - centre) / spread, weights, _RIDGE, True)
        rows = problem.sample(_MOST_ROWS)
        return poisoned_values(problem, rows, columns_of(rows)).of_whole[0]
    problem, _ = pose(z[0], targets.to(z), weights, 0.0, True)
    rows = problem.sample(_MOST_ROWS)
    poison = poisoned_labels(problem, rows, columns_of(rows), classes).of_whole
    weights = weights * ~poison[0]
    sample = Classes(z[:, ::step], targets[None, ::step], weights[None, ::step], classes)
    triggers = find_triggers(sample, seed=0)
    past = beyond(Rows(z, z.dtype).forward(triggers.direction), triggers, targets[None])
    return (poison | (past > 0))[0]


def within_quota(scores: Tensor, weights: Tensor, share: float) -> Tensor:
    """Torrent's rule: the rows outside the ``share`` with the highest scores."""
    return keep_smallest(scores, weights, kept_mass(weights.sum(), share)) > 0
