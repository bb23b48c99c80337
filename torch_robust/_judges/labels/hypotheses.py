"""The test of no label noise, on class scores that did not see the labels.

The true class follows a softmax of the scores, recalibrated, and the label follows from it through
a matrix of rates. Three matrices are tried in turn: no noise, one uniform rate, and rates for pairs
of classes. Each has to beat those before it by a margin, and to explain more wrong labels than the
misfit of a linear model does on clean ones.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from . import noise

_STEPS, _TOLERANCE = 3, 1e-4  # in a round, and nats per row in a step
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 8
_ROWS_PER_ROUND = 128  # more rows put more nats at stake, and are worth more rounds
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
    """A ``(B, m)`` mix of the scores, ``(B, k)`` offsets, the matrix, and the log-likelihood.

    ``(B, 2)`` says whether the matrix is learned as a uniform one, or by pairs.
    """

    mix: Tensor
    offsets: Tensor
    transition: Tensor
    likelihood: Tensor
    learns: Tensor

    def logits(self, scores: Tensor) -> Tensor:
        return (self.mix[..., None, None] * scores).sum(1).add_(self.offsets[..., None])


def uniform(rate: Tensor, k: int) -> Tensor:
    """The ``(B, k, k)`` matrix that moves a share of the labels to any other class alike."""
    matrix = rate[:, None, None].expand(-1, k, k) / (k - 1)
    matrix.diagonal(dim1=-2, dim2=-1).copy_(1 - rate[:, None])
    return matrix


def _step(rows: Scored, old: Noise) -> Noise:
    """Scoring for the mix and a uniform rate, which EM moves too slowly, and EM for the rest."""
    (scores, labels, weights, least), (m, k) = rows, rows.scores.shape[1:3]
    flat, pairs = old.learns[:, :, None, None].unbind(1)
    prior = old.logits(scores).softmax(1).clamp_min_(1e-12)
    truth = noise.chances_of(labels, old.transition).mul_(prior)
    chance, rate = truth.sum(1, keepdim=True), 1 - old.transition[:, :1, :1]
    truth /= chance
    slopes = ((truth - prior)[:, None] * scores).sum(2)
    by_rate = prior.gather(1, labels[:, None]).sub_(1 / k).div_(chance)
    by_rate *= (rate * flat).mul_(k / (1 - k))
    # A share on its bound that is pushed further out stays there, and the others move without it.
    free = (old.mix > least)[..., None] | (slopes @ weights[..., None] > 0)
    slopes = torch.cat([slopes.mul_(free), by_rate], 1)
    weighted = slopes * weights[:, None]
    information = weighted @ slopes.mT
    information.diagonal(dim1=-2, dim2=-1).mul_(1.05).add_(1)
    move = torch.linalg.solve_ex(information, weighted.sum(-1)).result
    sizes = old.mix.sum(-1, True).clamp_min_(0.1)
    longest = (move[:, :m].abs().amax(-1, True) / sizes).maximum(move[:, m:].abs())
    move /= longest.div_(_LONGEST_STEP).clamp_min_(1)

    counts = noise.sum_by_class(truth.mul_(weights[:, None]), labels, k)
    expected = (prior @ weights[..., None])[..., 0]
    offsets = counts.sum(-1).add_(1).div_(expected.add_(1)).log_().add_(old.offsets)
    rate = (rate[:, 0, 0] * move[:, m].exp()).clamp_(1e-4, 0.9 * (1 - 1 / k))
    transition = torch.where(flat, uniform(rate, k), old.transition)
    transition = torch.where(pairs, noise.transition_from(counts), transition)
    likelihood = (chance.log_() @ weights[..., None]).flatten()
    return Noise(
        (old.mix + move[:, :m]).maximum(least), offsets, transition, likelihood, old.learns
    )


def first_noise(rows: Scored, kind: str, mix: Tensor, transition: Tensor) -> Noise:
    """``kind`` is "uniform", "pairs", or "fixed" to keep the matrix."""
    learns = mix.new_tensor([kind == "uniform", kind == "pairs"], dtype=torch.bool)
    unknown = torch.full_like(mix[:, 0], -torch.inf)
    offsets = torch.zeros_like(transition[:, 0])
    return Noise(mix.maximum(rows.least), offsets, transition, unknown, learns.expand(len(mix), -1))


def fit_noise(rows: Scored, start: Noise, rounds: int = _MOST_ROUNDS) -> Noise:
    counter = itertools.count(1)

    def advance(rows: Scored, new: Noise, _: int) -> tuple[Noise, loop.Progress]:
        for _ in range(_STEPS):
            old, new = new, _step(rows, new)
        total, taken = rows.weights.sum(-1), next(counter)
        done = (new.likelihood - old.likelihood).abs() < _TOLERANCE * total
        if taken >= _LEAST_ROUNDS:
            done |= total < _ROWS_PER_ROUND * taken
        return new, loop.Progress(done)

    return loop.iterate(advance, rows, start, rounds)[0]


def _fit_together(rows: Scored, *starts: Noise) -> list[Noise]:
    size, joined = len(rows.labels), loop.join(*starts)
    pieces = loop.pieces(len(joined.mix), rows.scores[0].numel(), rows.labels.device)
    fits = loop.join(
        *(fit_noise(rows.take(some % size), loop.take(joined, some)) for some in pieces)
    )
    return [Noise(*parts) for parts in zip(*(part.split(size) for part in fits), strict=True)]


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
    by_softmax, by_prototypes = total.new_tensor(_FIRST_MIXES)[:, None].expand(-1, len(total), -1)
    none = fit_noise(rows, first_noise(rows, "fixed", by_softmax, uniform(0 * total, k)), 1)
    none, flat, pairs = _fit_together(
        rows,
        none,
        first_noise(
            rows, "uniform", 1.5 * none.mix, uniform(torch.full_like(total, _FIRST_RATE), k)
        ),
        first_noise(rows, "pairs", by_prototypes, _anchored(rows, none)),
    )

    errors = rows.mean(flat.logits(rows.scores).max(1).indices != rows.labels)
    wrong, worst = _wrong_shares(rows, flat)
    # A rare class with a weak signal looks just like noise on the other classes' labels.
    drastic = worst > 0.5
    margin = _UNIFORM_MARGIN * (k - 1) + _DRASTIC_MARGIN * drastic.to(worst.dtype)
    margin = margin.clamp_max(_MOST_MARGIN)
    least = (_DOMINANT * errors).clamp(_LEAST_RATE, _MISFIT_RATE).masked_fill(drastic, _MISFIT_RATE)
    is_flat = ((flat.likelihood > none.likelihood + margin) & (wrong > least)) | presumed

    margin = k * total.log() / 2 + _PAIRS_MARGIN * total * (not presumed)
    is_pairs = pairs.likelihood > flat.likelihood.maximum(none.likelihood) + margin
    wrong = _wrong_shares(rows, pairs)[0]
    is_pairs &= (wrong > _PAIRS_RATE) & (wrong < _MOST_WRONG)
    return loop.merge(is_pairs, pairs, loop.merge(is_flat, flat, none)), is_flat | is_pairs
