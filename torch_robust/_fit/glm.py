"""What the logistic, hinge and Poisson recipes share: the penalty, and the search for poison."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import least_squares as ls
from .._core import loop
from .._core.halfspace import (
    Halfspaces,
    disagreement,
    find_halfspaces,
    has_structure,
    remoteness_of,
)
from .._core.losses import Loss
from .._core.newton import Optimum, newton
from .._core.numeric import pick, positive
from .._core.problem import Problem
from .._core.scale import MAD_TO_SD, mean_square_limit
from .._core.select import median, quantile, spread_levels
from .options import Options
from .outcome import Outcome

MAX_CLUSTERS = 3
_WEAK_PRIOR = 0.125  # precision of each standardised coefficient where the rows are plenty
_GLANCE = 31  # rows that give the columns' medians
_REMOTE = 30  # standard deviations, on average over the columns
_CUTS = (0.9, 1.2, 1.5, 1.8, 2.1, 2.5, 3.2)  # standard deviations along a direction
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


def _distances(problem: Problem) -> Tensor:
    """Each row's squared distance from the columns' medians, over a Gaussian row's mean."""
    seen = problem.at_levels(spread_levels(_GLANCE, 0, problem.y)).rows.dense().mT
    centre = median(seen)
    inverse = (1 / (MAD_TO_SD * median((seen - centre[..., None]).abs()))).nan_to_num(0, 0)
    squares = problem.rows.scaled_squares(inverse[:, None], centre[:, None])
    return squares / inverse.sign().sum(-1, keepdim=True).clamp_min(1)


def fit_glm(
    recipe: Callable[[Problem, Options], Outcome], problem: Problem, options: Options
) -> Outcome:
    """Run ``recipe`` without rows so far out that they alone would set the columns' scale."""
    bound = options.contamination
    if bound == 0:
        return recipe(problem, options)
    distances = _distances(problem)
    remote = (distances > _REMOTE**2) & (problem.weights > 0)
    if not bool(problem.shards.sum(remote).any()):
        return recipe(problem, options)
    kept = problem.weights * ~remote
    outcome = recipe(problem.with_weights(kept), options)
    scores = torch.where(
        remote, outcome.scores.maximum(outcome.cutoff[:, None] + 20), outcome.scores
    )
    return outcome._replace(outliers=outcome.outliers | remote, scores=scores)


def ordinary_rows(problem: Problem) -> Tensor:
    """The weights without rows that a first fit would bend to; they are judged afterwards."""
    distances = _distances(problem)
    typical = quantile(distances, problem.weights, 0.5).clamp_min(1)[:, None]
    return problem.weights * (distances <= typical * (4 + 30 / problem.p))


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


class _Choice(NamedTuple):
    cost: Tensor
    index: Tensor  # type: ignore[assignment]
    theta: Tensor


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
