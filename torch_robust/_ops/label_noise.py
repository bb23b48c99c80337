"""The likelihood of noisy labels, given class scores that did not see them, and its maximum.

Row ``i`` belongs to class ``c`` with probability ``p_ic``, and a row of class ``c`` gets the label
``j`` with probability ``T_cj``. With scores ``s_m`` from a few classifiers,

    p_i = softmax(sum_m a_m s_mi + b)
    likelihood = sum_i w_i log sum_c p_ic T[c, label_i] - ridge (|a|^2 + |b|^2) / 2

Without the ridge, a small sample is often fitted best by a step function whose errors are all
called noise, and that maximum lies at infinity.

Each round finds the posterior ``q_i`` of the true class. EM's step for ``T`` gives the pattern of
the wrong labels. Their amount trades off against the sharpness ``a`` and the offsets ``b``, which
EM follows very slowly, so those three take one step of scoring together. A round that lowers the
likelihood is refused, and the next goes half as far.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import loop, native
from .._core.numeric import choose, positive


class _Settings(NamedTuple):
    most_rounds: int = 50  # only a hypothesis that is far behind the others needs as many
    tol: float = 0.01  # nats; a round that changes less than this and `row_tol` a row is the last
    row_tol: float = 1e-5
    ridge: float = 0.25  # a prior standard deviation of 2; calibrated scores need a = 1 and b = 0
    on_bound: float = 1e-3  # a sharpness so near its bound is on it, whatever the rounding
    longest: float = 0.6  # step, relative to the amount of noise and to the sum of the sharpnesses
    most_odds: float = 0.8  # of any one wrong label to the right one, or classes could swap names
    least_rate: float = 1e-6
    pair_excess: float = 3  # Poisson standard deviations, by which a pair must pass the common rate
    poolings: int = 4
    few_classes: int = 4  # up to which every pair has its own rate


_SETTINGS = _Settings()


class Scored(NamedTuple):
    """``(B, m, k, n)`` scores, ``(B, n)`` labels and weights, and the ``(B, m)`` least ``a``."""

    scores: Tensor
    labels: Tensor
    weights: Tensor
    least: Tensor

    def take(self, problems: Tensor) -> Scored:
        return loop.take(self, problems)


class Noise(NamedTuple):
    """``a``, ``b`` and ``T``, which are ``(B, m)``, ``(B, k)`` and ``(B, k, k)``."""

    sharpness: Tensor
    offsets: Tensor
    transition: Tensor

    def logits(self, scores: Tensor) -> Tensor:
        combined = self.sharpness[:, None] @ scores.flatten(2)
        return combined.view(-1, *scores.shape[2:]) + self.offsets[..., None]


class Maximum(NamedTuple):
    """The model, and of each problem:

    Attributes:
        likelihood: ``(B,)``.
        counts: ``(B, k, k)`` expected numbers of rows, by true class and by label.
        error: ``(B,)`` standard error of the amount of noise, relative to that amount.
        converged: ``(B,)``.
        n_iter: ``(B,)``.
    """

    model: Noise
    likelihood: Tensor
    counts: Tensor
    error: Tensor
    converged: Tensor
    n_iter: Tensor


def chances_of(labels: Tensor, transition: Tensor) -> Tensor:
    """``(B, k, n)``: the chance of each row's label, if it belongs to each class."""
    return transition.gather(-1, labels[:, None].expand(-1, transition.shape[1], -1))


def _off_diagonal(like: Tensor) -> Tensor:
    return 1 - torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def with_rates(rates: Tensor) -> Tensor:
    """The transition matrix that has these ``(B, k, k)`` rates off its diagonal."""
    rates = rates * _off_diagonal(rates)
    return rates + torch.diag_embed(1 - rates.sum(-1))


def pooled_rates(counts: Tensor) -> Tensor:
    """Rates of wrong labels from ``(B, k, k)`` counts: a common one, and those of pairs that stand
    clearly above it. With many classes most pairs have a handful of rows, whose rate is noise."""
    s, sizes = _SETTINGS, positive(counts.sum(-1, keepdim=True))
    rates, off = counts / sizes, _off_diagonal(counts)
    common = off
    for _ in range(s.poolings * (counts.shape[-1] > s.few_classes)):
        base = (counts * common).sum((1, 2), True) / positive((sizes * common).sum((1, 2), True))
        common = off * (counts <= base * sizes + s.pair_excess * (base * sizes + 1).sqrt())
        rates = torch.where(common > 0, base, counts / sizes)
    return rates.clamp_min(s.least_rate) * off


class _Point(NamedTuple):
    """A model with what :class:`Maximum` says of it, and the model that a whole round leads to."""

    model: Noise
    likelihood: Tensor
    counts: Tensor
    error: Tensor
    proposal: Noise
    damping: Tensor


class _Task(NamedTuple):
    rows: Scored
    learns: Tensor

    def take(self, problems: Tensor) -> _Task:
        return loop.take(self, problems)


