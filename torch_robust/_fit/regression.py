"""The automatic recipe for least squares.

On a subsample: Torrent, then readmission. Where the outcome looks like a Gaussian
cloud with Gaussian noise, that is the answer. Elsewhere more starts compete, and the filter holds
out any cluster that the other rows contradict. The winner is then settled on all rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._core import least_squares as ls
from .._core import loop, scale
from .._core.halfspace import (
    Halfspaces,
    disagreement,
    find_halfspaces,
    has_structure,
    offsets,
    remoteness_of,
)
from .._core.numeric import pick, positive
from .._core.problem import Problem
from .._core.rows import Rows
from .._core.select import quantile
from ..functional._torrent import random_start, run_torrent
from .readmit import Inliers, Regression, readmit, rescue, trimmed_variance, unpredicted

_ISOLATED = 2.5  # separation at which a group is a cluster of its own
_CONTRADICTED = 4.0  # standard errors between a group and the fit
_MAX_CLUSTERS = 4
_WILD = 5.0
_CURVE_TRUST = (6.0, 15.0)


def sample_size(problem: Problem) -> int:
    return max(2000, 10 * problem.p)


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


def _descend(task: Regression, start: Tensor | None = None, tol: float = 0.1) -> Inliers:
    """Torrent from the rows in ``start``, then readmission."""
    problem = task.problem
    rough = run_torrent(problem, _trimming(task), -1, start=start, max_iter=30, tol=tol)
    residuals = problem.residuals(rough.theta)
    return readmit(task, rough.theta, trimmed_variance(task, rough.theta, residuals, rough.weights))


def _remoteness(problem: Problem, fit: Inliers) -> Tensor:
    return remoteness_of(problem, fit.factor)


def _clusters(
    problem: Problem, fit: Inliers, remoteness: Tensor, steps: int
) -> tuple[Halfspaces, Tensor, Tensor]:
    """Candidate groups among the kept rows, their members, and how far the fit is from each."""
    kept = fit.kept
    hints = _hints(problem, fit, remoteness, steps)
    found, _ = find_halfspaces(problem, kept, fit.gram.matrix, fit.factor, hints, steps)
    members = found.contain(problem.rows)
    residuals = fit.residuals * fit.variance.rsqrt()[..., None] * kept[:, None]
    return found, members, disagreement(problem, members, residuals, kept, fit.factor)


def _hints(problem: Problem, fit: Inliers, remoteness: Tensor, count: int) -> Tensor:
    misfit = scale.mean_square(fit.residuals.square(), fit.variance)
    return torch.stack([-remoteness, misfit, problem.y_squares][:count], 1).mul_(
        fit.kept.sign()[:, None]
    )


def _in_doubt(problem: Problem, fit: Inliers, remoteness: Tensor) -> Tensor:
    """Whether the kept rows or their residuals show anything that Gaussian data would not."""
    mass, hints = fit.kept.sum(-1), _hints(problem, fit, remoteness, 2)
    mean, spread = scale.mean_and_variance(hints, fit.kept[:, None])
    freedom = scale.output_freedom(fit.residuals, fit.kept)
    kurtosis = spread[:, 1] / positive(mean[:, 1].square()) * freedom - 1.9  # 0 if Gaussian
    leverage = remoteness if problem.p <= 128 else ls.leverage(problem, fit.factor)
    farthest = hints[:, 0].amin(-1) / mean[:, 0]
    doubt = (
        (mass < 0.62 * problem.total)
        | (kurtosis.abs() > 0.2 + 14 / mass.sqrt())
        | (farthest > scale.mean_square_limit(5.3, mass * 0 + problem.p))
        | ~fit.converged
        | (unpredicted(problem, fit, leverage).sum(-1) > 0)
    )

    def search(problem: Problem, fit: Inliers) -> Inliers:
        found, _, distance = _clusters(problem, fit, _remoteness(problem, fit), steps=2)
        return fit._replace(
            converged=((distance < _CONTRADICTED) & (found.separation < _ISOLATED)).all(-1)
        )

    unclear = ~doubt & has_structure(problem, fit.kept, fit.gram.matrix, fit.factor, hints)
    return doubt | ~loop.revise(unclear, search, problem, fit).converged


def _cost(problem: Problem, fit: Inliers) -> Tensor:
    """Minus the log-likelihood per row, with a fixed price for each dropped row.

    A fit that explains only a minority does not count, however exact it is.
    """
    mass = fit.kept.sum(-1)
    price = (2 + 2 * problem.p / mass).clamp_max(2.75)
    cost = fit.variance.log().mean(-1) / 2 + price * (1 - mass / problem.total)
    explained = scale.mean_square(fit.residuals.square(), fit.variance).le_(25).mul_(fit.kept)
    return cost.masked_fill(2 * explained.sum(-1) < problem.total, torch.inf)


def _better(problem: Problem, fit: Inliers, other: Inliers) -> Inliers:
    return loop.merge(_cost(problem, other) < _cost(problem, fit) - 1e-6, other, fit)


def _compete(task: Regression, fit: Inliers) -> Inliers:
    """The best of ``fit`` and the fits from other starts."""
    problem = task.problem
    x = problem.rows.dense().mT
    remoteness = _remoteness(problem, fit)
    _, members, _ = _clusters(problem, fit, remoteness, steps=3)
    ordinary = remoteness <= 3 * quantile(remoteness, problem.weights, 0.5)[:, None]
    starts = [
        problem.weights,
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
    return _better(problem, fit, loop.take(others, best))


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


def _spare_curved_tails(trust: float, task: Regression, fit: Inliers) -> Inliers:
    """Take back rows whose misfit continues a curve that the kept rows already show.

    A linear model is often an approximation. Dropping the far end of a bend would fit the middle
    better and predict the clean population worse. The curve is followed for at most ``trust``
    standard deviations of the noise, since poison may lie further along it.
    """
    problem, kept = task.problem, fit.kept
    linear = problem.rows.dense()
    terms = torch.cat([linear[..., : problem.d], (problem.y - fit.residuals)[:, :1].mT], -1)
    rows = Rows(torch.cat([terms.square_(), linear], -1), linear.dtype)
    l2 = torch.nn.functional.pad(problem.l2, (problem.d + 1, 0))
    bend = rows.forward(ls.solve(replace(problem, rows=rows, y=fit.residuals, l2=l2), kept))
    strength = (scale.mean_square(bend.square(), fit.variance) * kept).sum(-1) / (problem.d + 1)
    curved = strength > scale.mean_square_limit(_CONTRADICTED, strength * 0 + problem.d + 1)
    reach = trust * fit.variance.sqrt()[..., None]
    bend = bend.clamp(-reach, reach)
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
    return rescue(task, _hold_out_clusters(task, _compete(task, fit), _descend))


def _first_fit(task: Regression) -> Inliers:
    """A few steps from all rows but the wild ones, and more where they explain little.

    Responses are in units of their median deviation, about their median. Many that are exactly
    equal, yet no majority, are a code for "missing", and are left out of the start too.
    """
    problem = task.problem
    size = problem.y.abs().amax(1)
    tied = size.clone().eq_(0).mul_(problem.weights)
    share = (tied.sum(-1) / problem.total)[:, None]
    start = torch.where(
        (share > 0.2) & (share < 0.5), problem.weights - tied, size.le_(_WILD).mul_(problem.weights)
    )
    fit = _descend(task, start, tol=0.3)

    def persist(task: Regression, fit: Inliers) -> Inliers:
        return _better(task.problem, fit, _descend(task, fit.kept, tol=0.01))

    return loop.revise(fit.variance.mean(-1) > 0.5, persist, task, fit)


def _search(task: Regression) -> Inliers:
    problem = task.problem
    sample = problem.sample(sample_size(problem))
    if sample.rows.rough and sample.n < problem.n:  # the search needs no more than float32 either
        sample = sample.in_float32()
    bound = task.bound if sample.n == problem.n else _trimming(task)
    grains = (task.grain.to(sample.y), task.column_grain.to(sample.y))
    small = Regression(sample, *grains, bound, task.studentize)
    fit = _first_fit(small)
    remoteness = _remoteness(sample, fit)
    doubt = (
        torch.ones_like(fit.converged) if task.studentize else _in_doubt(sample, fit, remoteness)
    )
    fit = loop.revise(doubt, _look_harder, small, fit)
    dropped = sample.weights - fit.kept
    far = ((remoteness * dropped).sum(-1) * fit.kept.sum(-1)) > 1.7 * (remoteness * fit.kept).sum(
        -1
    ) * dropped.sum(-1)
    curvable = (sample.total >= 20 * sample.p) & (dropped.sum(-1) >= 5) & (far | doubt)
    for trust in _CURVE_TRUST:
        before = fit.kept.sum(-1)
        fit = loop.revise(curvable, partial(_spare_curved_tails, trust), small, fit)
        curvable = fit.kept.sum(-1) > before
    if sample is problem:
        return fit
    return rescue(task, readmit(task, fit.theta.to(problem.y), fit.variance.to(problem.y)))


def _reconsider_ties(task: Regression, fit: Inliers) -> Inliers:
    """Refit where the fit is one constant that most responses share exactly.

    That is rounding or censoring if the features predict the other responses, and else the truth.
    """
    problem = task.problem
    untied = problem.weights * (fit.kept == 0)
    step = quantile(fit.residuals.abs(), untied[:, None], 0.5, problem.shards)
    clipped = replace(problem, y=(fit.residuals / positive(step)[..., None]).clamp(-1, 1))
    weights = problem.weights[:, None]
    _, before = scale.mean_and_variance(clipped.y, weights, problem.shards)
    rest = clipped.residuals(ls.solve(clipped, problem.weights))
    _, after = scale.mean_and_variance(rest, weights, problem.shards)
    explained = (1 - after / positive(before)).mean(-1) * problem.total / problem.d
    predicted = explained > scale.mean_square_limit(4.0, explained * 0 + problem.d)
    coarse = replace(task, grain=task.grain.maximum(step / 2))
    return loop.revise(predicted, lambda task, _: _search(task), coarse, fit)


def fit_regression(task: Regression) -> Inliers:
    problem = task.problem
    task = replace(task, studentize=problem.n <= max(100, 10 * problem.p))
    fit = _search(task)
    _, variation = scale.mean_and_variance(problem.y, fit.kept[:, None], problem.shards)
    tied = (variation <= task.floor(fit.theta)).all(-1)
    tied = tied & (problem.shards.sum(problem.weights - fit.kept) > 0)
    return loop.revise(tied, _reconsider_ties, task, fit)
