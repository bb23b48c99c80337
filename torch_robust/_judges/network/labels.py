"""Wrong labels, from the head's inputs and the network's running predictions.

A class that the network has not learned yet looks like noise in its predictions. A softmax and
prototypes that are fitted to the head's inputs, each on other rows, have no such delay. The three
scores go through the test of no noise that ``fit`` uses.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import pose
from ..._core.numeric import positive
from ..._core.rows import Rows
from ..._solvers import probe
from ..._solvers.folds import FOLDS, folds_of
from ..._solvers.penalty import Penalty
from ..labels import noise
from ..labels.classes import Standard, standardized_classes
from ..labels.hypotheses import Scored, choose_noise
from ..labels.prototypes import Cosines, held_out_prototypes
from .chances import rows_per_block, unpacked
from .sample import Finding, leading_components, subsample

_PRECISION, _STEPS = 0.25, 15  # of the softmax: its prior for each column, and its solver
_COMPONENTS, _COMPONENTS_PER_CLASS = 64, 4  # of the features, that are used
_FARTHEST = 20.0  # standard deviations, at which a feature is clipped
_LEAST_CHANCE = 1e-5


class _Probes(NamedTuple):
    """Two classifiers of the features, for rows that they were not fitted on."""

    standard: Standard
    theta: Tensor
    cosines: Cosines

    def scores(self, features: Tensor) -> Tensor:
        z = (features - self.standard.centre).div_(self.standard.scale)
        z = z.clamp_(-_FARTHEST, _FARTHEST)
        linear = Rows(z, z.dtype, ones=True).forward(self.theta)
        return torch.stack([linear, self.cosines.logits(Rows(z, z.dtype))], 1)


def _fit_probes(features: Tensor, labels: Tensor, k: int) -> tuple[_Probes, Tensor]:
    """The probes of a sample, and its own ``(1, 2, k, n)`` scores from the other folds."""
    ones = torch.ones_like(features[:, 0])
    classes, standard = standardized_classes(features[None], labels[None], ones[None], k)
    classes.z.clamp_(-_FARTHEST, _FARTHEST)
    sample, _ = pose(classes.z[0], labels.to(ones), ones, 0.0, True)
    folds = folds_of(sample, classes.labels)
    prototypes = held_out_prototypes(classes, folds)
    given = noise.one_hot(classes.labels, ones[None], k)
    rows = probe.Validation(sample, folds, probe.second_moment(sample), given)
    penalty = Penalty(torch.full_like(sample.total, _PRECISION * sample.d), sample.total > 0)
    held = probe.hold_out(rows, penalty, None, _STEPS)
    theta = held.theta.unflatten(1, (FOLDS, -1)).mean(1)
    scores = torch.stack([held.logits, prototypes.logits], 1)
    return _Probes(standard, theta, prototypes.cosines), scores


def _with_network(scores: Tensor | None, running: Tensor, k: int) -> Tensor:
    """The ``(1, 3, k, n)`` scores. Without features the network takes the softmax's place."""
    logs = unpacked(running, k).clamp_min(_LEAST_CHANCE).log_().T[None, None]
    parts = [logs, logs * 0, logs * 0] if scores is None else [scores, logs]
    joined = torch.cat(parts, 1)
    return joined.sub_(joined.amax(2, keepdim=True)).clamp_min_(-noise.WIDEST_GAP)


def judge_labels(
    running: Tensor,
    features: Tensor | None,
    labels: Tensor,
    weights: Tensor,
    k: int,
    presumed: bool,
) -> Finding:
    """The log-odds that each label is wrong, from packed ``running`` probabilities.

    If noise is ``presumed``, only its form is in question: a network hides more of it with each
    epoch.
    """
    index, probes, held = subsample(weights, k), None, None
    if features is not None:
        features = leading_components(features, index, max(_COMPONENTS, _COMPONENTS_PER_CLASS * k))
        probes, held = _fit_probes(features[index], labels[index], k)
    scores, seen, ones = (
        _with_network(held, running[index], k),
        labels[None, index],
        weights[None, index],
    )
    linear, own = (noise.least_balanced_sharpness(scores[:, i], seen, ones) for i in (0, 2))
    # Two classes, and the cosines of a few columns, make a gap of their own.
    wide = features is not None and features.shape[1] >= probe.MANY_COLUMNS
    cosine = noise.least_sharpness(scores[:, 1], ones) * wide
    least = torch.stack([linear, cosine * (k > 2), own * (k > 2)], 1)
    model, noisy = choose_noise(Scored(scores, seen, ones, least), presumed)
    corrupt = bool(noisy)

    def judged(scores: Tensor, labels: Tensor) -> Tensor:
        logits = model.logits(scores)
        truth = noise.posterior(logits, labels[None], model.transition)
        if corrupt:
            odds = noise.wrong_odds(truth, labels[None])
        else:
            odds = noise.under_zero(noise.wrong_odds(logits.softmax(1), labels[None]))
        return torch.cat([odds, (truth if corrupt else logits).argmax(1).to(odds)])

    step, results = rows_per_block(3 * k, labels.device), weights.new_zeros(2, len(labels))
    for start in range(0, len(labels) * (len(index) < len(labels)), step):
        rows = slice(start, start + step)
        some = None if probes is None or features is None else probes.scores(features[rows])
        results[:, rows] = judged(_with_network(some, running[rows], k), labels[rows])
    results[:, index] = judged(scores, seen[0])
    return Finding(results[0], corrupt, results[1].long())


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
