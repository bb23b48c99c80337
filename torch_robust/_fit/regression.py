"""The automatic recipe for least squares.

On a subsample: Torrent from all rows, then readmission. Where the outcome looks like a Gaussian
cloud with Gaussian noise, that is the answer. Elsewhere more starts compete, and the filter holds
out any cluster that the other rows contradict. The winner is then settled on all rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._core import least_squares as ls
from .._core import loop, scale
from .._core.halfspace import Halfspaces, disagreement, find_halfspaces, offsets, remoteness_of
from .._core.numeric import pick, positive
from .._core.problem import Problem
from .._core.rows import Rows
from .._core.select import quantile
from ..functional._torrent import random_start, run_torrent
from .readmit import Inliers, Regression, readmit, rescue, trimmed_variance

_ISOLATED = 2.5  # separation at which a group is a cluster of its own
_CONTRADICTED = 4.0  # standard errors between a group and the fit
_MAX_CLUSTERS = 4


def sample_size(problem: Problem) -> int:
    return max(2000, 12 * problem.p)


def random_starts(problem: Problem, thorough: bool = False) -> int:
    """How many random subsets to try: beyond a few columns, hardly any would be clean."""
    if problem.p > 24 or problem.n < 2 * problem.p:
        return 0
    return 1000 if thorough else max(20, min(500, 2**15 // problem.n, 8 * 2**problem.p))


def _trimming(task: Regression) -> float | None:
    """The share that the search trims: past the bound, since a subsample may exceed it."""
    problem = task.problem
    share = 1 if task.bound is None else 1.5 * task.bound + 0.02
    return share if share < (1 - problem.p / problem.n) / 2 else None


def _descend(task: Regression, start: Tensor | None = None) -> Inliers:
    """Torrent from the rows in ``start``, then readmission."""
    problem = task.problem
    rough = run_torrent(problem, _trimming(task), -1, start=start, max_iter=30, tol=0.15)
    residuals = problem.residuals(rough.theta)
    return readmit(task, rough.theta, trimmed_variance(task, rough.theta, residuals, rough.weights))


def _remoteness(problem: Problem, fit: Inliers) -> Tensor:
    return remoteness_of(problem, fit.factor)


def _clusters(
    problem: Problem, fit: Inliers, remoteness: Tensor, steps: int
) -> tuple[Halfspaces, Tensor, Tensor]:
    """Candidate groups among the kept rows, their members, and how far the fit is from each."""
    kept = fit.kept
    misfit = scale.mean_square(fit.residuals.square(), fit.variance)
    hints = torch.stack([-remoteness, misfit, problem.y_squares][:steps], 1) * kept.sign()[:, None]
    found, _ = find_halfspaces(problem, kept, fit.gram.matrix, fit.factor, hints, steps)
    members = found.contain(problem.rows)
    residuals = fit.residuals * fit.variance.rsqrt()[..., None] * kept[:, None]
    return found, members, disagreement(problem, members, residuals, kept, fit.factor)


def _in_doubt(problem: Problem, fit: Inliers, remoteness: Tensor) -> Tensor:
    """Whether the kept rows or their residuals show anything that Gaussian data would not."""
    mass = fit.kept.sum(-1)
    squares = fit.residuals.square() * fit.kept.sign()[:, None]
    second, spread = scale.mean_and_variance(squares, fit.kept[:, None])
    kurtosis = (spread / positive(second.square())).mean(1) - 1.85  # Gaussian, within the cut-off
    typical = (remoteness * fit.kept).sum(-1) / mass
    farthest = (remoteness * fit.kept.sign()).amax(-1)
    found, _, distance = _clusters(problem, fit, remoteness, steps=2)
    return (
        (mass < 0.62 * problem.total)
        | (kurtosis.abs() > 0.15 + 9 / mass.sqrt())
        | (farthest > typical * scale.mean_square_limit(4.5, mass * 0 + problem.p))
        | ((distance > 3.5) | (found.separation > _ISOLATED)).any(-1)
        | ~fit.converged
    )


def _cost(problem: Problem, fit: Inliers) -> Tensor:
    """Minus the log-likelihood per row, with a fixed price for each dropped row."""
    mass = fit.kept.sum(-1)
    dropped = 1 - mass / problem.total
    price = 2 + 2 * problem.p / mass
    return fit.variance.log().mean(-1) / 2 + price.clamp_max(2.75) * dropped


def _compete(task: Regression, fit: Inliers) -> Inliers:
    """The best of ``fit`` and the fits from other starts."""
    problem = task.problem
    x = problem.rows.dense().mT
    remoteness = _remoteness(problem, fit)
    _, members, _ = _clusters(problem, fit, remoteness, steps=3)
    ordinary = remoteness <= 3 * quantile(remoteness, problem.weights, 0.5)[:, None]
    starts = [
        problem.keep(offsets(x, problem.weights), None),
        problem.keep(offsets(problem.y, problem.weights), None) * ordinary,
        *(problem.weights * (1 - members.transpose(0, 1)) * ordinary),
    ]
    if count := random_starts(problem):
        theta = random_start(problem, _trimming(task), count)
        starts.append(problem.keep(ls.row_losses(problem.residuals(theta)), _trimming(task)))
    size = problem.rows.batch
    problems = torch.arange(size * len(starts), device=x.device)
    many = task.take(problems // len(starts))
    others = _descend(many, torch.stack(starts, 1).flatten(0, 1))
    best = _cost(many.problem, others).view(size, -1).argmin(-1) + problems[:: len(starts)]
    other = loop.take(others, best)
    return loop.merge(_cost(problem, other) < _cost(problem, fit) - 1e-6, other, fit)


def _hold_out_clusters(
    task: Regression,
    fit: Inliers,
    refit: Callable[[Regression], Inliers],
    rounds: int = _MAX_CLUSTERS,
) -> Inliers:
    """Refit without a cluster that the fit bends for; its rows return if the rest predict them."""
    problem = task.problem
    found, members, distance = _clusters(problem, fit, _remoteness(problem, fit), steps=3)
    minority = (members * problem.weights[:, None]).sum(-1) < 0.45 * problem.total[:, None]
    evidence = distance * (found.separation > _ISOLATED) * minority
    strongest = evidence.argmax(-1)
    # A score statistic cannot exceed the root of the row count, so few rows need a lower bar.
    needed = pick(evidence, strongest) > _CONTRADICTED - 10 / problem.total.sqrt().clamp_min(8)

    def without(task: Regression, fit: Inliers) -> Inliers:
        held = refit(task.on(fit.kept))
        fit = readmit(task, held.theta, held.variance)
        return _hold_out_clusters(task, fit, refit, rounds - 1) if rounds > 1 else fit

    rest = fit._replace(kept=problem.weights * (1 - pick(members, strongest)))
    return loop.merge(needed, loop.revise(needed, without, task, rest), fit)


def _from_least_squares(task: Regression) -> Inliers:
    """The most inclusive fit: readmission from plain least squares."""
    problem = task.problem
    theta = ls.solve(problem, problem.weights)
    variance = trimmed_variance(task, theta, problem.residuals(theta), problem.weights)
    return readmit(task, theta, variance)


def contradicted_rows(task: Regression) -> Tensor:
    """The rows of clusters that least squares would bend for, and the other rows contradict."""
    fit = _from_least_squares(task)
    after = _hold_out_clusters(task, fit, _from_least_squares)
    misfit = scale.mean_square(after.residuals.square(), fit.variance)
    return (fit.kept > 0) & (after.kept == 0) & (misfit > _CONTRADICTED**2)


def _spare_curved_tails(task: Regression, fit: Inliers) -> Inliers:
    """Take back rows whose misfit continues a curve that the kept rows already show.

    A linear model is often an approximation. Dropping the far end of a bend would fit the middle
    better and predict the clean population worse.
    """
    problem, kept = task.problem, fit.kept
    linear = problem.rows.dense()
    terms = torch.cat([linear[..., : problem.d], (problem.y - fit.residuals)[:, :1].mT], -1)
    rows = Rows(torch.cat([terms.square_(), linear], -1), linear.dtype)
    l2 = torch.nn.functional.pad(problem.l2, (problem.d + 1, 0))
    bend = rows.forward(ls.solve(replace(problem, rows=rows, y=fit.residuals, l2=l2), kept))
    strength = (scale.mean_square(bend.square(), fit.variance) * kept).sum(-1) / (problem.d + 1)
    curved = strength > scale.mean_square_limit(_CONTRADICTED, strength * 0 + problem.d + 1)
    unexplained = fit.residuals - fit.residuals.clamp(bend.clamp_max(0), bend.clamp_min(0))
    near = scale.mean_square(unexplained.square(), fit.variance) <= _CONTRADICTED**2

    def widen(task: Regression, fit: Inliers) -> Inliers:
        candidates = task.on(fit.kept)
        wider = _hold_out_clusters(candidates, _from_least_squares(candidates), _from_least_squares)
        return readmit(task, wider.theta, wider.variance)

    wider = loop.revise(
        curved, widen, task, fit._replace(kept=torch.where(near, problem.weights, kept))
    )
    modest = (wider.variance < 2.5 * fit.variance).all(-1)
    return loop.merge(curved & modest & (wider.kept.sum(-1) > kept.sum(-1)), wider, fit)


def _look_harder(task: Regression, fit: Inliers) -> Inliers:
    problem = task.problem
    fit = _hold_out_clusters(task, _compete(task, fit), _descend)
    enough = (problem.total >= 20 * problem.p) & ((problem.weights - fit.kept).sum(-1) > 0)
    return loop.revise(enough, _spare_curved_tails, task, fit)


def _search(task: Regression) -> Inliers:
    problem = task.problem
    sample = problem.sample(sample_size(problem))
    bound = task.bound if sample.n == problem.n else _trimming(task)
    small = replace(task, problem=sample, bound=bound)
    fit = _descend(small)
    if task.studentize:
        fit = _look_harder(small, fit)
    else:
        fit = loop.revise(
            _in_doubt(sample, fit, _remoteness(sample, fit)), _look_harder, small, fit
        )
    return fit if sample is problem else readmit(task, fit.theta, fit.variance)


def _reconsider_ties(task: Regression, fit: Inliers) -> Inliers:
    """Refit where the fit is one constant that many responses share exactly.

    A tied minority is a code for "missing", and the model is in the other rows. A tied majority
    is rounding or censoring if the features predict the other responses, and the truth if not.
    """
    problem = task.problem
    untied = problem.weights * (fit.kept == 0)

    def from_the_others(task: Regression, fit: Inliers) -> Inliers:
        other = _search(task.on(task.problem.weights - fit.kept))
        return readmit(task, other.theta, other.variance)

    step = quantile(fit.residuals.abs(), untied[:, None], 0.5, problem.shards)
    clipped = replace(problem, y=(fit.residuals / positive(step)[..., None]).clamp(-1, 1))
    weights = problem.weights[:, None]
    _, before = scale.mean_and_variance(clipped.y, weights, problem.shards)
    rest = clipped.residuals(ls.solve(clipped, problem.weights))
    _, after = scale.mean_and_variance(rest, weights, problem.shards)
    explained = (1 - after / positive(before)).mean(-1) * problem.total / problem.d
    predicted = explained > scale.mean_square_limit(4.0, explained * 0 + problem.d)
    minority = problem.shards.sum(untied) > problem.total / 2
    coarse = replace(task, grain=task.grain.maximum(step / 2))
    fit = loop.revise(predicted & ~minority, lambda task, _: _search(task), coarse, fit)
    return loop.revise(minority, from_the_others, task, fit)


def fit_regression(task: Regression) -> Inliers:
    problem = task.problem
    task = replace(task, studentize=problem.n <= max(100, 10 * problem.p))
    fit = _search(task)
    _, variation = scale.mean_and_variance(problem.y, fit.kept[:, None], problem.shards)
    tied = (variation <= task.floor(fit.theta)).all(-1)
    tied = tied & (problem.shards.sum(problem.weights - fit.kept) > 0)
    fit = loop.revise(tied, _reconsider_ties, task, fit)
    return rescue(task, fit, ls.leverage(problem, fit.factor))
