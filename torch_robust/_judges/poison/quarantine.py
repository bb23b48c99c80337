"""The search for poison in a logistic or Poisson fit: propose half-spaces, and judge them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.numeric import pick
from ..._core.problem import Problem
from ..._solvers.losses import Loss
from ..._solvers.newton import Optimum, newton
from ..scale import mean_square_limit
from .halfspace import Halfspaces, disagreement, find_halfspaces, has_structure, remoteness_of

MAX_CLUSTERS = 3
_CUTS = (0.9, 1.2, 1.5, 1.8, 2.1, 2.5, 3.2)  # standard deviations along a direction
_SUSPECT = 4.0  # standard errors between a group and the fit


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
    # A loose cluster shows as a long tail. A tight one may not, but its rows are central.
    hints = [-remoteness[:, None], size * (size + residuals), size * (size - residuals)]
    hints = hints if steps > 2 else [hints[0], size.square()]
    found, centre = find_halfspaces(problem, weights, gram, factor, torch.cat(hints, 1), steps)
    curvature = loss.curvature(fit.margins[:, 0]) * weights
    scores, residuals = problem.rows.forward(found.direction), residuals * weights[:, None]

    def distance_at(offset: Tensor) -> Tensor:
        members = (scores - offset[..., None]).sign_().clamp_min_(0)
        return disagreement(problem, members, residuals, curvature, fit.factor)

    # Around a tight cluster lie clean rows whose residuals cancel its own, so the cut matters.
    offset, distance = found.offset, distance_at(found.offset)
    for cut in _CUTS if steps > 2 else _CUTS[1::3]:
        other = distance_at(centre + cut)
        offset = torch.where(other > 1.1 * distance, centre + cut, offset)
        distance = torch.where(other > 1.1 * distance, other, distance)
    found = found._replace(offset=offset)
    return found, (scores > offset[..., None]).to(scores.dtype), distance, remoteness


def in_doubt(problem: Problem, loss: Loss, fit: Optimum) -> Tensor:
    """Whether the plain fit shows any sign of a remote row or a disagreeing group."""
    weights = problem.weights
    gram = problem.rows.gram(weights)
    factor = problem.factor(gram, problem.ridge(weights))
    remoteness = remoteness_of(problem, factor) * weights.sign()
    typical = (remoteness * weights).sum(-1) / problem.total
    remote = remoteness.amax(-1) > typical * mean_square_limit(5.3, typical * 0 + problem.p)
    excess = loss.slope(fit.margins, problem.y).square_() - loss.curvature(fit.margins)
    unclear = has_structure(
        problem, weights, gram, factor, torch.cat([remoteness[:, None], excess], 1)
    )

    def search(problem: Problem, fit: Optimum) -> Optimum:
        distance = suspect_groups(problem, loss, fit, steps=2)[2]
        return fit._replace(converged=fit.converged & (distance < 3.4).all(-1))

    return remote | ~loop.revise(unclear & ~remote, search, problem, fit).converged


class Quarantine(NamedTuple):
    """Half-spaces that hold poison (unused ones are empty), and the fit without them."""

    theta: Tensor
    kept: Tensor
    groups: Halfspaces


def no_groups(problem: Problem) -> Halfspaces:
    zeros = problem.rows.zeros
    return Halfspaces(zeros(MAX_CLUSTERS, problem.p), zeros(MAX_CLUSTERS) + 1, zeros(MAX_CLUSTERS))


class Court(NamedTuple):
    """How a loss judges a group that was held out.

    Attributes:
        loss: what is fitted.
        price: ``(problem, margins, members)`` to the members' loss, if some may be poison.
        contradicts: ``(rest, theta, members)`` to a robust fit of the rest from ``theta``, and
            whether it contradicts the members.
    """

    loss: Loss
    price: Callable[[Problem, Tensor, Tensor], Tensor]
    contradicts: Callable[[Problem, Tensor, Tensor], tuple[Tensor, Tensor]]


class _Trial(NamedTuple):
    state: Quarantine
    candidates: Halfspaces
    eligible: Tensor


class _Choice(NamedTuple):
    cost: Tensor
    index: Tensor  # type: ignore[assignment]
    theta: Tensor


def _best_candidate(court: Court, problem: Problem, trial: _Trial) -> tuple[Tensor, Tensor]:
    """The group whose removal explains the data best, and a rough fit without it.

    A fit that is bent to poison disagrees with clean groups too, so disagreement cannot choose.
    """
    kept, best = trial.state.kept, None
    for index, inside in enumerate(trial.candidates.contain(problem.rows).unbind(1)):
        rest = problem.with_weights(kept * (1 - inside))
        fit = newton(rest, court.loss, trial.state.theta, tol=1e-3, max_iter=3)
        cost = fit.objective + court.price(problem, fit.margins, kept * inside)
        cost = cost.masked_fill(~trial.eligible[:, index], torch.inf)
        choice = _Choice(cost, torch.full_like(cost, index, dtype=torch.long), fit.theta)
        best = choice if best is None else loop.merge(cost < best.cost, choice, best)
    assert best is not None
    return best.index, best.theta


def _hold_out(court: Court, slot: int, problem: Problem, trial: _Trial) -> _Trial:
    before = trial.state
    index, theta = _best_candidate(court, problem, trial)
    groups = Halfspaces(*(part.clone() for part in before.groups))
    for part, candidates in zip(groups, trial.candidates, strict=True):
        part[:, slot] = pick(candidates, index)
    members = before.kept * groups.contain(problem.rows)[:, slot]
    rest = before.kept - members
    theta, guilty = court.contradicts(problem.with_weights(rest), theta, members)
    after = loop.merge(guilty, Quarantine(theta, rest, groups), before)
    if slot + 1 < MAX_CLUSTERS:
        after = loop.revise(guilty, partial(quarantine, court, slot=slot + 1), problem, after)
    return trial._replace(state=after)


def quarantine(court: Court, problem: Problem, state: Quarantine, slot: int = 0) -> Quarantine:
    """Hold out a group that disagrees with the fit, and keep it out if the rest contradict it."""
    inside = problem.with_weights(state.kept)
    fit = newton(inside, court.loss, state.theta, tol=1e-3)
    found, members, distance, _ = suspect_groups(inside, court.loss, fit, steps=4)
    minority = (members * state.kept[:, None]).sum(-1) < 0.45 * problem.total[:, None]
    trial = _Trial(state._replace(theta=fit.theta), found, minority & (distance > _SUSPECT))
    return loop.revise(
        trial.eligible.any(-1), partial(_hold_out, court, slot), problem, trial
    ).state
