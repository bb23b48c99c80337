"""The minimiser of the hinge loss from products with the rows alone, by the method of multipliers.

Each row has a multiplier from 0 to 1. Given those, the loss is a hinge whose corner is rounded and
shifted, which L-BFGS minimises. The multipliers then take its slopes. Their fixed point is the
exact optimum, however round the corner.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.linalg import Factor, diagonal_factor
from .._core.numeric import eps
from .._core.problem import Problem
from .._ops.lbfgs import lbfgs
from .._ops.newton import penalty
from .least_squares import descent
from .losses import signed

_CORNER = 0.25  # its width, in margins
_ROUNDS, _STEPS = 200, 25


class _Job(NamedTuple):
    problem: Problem
    factor: Factor
    multipliers: Tensor

    def take(self, problems: Tensor) -> _Job:
        factor = loop.take(self.factor, problems)
        return _Job(self.problem.take(problems), factor, self.multipliers[problems])

    def shortfalls(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """How far each margin is under 1, and the rounded loss's slope there."""
        short = 1 - signed(self.problem.margins(theta), self.problem.y)
        return short, (self.multipliers + short / _CORNER).clamp_(0, 1)

    def total(self, values: Tensor) -> Tensor:
        return self.problem.shards.sum(values[:, 0] * self.problem.weights)


def _evaluate(job: _Job, theta: Tensor) -> tuple[Tensor, Tensor]:
    problem, (short, slopes) = job.problem, job.shortfalls(theta)
    losses = slopes * (short + _CORNER * (job.multipliers - slopes / 2))
    pulls, ridge = signed(slopes, problem.y), problem.ridge(problem.weights)
    gradient = -descent(problem, theta, pulls, problem.weights, ridge)
    return job.total(losses) + penalty(problem, theta), gradient


class _Point(NamedTuple):
    theta: Tensor
    multipliers: Tensor


def solve_wide_hinge(problem: Problem, theta: Tensor, tol: float) -> tuple[Tensor, Tensor, Tensor]:
    """The parameters, ``converged`` and ``n_iter``, to a duality gap of about ``tol`` per row."""

    def step(job: _Job, old: _Point, _: int) -> tuple[_Point, loop.Progress]:
        job, enough = job._replace(multipliers=old.multipliers), tol * job.problem.total
        theta, solved, _steps = lbfgs(_evaluate, job, old.theta, enough / 100, _STEPS)
        short, slopes = job.shortfalls(theta)
        done = solved & (job.total(short.relu() - slopes * short) < enough)
        return _Point(theta, slopes), loop.Progress(done)

    tol = max(tol, 100 * eps(theta))
    curvature = problem.rows.moments(problem.weights)[1] * problem.total[:, None] / (8 * _CORNER)
    factor = diagonal_factor(curvature + problem.ridge(problem.weights))
    start = _Point(theta, torch.zeros_like(problem.y))
    point, *ending = loop.iterate(step, _Job(problem, factor, start.multipliers), start, _ROUNDS)
    return point.theta, ending[0], ending[1]
