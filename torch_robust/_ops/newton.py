"""Damped Newton's method for a smooth loss with one output.

The objective is ``sum_i w_i loss(x_i' theta + offset_i, y_i) + sum(w) sum_j l2_j theta_j^2 / 2``.
A step that raises it is refused, and the next is an eighth as long.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop, native
from .._core.linalg import Factor
from .._core.numeric import choose, eps
from .._core.problem import Problem

LARGEST_LOG_RATE = 60.0  # exp of this, summed over rows, is finite in float32


class Loss(NamedTuple):
    """A loss as a function of a margin and a target.

    Attributes:
        name: as ``fit`` takes it.
        value: the loss.
        slope: its derivative in the margin.
        curvature: the expectation of its second derivative, which is Fisher's information.
        power: under the log link, the power of the mean that the variance follows; otherwise 0.
    """

    name: str
    value: Callable[[Tensor, Tensor], Tensor]
    slope: Callable[[Tensor, Tensor], Tensor]
    curvature: Callable[[Tensor], Tensor]
    power: float = 0.0

    def observed(self, margin: Tensor, y: Tensor) -> Tensor:
        """The ``(B, n)`` second derivative. Under a canonical link it is its expectation."""
        expected = self.curvature(margin[:, 0])
        if self.power <= 1:
            return expected
        return (expected + (1 - self.power) * self.slope(margin, y)[:, 0]).clamp_min(0)

    def size(self, problem: Problem) -> Tensor:
        """The ``(B,)`` unit of the objective. Past a power of 1 it has the units of the targets."""
        if self.power <= 1:
            return problem.total
        return problem.shards.sum(problem.weights * problem.y[:, 0] ** (2 - self.power))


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
    return (problem.whole_ridge[:, None] * theta.square()).sum((1, 2)) / 2


def newton(
    problem: Problem, loss: Loss, theta: Tensor, tol: float = 1e-10, max_iter: int = 100
) -> Optimum:
    """Minimise from ``theta``, until a step promises less than ``tol`` per row."""
    if (loss.power or loss.name == "logistic") and problem.fits_kernel and native.usable(theta):
        return _compiled(problem, loss, theta, tol, max_iter)

    def objective(problem: Problem, theta: Tensor, margins: Tensor) -> Tensor:
        losses = loss.value(margins, problem.y)[:, 0]
        return problem.shards.sum(problem.weights * losses) + penalty(problem, theta)

    def step(problem: Problem, old: Optimum, _: int) -> tuple[Optimum, loop.Progress]:
        weights, ridge, size = problem.weights, problem.whole_ridge, loss.size(problem)
        curvature = weights * loss.observed(old.margins, problem.y)
        factor = problem.factor(problem.rows.gram(curvature), ridge)
        slopes = weights[:, None] * loss.slope(old.margins, problem.y)
        gradient = problem.rows.adjoint(slopes) + ridge[:, None] * old.theta
        direction = factor.solve(gradient)
        theta = old.theta - old.damping[:, None, None] * direction
        margins = problem.margins(theta)
        value = objective(problem, theta, margins)
        rounding = 64 * eps(value) * (old.objective + size)
        rise, promise = value - old.objective, (gradient * direction).sum((1, 2))
        better, done = rise <= rounding, promise <= max(tol, 164 * eps(value) ** 2) * size
        done |= (promise <= rounding) & ~(rise < 0)
        new = old._replace(
            theta=choose(better, theta, old.theta),
            margins=choose(better, margins, old.margins),
            objective=torch.where(better, value, old.objective),
            factor=factor,
            damping=torch.where(better, (4 * old.damping).clamp_max(1), old.damping / 8),
        )
        return new, loop.Progress(done)

    margins = problem.margins(theta)
    one = torch.ones_like(problem.total)
    unset = Factor(one)
    start = Optimum(theta, margins, objective(problem, theta, margins), unset, one, one, one)
    result, converged, n_iter = loop.iterate(step, problem, start, max_iter)
    return result._replace(converged=converged, n_iter=n_iter)


def _compiled(problem: Problem, loss: Loss, start: Tensor, tol: float, max_iter: int) -> Optimum:
    data = problem.rows.operand(), problem.y[:, 0], problem.weights, problem.offset
    settings = loss.size(problem), float(loss.power), LARGEST_LOG_RATE, max_iter, tol
    theta, margins, objective, root, damping, converged, n_iter = native.run(
        "newton", *data, problem.whole_ridge, start[:, 0], *settings
    )
    factor = Factor(root.mT)
    return Optimum(theta[:, None], margins[:, None], objective, factor, damping, converged, n_iter)
