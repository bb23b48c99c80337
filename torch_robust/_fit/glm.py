"""What the logistic, hinge and Poisson recipes share: the penalty, and the search for poison."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import least_squares as ls
from .._core import loop
from .._core.halfspace import Halfspaces, disagreement, find_halfspaces, offsets, remoteness_of
from .._core.losses import Loss
from .._core.newton import Optimum, newton
from .._core.numeric import pick, positive
from .._core.problem import Problem
from .._core.scale import mean_square_limit
from .._core.select import quantile

MAX_CLUSTERS = 3
_WEAK_PRIOR = 0.125  # precision of each standardised coefficient where the rows are plenty
_SUSPECT = 4.0  # standard errors between a group and the fit


def sample_size(problem: Problem) -> int:
    return max(10_000, 20 * problem.p)


def with_prior(problem: Problem, precision: Tensor, kept: Tensor) -> Problem:
    """The problem with a Gaussian prior of ``(B,)`` precision on each standardised coefficient."""
    strength = precision / problem.shards.sum(kept)
    return replace(problem, l2=strength[:, None] * ls.column_variances(problem, kept))


def choose_prior(problem: Problem, loss: Loss, theta: Tensor) -> Tensor:
    """The prior's precision: weak for plentiful rows, else the best by the evidence (MacKay).

    It is a power of two, so that a small change of the data leaves it exactly as it was.
    """

    def by_evidence(problem: Problem, state: _Prior) -> _Prior:
        theta, precision = state.theta, torch.full_like(state.precision, problem.p / 16)
        variances = ls.column_variances(problem, problem.weights)
        for _ in range(5):
            fit = newton(with_prior(problem, precision, problem.weights), loss, theta, 0, 2)
            theta, spread = fit.theta, fit.factor.root(theta.dtype).square().sum(1)
            used = (variances.sign() - precision[:, None] * variances * spread).sum(-1)
            size = (variances * theta[:, 0].square()).sum(-1)
            precision = (used / positive(size)).clamp_min(_WEAK_PRIOR).minimum(problem.total)
        return _Prior(precision.log2().round().exp2(), theta)

    scarce = problem.total < max(20 * problem.p, problem.p**2 / 2)
    weak = _Prior(torch.full_like(problem.total, _WEAK_PRIOR), theta)
    return loop.revise(scarce, by_evidence, problem, weak).precision


class _Prior(NamedTuple):
    precision: Tensor
    theta: Tensor


def ordinary_rows(problem: Problem) -> Tensor:
    """The weights without rows so far out that any fit would bend to them."""
    distance = offsets(problem.rows.dense().mT, problem.weights)
    typical = quantile(distance, problem.weights, 0.5).clamp_min(1)[:, None]
    return problem.weights * (distance <= typical * (4 + 30 / problem.p))


def suspect_groups(
    problem: Problem, loss: Loss, fit: Optimum, steps: int
) -> tuple[Halfspaces, Tensor, Tensor, Tensor]:
    """Candidate groups, their members, their distance from ``fit``, and each row's leverage."""
    weights = problem.weights
    gram = problem.rows.gram(weights)
    factor = problem.factor(gram, problem.ridge(weights))
    residuals = -loss.slope(fit.margins, problem.y)
    remoteness = remoteness_of(problem, factor)
    size = residuals.abs()
    hints = [remoteness[:, None], size * (size + residuals), size * (size - residuals)]
    hints = hints if steps > 2 else [hints[0], size.square()]
    found = find_halfspaces(problem, weights, gram, factor, torch.cat(hints, 1), steps)
    members = found.contain(problem.rows)
    curvature = loss.curvature(fit.margins[:, 0]) * weights
    distance = disagreement(problem, members, residuals * weights[:, None], curvature, fit.factor)
    return found, members, distance, remoteness


def in_doubt(problem: Problem, loss: Loss, fit: Optimum) -> Tensor:
    """Whether the plain fit shows any sign of a remote row or a disagreeing group."""
    _, _, distance, remoteness = suspect_groups(problem, loss, fit, steps=2)
    typical = (remoteness * problem.weights).sum(-1) / problem.total
    farthest = (remoteness * problem.weights.sign()).amax(-1)
    remote = farthest > typical * mean_square_limit(5.0, typical * 0 + problem.p)
    return remote | (distance > 3.2).any(-1) | ~fit.converged


class Quarantine(NamedTuple):
    """Half-spaces that hold poison (unused ones are empty), and the fit without them."""

    theta: Tensor
    kept: Tensor
    groups: Halfspaces


def no_groups(problem: Problem) -> Halfspaces:
    zeros = problem.rows.zeros
    return Halfspaces(zeros(MAX_CLUSTERS, problem.p), zeros(MAX_CLUSTERS) + 1, zeros(MAX_CLUSTERS))


def quarantine(
    problem: Problem,
    loss: Loss,
    state: Quarantine,
    judge: Callable[[Problem, Tensor, Tensor], tuple[Tensor, Tensor]],
    slot: int = 0,
) -> Quarantine:
    """Hold out the group that disagrees most, and keep it out if the rest contradict it.

    ``judge(rest, theta, members)`` fits the rest from ``theta``, and returns that fit and whether
    it contradicts the group's weighted ``members``.
    """
    inside = problem.with_weights(state.kept)
    fit = newton(inside, loss, state.theta, tol=1e-4)
    found, members, distance, _ = suspect_groups(inside, loss, fit, steps=4)
    minority = (members * state.kept[:, None]).sum(-1) < 0.45 * problem.total[:, None]
    strongest = (distance * minority).argmax(-1)
    needed = pick(distance * minority, strongest) > _SUSPECT
    groups = Halfspaces(*(part.clone() for part in state.groups))
    for part, candidates in zip(groups, found, strict=True):
        part[:, slot] = pick(candidates, strongest)
    state = state._replace(theta=fit.theta)

    def hold_out(problem: Problem, trial: _Trial) -> _Trial:
        before, groups = trial.before, trial.groups
        members = before.kept * groups.contain(problem.rows)[:, slot]
        rest = before.kept - members
        theta, contradicted = judge(problem.with_weights(rest), before.theta, members)
        after = loop.merge(contradicted, Quarantine(theta, rest, groups), before)
        if slot + 1 < MAX_CLUSTERS:
            after = loop.revise(
                contradicted,
                lambda part, s: quarantine(part, loss, s, judge, slot + 1),
                problem,
                after,
            )
        return _Trial(after, groups)

    return loop.revise(needed, hold_out, problem, _Trial(state, groups)).before


class _Trial(NamedTuple):
    before: Quarantine
    groups: Halfspaces