def _at(task: _Task, model: Noise) -> _Point:
    (scores, labels, weights, least), s = task.rows, _SETTINGS
    (amount, pattern), (m, k) = task.learns[..., None].unbind(1), scores.shape[1:3]
    prior, w = model.logits(scores).softmax(1).clamp_min(1e-12), weights[:, None]
    joint = prior * chances_of(labels, model.transition)
    chance = positive(joint.sum(1, keepdim=True))
    truth = joint / chance
    counts = truth.new_zeros(len(truth), k, k)
    counts = counts.scatter_add(-1, labels[:, None].expand_as(truth), truth * w)

    # The slopes of each row's log-likelihood in b, in a, and in a factor on all rates.
    by_offsets = truth - prior
    by_sharpness = (by_offsets[:, None] * scores).sum(2)
    by_amount = 1 - prior.gather(1, labels[:, None]) / chance
    slopes = torch.cat([by_sharpness, by_amount], 1)
    gradient = (slopes @ w.mT)[..., 0] - s.ridge * pad(model.sharpness, (0, 1))
    # A sharpness on its bound that is pushed further out stays there.
    inside = model.sharpness > least + s.on_bound
    free = torch.cat([inside | (gradient[:, :m] > 0), amount], 1)[..., None]
    slopes, gradient = slopes * free, gradient[..., None] * free
    # The information is their outer product. For b, twice its diagonal is exact for two classes.
    own = 2 * (by_offsets.square() @ w.mT) + 1
    shared, pull = by_offsets @ (slopes * w).mT, by_offsets @ w.mT
    pull = pull - s.ridge * model.offsets[..., None]
    information = (slopes * w) @ slopes.mT - shared.mT @ (shared / own)
    information = information + torch.eye(m + 1, dtype=w.dtype, device=w.device)
    inverse = torch.linalg.inv_ex(information).inverse
    move = inverse @ (gradient - shared.mT @ (pull / own))
    shift, move = ((pull - shared @ move) / own)[..., 0], move[..., 0]
    relative = move[:, :m] / model.sharpness.sum(-1, keepdim=True).clamp_min(0.1)
    excess = torch.cat([relative, move[:, m:], shift / 2], 1).abs().amax(-1, keepdim=True)
    length = s.longest / excess.clamp_min(s.longest)

    sizes, rates = counts.sum(-1, keepdim=True), model.transition * _off_diagonal(counts)
    new = pooled_rates(counts)
    new = new * (rates * sizes).sum((1, 2), True) / positive((new * sizes).sum((1, 2), True))
    rates = choose(pattern[:, 0], new, rates) * (1 + length * move[:, m:])[..., None]
    rates = rates / (rates.sum(-1, True) + rates.amax(-1, True) / s.most_odds).clamp_min(1)
    sharpness = (model.sharpness + length * move[:, :m]).maximum(least)
    proposal = Noise(sharpness, model.offsets + length * shift, with_rates(rates))
    squares = model.sharpness.square().sum(-1) + model.offsets.square().sum(-1)
    likelihood = (chance.log() * w).sum((1, 2)) - s.ridge * squares / 2
    error = inverse[:, m, m].abs().sqrt()
    return _Point(model, likelihood, counts, error, proposal, torch.ones_like(likelihood))


def _round(task: _Task, old: _Point, _: int) -> tuple[_Point, loop.Progress]:
    pairs = zip(old.model, old.proposal, strict=True)
    between = (a.lerp(b, old.damping.view(-1, *[1] * (a.ndim - 1))) for a, b in pairs)
    new = _at(task, Noise(*between))
    gain, enough = new.likelihood - old.likelihood, _SETTINGS.row_tol * task.rows.weights.sum(-1)
    new = loop.merge(gain >= 0, new, old._replace(damping=old.damping / 2))
    return new, loop.Progress(~(gain.abs() > _SETTINGS.tol + enough))


def maximise(rows: Scored, start: Noise, learns: Tensor) -> Maximum:
    """``learns`` is ``(B, 2)`` bool: whether the amount of noise is learned, and its pattern.

    The ``rows`` of a single problem serve any number of starts.
    """
    start = start._replace(sharpness=start.sharpness.maximum(rows.least))
    if native.usable(rows.scores, rows.weights, *start):
        found = native.run("label_noise", *rows, *start, learns, _SETTINGS)
        return Maximum(Noise(*found[:3]), *found[3:])
    every = _Task(Scored(*(part.expand(len(learns), *part.shape[1:]) for part in rows)), learns)

    def of(problems: Tensor) -> Maximum:
        task = every.take(problems)
        first = _at(task, loop.take(start, problems))
        point, converged, n_iter = loop.iterate(_round, task, first, _SETTINGS.most_rounds)
        return Maximum(*point[:4], converged, n_iter)

    return loop.join(*map(of, loop.pieces(len(learns), rows.scores[0].numel(), learns.device)))
