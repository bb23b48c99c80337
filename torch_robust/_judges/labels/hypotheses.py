"""The test of no label noise, on class scores that did not see the labels.

The true class follows a softmax of the scores, recalibrated, and the label follows from it through
a matrix of rates. Three matrices are tried in turn: no noise, one uniform rate, and rates for pairs
of classes. Each has to beat those before it by a margin, and to explain more wrong labels than the
misfit of a linear model does on clean ones.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from . import noise

_STEPS, _TOLERANCE = 25, 1e-4  # nats per row
_FIRST_RATE = 0.2  # EM leaves heavy noise behind on clean labels, but never leaves none
_FIRST_MIXES = (0.7, 0.1, 0.1), (0.3, 1.0, 0.1)
_HEDGE = 0.25  # the uniform matrix's share in the first guess at pairs
_LONGEST_STEP = 0.5  # of a log-rate, and relative to the size of the mix
_UNIFORM_MARGIN, _MOST_MARGIN = 1.5, 10.0  # nats for each further class, and in all
_DRASTIC_MARGIN = 1.5  # more, to call most of a class's labels wrong
_PAIRS_MARGIN = 0.025  # nats per row, beside Schwarz's for a rate per class
_MISFIT_RATE = 0.06  # clean tables and embeddings show uniform rates up to about 0.04,
_LEAST_RATE, _DOMINANT = 0.01, 0.7  # so a lower one counts only as this share of all the errors
_PAIRS_RATE, _MOST_WRONG = 0.1, 0.5  # beyond a half, the classes have only swapped names


class Scored(NamedTuple):
    """``(B, m, k, n)`` logits from ``m`` classifiers, the ``(B, n)`` labels and weights, and the
    ``(B, m)`` least share that each classifier must have."""

    scores: Tensor
    labels: Tensor
    weights: Tensor
    least: Tensor

    def take(self, problems: Tensor) -> Scored:
        return loop.take(self, problems)

    def mean(self, values: Tensor) -> Tensor:
        return (values * self.weights).sum(-1) / self.weights.sum(-1)


class Noise(NamedTuple):
    """A ``(B, m)`` mix of the scores, ``(B, k)`` offsets, the matrix, and the log-likelihood."""

    mix: Tensor
    offsets: Tensor
    transition: Tensor
    likelihood: Tensor

    def logits(self, scores: Tensor) -> Tensor:
        return (self.mix[..., None, None] * scores).sum(1).add_(self.offsets[..., None])


def uniform(rate: Tensor, k: int) -> Tensor:
    """The ``(B, k, k)`` matrix that moves a share of the labels to any other class alike."""
    identity = torch.eye(k, dtype=rate.dtype, device=rate.device)
    return torch.lerp(identity, (1 - identity) / (k - 1), rate[:, None, None])


def _step(kind: str, rows: Scored, old: Noise, _: int) -> tuple[Noise, loop.Progress]:
    """Scoring for the mix and a uniform rate, which EM moves too slowly, and EM for the rest."""
    (scores, labels, weights, least), (m, k) = rows, rows.scores.shape[1:3]
    prior = old.logits(scores).softmax(1).clamp_min_(1e-12)
    truth = noise.chances_of(labels, old.transition).mul_(prior)
    chance, rate = truth.sum(1, keepdim=True), 1 - old.transition[:, :1, 0]
    truth /= chance
    slopes = ((truth - prior)[:, None] * scores).sum(2)
    own = noise.of_label(prior, labels)[:, None]
    by_rate = ((1 - own) / (k - 1) - own) / chance * rate[..., None] * (kind == "uniform")
    # A share on its bound that is pushed further out stays there, and the others move without it.
    free = (old.mix > least) | ((slopes * weights[:, None]).sum(-1) > 0)
    slopes = torch.cat([slopes * free[..., None], by_rate], 1)
    weighted = slopes * weights[:, None]
    information = weighted @ slopes.mT
    information.diagonal(dim1=-2, dim2=-1).mul_(1.05).add_(1)
    move = torch.linalg.solve_ex(information, weighted.sum(-1)).result
    sizes = torch.cat(
        [old.mix.sum(-1, True).clamp_min(0.1).expand(-1, m), torch.ones_like(rate)], 1
    )
    move = move / (move.abs() / sizes / _LONGEST_STEP).amax(-1, True).clamp_min(1)

    truth *= weights[:, None]
    offsets = old.offsets + ((truth.sum(-1) + 1) / ((prior @ weights[..., None])[..., 0] + 1)).log()
    transition = old.transition
    if kind == "uniform":
        transition = uniform((rate[:, 0] * move[:, m].exp()).clamp(1e-4, 0.9 * (1 - 1 / k)), k)
    elif kind == "pairs":
        transition = noise.transition_from(noise.sum_by_class(truth, labels, k))
    likelihood = (chance[:, 0].log_() * weights).sum(-1)
    done = (likelihood - old.likelihood).abs() < _TOLERANCE * weights.sum(-1)
    new = Noise((old.mix + move[:, :m]).maximum(least), offsets, transition, likelihood)
    return new, loop.Progress(done)


def fit_noise(
    kind: str, rows: Scored, mix: Tensor, transition: Tensor, steps: int = _STEPS
) -> Noise:
    """``kind`` is "uniform", "pairs", or "fixed" to keep the matrix."""
    start = Noise(
        mix.maximum(rows.least), transition[:, 0] * 0, transition, mix[:, 0] * 0 - torch.inf
    )
    return loop.iterate(partial(_step, kind), rows, start, steps)[0]


def _wrong_shares(rows: Scored, model: Noise) -> tuple[Tensor, Tensor]:
    """The ``(B,)`` share of wrong labels, and the largest such share in a class."""
    labels, weights, k = rows.labels, rows.weights, rows.scores.shape[2]
    wrong = 1 - noise.of_label(
        noise.posterior(model.logits(rows.scores), labels, model.transition), labels
    )
    sizes = (noise.class_sizes(w, labels, k) for w in (wrong * weights, weights))
    return rows.mean(wrong), (next(sizes) / next(sizes).clamp_min(1)).amax(-1)


def _anchored(rows: Scored, model: Noise) -> Tensor:
    """A first matrix: the labels of the rows that are most typical of each class."""
    k, prior = rows.scores.shape[2], model.logits(rows.scores).softmax(1)
    typical = (prior * (prior == prior.amax(1, keepdim=True))).pow_(4).mul_(rows.weights[:, None])
    rates = noise.transition_from(noise.sum_by_class(typical, rows.labels, k))
    return torch.lerp(rates, uniform(rates[:, 0, 0] * 0 + _FIRST_RATE, k), _HEDGE)


def choose_noise(rows: Scored, presumed: bool = False) -> tuple[Noise, Tensor]:
    """The chosen model, and whether it has any noise, as it does if that is ``presumed``.

    The scores are a softmax's, prototypes' and neighbours'. A softmax learns flips between a pair
    of classes as if they were signal, so that hypothesis starts from the prototypes.
    """
    total, k = rows.weights.sum(-1), rows.scores.shape[2]
    one = torch.ones_like(total)
    noisy = uniform(_FIRST_RATE * one, k)
    by_softmax, by_prototypes = (torch.stack([a * one for a in mix], 1) for mix in _FIRST_MIXES)
    none = fit_noise("fixed", rows, by_softmax, uniform(0 * one, k))
    flat = fit_noise("uniform", rows, 1.5 * none.mix, noisy)
    pairs = fit_noise("pairs", rows, by_prototypes, _anchored(rows, none))

    errors = rows.mean(flat.logits(rows.scores).max(1).indices != rows.labels)
    wrong, worst = _wrong_shares(rows, flat)
    # A rare class with a weak signal looks just like noise on the other classes' labels.
    drastic = worst > 0.5
    margin = (_UNIFORM_MARGIN * (k - 1) + _DRASTIC_MARGIN * drastic).clamp_max(_MOST_MARGIN)
    least = (_DOMINANT * errors).clamp(_LEAST_RATE, _MISFIT_RATE).masked_fill(drastic, _MISFIT_RATE)
    is_flat = ((flat.likelihood > none.likelihood + margin) & (wrong > least)) | presumed

    margin = k * total.log() / 2 + _PAIRS_MARGIN * total * (not presumed)
    is_pairs = pairs.likelihood > flat.likelihood.maximum(none.likelihood) + margin
    wrong = _wrong_shares(rows, pairs)[0]
    is_pairs &= (wrong > _PAIRS_RATE) & (wrong < _MOST_WRONG)
    return loop.merge(is_pairs, pairs, loop.merge(is_flat, flat, none)), is_flat | is_pairs
