"""Descending to a least-squares fit from a set of rows, and choosing among starts."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import loop
from .._core.problem import Problem
from .._core.select import quantile
from .._solvers import least_squares as ls
from ..functional._torrent import random_start, run_torrent
from . import scale
from .poison.clusters import candidate_groups
from .poison.halfspace import offsets, remoteness_of
from .readmit import Inliers, Regression, readmit, trimmed_variance


def random_starts(problem: Problem, thorough: bool = False) -> int:
    """How many random subsets to try: beyond a few columns, hardly any would be clean."""
    if problem.p > 24 or problem.n < 2 * problem.p:
        return 0
    return 1000 if thorough else max(20, min(500, 2**15 // problem.n, 8 * 2**problem.p))


def search_trimming(task: Regression) -> float | None:
    """The share that the search trims: past the bound, since a subsample may exceed it."""
    problem = task.problem
    share = 1 if task.bound is None else 1.5 * task.bound + 0.02
    return share if share < (1 - problem.p / problem.n) / 2 else None


def descend(task: Regression, start: Tensor | None = None, tol: float = 0.1) -> Inliers:
    """Torrent from the rows in ``start``, then readmission."""
    problem = task.problem
    rough = run_torrent(problem, search_trimming(task), -1, start=start, max_iter=30, tol=tol)
    residuals = problem.residuals(rough.theta)
    return readmit(task, rough.theta, trimmed_variance(task, rough.theta, residuals, rough.weights))


def _cost(problem: Problem, fit: Inliers) -> Tensor:
    """Minus the log-likelihood per row, with a fixed price for each dropped row.

    A fit that explains only a minority does not count, however exact it is.
    """
    mass = fit.kept.sum(-1)
    price = (2 + 2 * problem.p / mass).clamp_max(2.75)
    cost = fit.variance.log().mean(-1) / 2 + price * (1 - mass / problem.total)
    explained = scale.mean_square(fit.residuals.square(), fit.variance).le_(25).mul_(fit.kept)
    return cost.masked_fill(2 * explained.sum(-1) < problem.total, torch.inf)


def better(problem: Problem, fit: Inliers, other: Inliers) -> Inliers:
    return loop.merge(_cost(problem, other) < _cost(problem, fit) - 1e-6, other, fit)


def compete(task: Regression, fit: Inliers) -> Inliers:
    """The best of ``fit`` and the fits from other starts."""
    problem = task.problem
    x = problem.rows.dense().mT
    remoteness = remoteness_of(problem, fit.factor)
    _, members, _ = candidate_groups(problem, fit, remoteness, steps=3)
    ordinary = remoteness <= 3 * quantile(remoteness, problem.weights, 0.5)[:, None]
    starts = [
        problem.weights,
        problem.keep(offsets(x, problem.weights), None),
        problem.keep(offsets(problem.y, problem.weights), None) * ordinary,
        *(problem.weights * (1 - members.transpose(0, 1)) * ordinary),
    ]
    if count := random_starts(problem):
        theta = random_start(problem, search_trimming(task), count)
        starts.append(problem.keep(ls.row_losses(problem.residuals(theta)), search_trimming(task)))
    size = problem.rows.batch
    problems = torch.arange(size * len(starts), device=x.device)
    many = task.take(problems // len(starts))
    others = descend(many, torch.stack(starts, 1).flatten(0, 1))
    best = _cost(many.problem, others).view(size, -1).argmin(-1) + problems[:: len(starts)]
    return better(problem, fit, loop.take(others, best))
