"""The automatic penalties of fits with one margin per output. All act on standardised columns."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.numeric import choose, positive
from .._core.problem import Problem
from .._ops.newton import newton
from .._ops.ridge_path import ridge_path
from . import least_squares as ls
from .losses import Loss

WEAK_PRIOR = 0.125  # precision of each standardised coefficient where the rows are plenty
_CLEAR_GAIN, _CLEAR_NATS = 0.1, 10.0  # in the log of the held-out error, and in likelihood
_POWERS = (-10, 11)  # of two: the weakest ridge and the strongest
_SEARCH = ((5, 10, 15, 20), (-2, 2), (-1, 1))  # steps from the best power so far


def _scales(problem: Problem, kept: Tensor) -> Tensor:
    """``(B, p)`` squared scales that standardise the columns; 0 for the intercept."""
    if not problem.rotated:
        return ls.column_variances(problem, kept)
    return torch.nn.functional.pad(problem.rows.zeros(problem.d) + 1, (0, int(problem.bias)))


def _cross_validated(problem: Problem, kept: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """The ``(B,)`` penalty on standardised columns by generalised cross-validation, and whether
    it is clearly better than next to none."""
    mass = problem.shards.sum(kept)[:, None, None]
    gram = problem.rows.gram(kept) / mass
    y = problem.y
    if problem.bias:
        y = y - problem.shards.sum(y * kept[:, None])[..., None] / mass
        gram = gram - gram[:, -1:].mT * gram[:, -1:]
    scale = scales[:, None, : problem.d].rsqrt().nan_to_num(posinf=0)
    cross = problem.rows.adjoint(y * kept[:, None])[..., : problem.d] * scale / mass
    gram = gram[:, : problem.d, : problem.d] * scale * scale.mT
    path, mass = ridge_path(gram, cross, problem.rows.rough), mass[:, 0]
    squares = problem.shards.sum(kept * ls.row_losses(y))[:, None] / mass

    def scores(powers: Tensor) -> Tensor:
        explained, freedom = path(powers.exp2()).unbind(1)
        # Counting each degree of freedom a little over once keeps the choice from interpolating.
        spare = 1 - (1.1 * freedom + problem.bias) / mass
        error = (squares - explained) / spare.square()
        return positive(torch.where(spare > 0.05, error, torch.inf))

    power = torch.full_like(squares, _POWERS[0])
    best = next_to_none = scores(power)
    for steps in _SEARCH:
        powers = torch.cat([power + step for step in steps], 1).clamp(*_POWERS)
        for other, value in zip(powers.split(1, 1), scores(powers).split(1, 1), strict=True):
            power, best = torch.where(value <= best, other, power), value.minimum(best)
    gain = (next_to_none / best).log()
    return power.exp2()[:, 0], ((gain > _CLEAR_GAIN) & (gain * mass / 2 > _CLEAR_NATS))[:, 0]


def may_need_ridge(problem: Problem) -> Tensor:
    """Least squares loses about ``p / n`` of its error to the noise, and a ridge gains less."""
    return (problem.total * _CLEAR_GAIN < 2 * problem.p) & (problem.p > _CLEAR_NATS)


def ridge_on(problem: Problem, kept: Tensor, needed: Tensor) -> Tensor:
    """The ``(B, p)`` penalty for least squares on the ``kept`` rows. Unless it is ``needed``, it
    is 0 where held-out rows do not clearly ask for one."""
    weights = problem.exposed(kept)
    weights = weights * (problem.shards.sum(kept) / positive(problem.shards.sum(weights)))[:, None]
    scales = _scales(problem, weights)
    strength, clear = _cross_validated(problem, weights, scales)
    return (strength * (needed | clear | problem.rotated))[:, None] * scales


def prior_variances(variances: Tensor, bias: bool, pooled: Tensor) -> Tensor:
    """``(B, p)`` squared scales of the columns: their variances, or where ``pooled`` the mean."""
    d = variances.shape[1] - bias
    mean = variances.sum(-1, keepdim=True) / d
    return choose(pooled, torch.nn.functional.pad(mean.expand(-1, d), (0, int(bias))), variances)


class Penalty(NamedTuple):
    """A Gaussian prior's ``(B,)`` precision per scaled coefficient, and if scales are pooled."""

    precision: Tensor
    pooled: Tensor

    def on(self, variances: Tensor, bias: bool) -> Tensor:
        """The ``(B, p)`` ridge on a sum over the rows, for columns with these variances."""
        return self.precision[:, None] * prior_variances(variances, bias, self.pooled)


def with_prior(problem: Problem, precision: Tensor, kept: Tensor) -> Problem:
    """The problem with a Gaussian prior of ``(B,)`` precision on each standardised coefficient."""
    strength = precision / problem.shards.sum(kept)
    return replace(problem, l2=strength[:, None] * _scales(problem, kept))


def has_few_rows(problem: Problem) -> Tensor:
    """Whether a GLM's penalty matters enough to be chosen from the data."""
    return problem.total < max(20 * problem.p, problem.p**2 / 2)


def choose_prior(problem: Problem, loss: Loss, theta: Tensor, few: Tensor | None = None) -> Tensor:
    """The prior's precision: weak, or where rows are ``few`` the best by the evidence (MacKay).

    It is a power of two, so that a small change of the data leaves it exactly as it was.
    """

    def by_evidence(problem: Problem, state: _Prior) -> _Prior:
        theta, precision = state.theta, torch.full_like(state.precision, problem.p / 16)
        variances = _scales(problem, problem.weights)
        for _ in range(5):
            fit = newton(with_prior(problem, precision, problem.weights), loss, theta, 0, 2)
            theta, spread = fit.theta, fit.factor.root.square().sum(1)
            used = (variances.sign() - precision[:, None] * variances * spread).sum(-1)
            size = (variances * theta[:, 0].square()).sum(-1)
            precision = (used / positive(size)).clamp_min(WEAK_PRIOR).minimum(loss.size(problem))
        return _Prior(precision.log2().round().exp2(), theta)

    weak = _Prior(torch.full_like(problem.total, WEAK_PRIOR), theta)
    few = has_few_rows(problem) if few is None else few
    return loop.revise(few, by_evidence, problem, weak).precision


class _Prior(NamedTuple):
    precision: Tensor
    theta: Tensor
