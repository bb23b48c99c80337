"""Damped Newton's method for a smooth loss with one output."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.linalg import Factor
from .._core.numeric import choose, eps
from .._core.problem import Problem
from .losses import Loss


class Optimum(NamedTuple):
    """Where Newton's method stopped; ``factor`` is the Hessian's at the step before."""

    theta: Tensor
    margins: Tensor
    objective: Tensor
    factor: Factor
    damping: Tensor
    converged: Tensor
    n_iter: Tensor


def penalty(problem: Problem, theta: Tensor) -> Tensor:
    """The penalty on the scale of a sum over the rows."""
    return theta.square().mul_(problem.whole_ridge[:, None]).sum((1, 2)).div_(2)


def newton(
    problem: Problem, loss: Loss, theta: Tensor, tol: float = 1e-10, max_iter: int = 100
) -> Optimum:
    """Minimise from ``theta``, until a step promises less than ``tol`` per row."""

    def objective(problem: Problem, theta: Tensor, margins: Tensor) -> Tensor:
        losses = loss.value(margins, problem.y)[:, 0]
        return problem.shards.sum(losses.mul_(problem.weights)) + penalty(problem, theta)

    def step(problem: Problem, old: Optimum, _: int) -> tuple[Optimum, loop.Progress]:
        weights, ridge = problem.weights, problem.whole_ridge
        curvature = loss.curvature(old.margins[:, 0]).mul_(weights)
        factor = problem.factor(problem.rows.gram(curvature), ridge)
        slopes = loss.slope(old.margins, problem.y).mul_(weights[:, None])
        gradient = problem.rows.adjoint(slopes).addcmul_(ridge[:, None], old.theta)
        direction = factor.solve(gradient)
        theta = old.theta.addcmul(old.damping[:, None, None], direction, value=-1)
        margins = problem.margins(theta)
        value = objective(problem, theta, margins)
        rounding = (old.objective + problem.total).mul_(64 * eps(value))
        rise, promise = value - old.objective, (gradient * direction).sum((1, 2))
        better, done = rise <= rounding, promise <= max(tol, 164 * eps(value) ** 2) * problem.total
        done |= (promise <= rounding) & ~(rise < 0)
        new = old._replace(
            theta=choose(better, theta, old.theta),
            margins=choose(better, margins, old.margins),
            objective=torch.where(better, value, old.objective),
            factor=factor,
            damping=torch.where(better, (4 * old.damping).clamp_max_(1), old.damping / 8),
        )
        return new, loop.Progress(done)

    margins = problem.margins(theta)
    one = torch.ones_like(problem.total)
    unset = Factor(one)
    start = Optimum(theta, margins, objective(problem, theta, margins), unset, one, one, one)
    result, converged, n_iter = loop.iterate(step, problem, start, max_iter)
    return result._replace(converged=converged, n_iter=n_iter)
