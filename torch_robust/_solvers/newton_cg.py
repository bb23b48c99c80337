"""Newton's method from products with the rows alone, as SciPy's ``minimize(method="Newton-CG")``.

The step ``s`` solves ``(X' H X + ridge) s = -gradient``, where ``H`` holds each row's weight times
the curvature of its loss. Conjugate gradients solve that system with two products an iteration,
preconditioned by its diagonal ``D``. A gradient ``g`` is measured by ``g' D^-1 g``, which does not
depend on the scales of the columns.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numeric import eps, positive
from .._core.problem import Problem
from .losses import Loss

_MOST_STEPS, _MOST_ITERATIONS = 60, 3000  # of Newton, and of conjugate gradients in all of them
_FORCING = 0.01  # share of the gradient's size that a step may leave, unless the loss is quadratic
_ROUNDING = 100  # times the precision of a number, which a long sum may be wrong by
_LENGTHS = 12  # that are tried for a step, each a quarter of the one before


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.vecdot(left, right)[..., None]


class _Hessian(NamedTuple):
    """``X' H X + ridge``, from the ``(B, 1, n)`` diagonal of ``H`` and a ``(B, 1, p)`` ridge."""

    problem: Problem
    curvature: Tensor
    ridge: Tensor

    def times(self, vectors: Tensor) -> Tensor:
        rows = self.problem.rows
        return rows.adjoint(self.curvature * rows.forward(vectors)).addcmul_(self.ridge, vectors)

    def inverse_diagonal(self) -> Tensor:
        """0 for a parameter on which nothing depends."""
        squares = self.problem.rows.moments(self.curvature[:, 0])[1][:, None]
        diagonal = squares * self.problem.shards.sum(self.curvature)[..., None] + self.ridge
        return diagonal.reciprocal().nan_to_num(0, 0)


def _conjugate_gradients(
    hessian: _Hessian, inverse: Tensor, residual: Tensor, enough: Tensor, most: int
) -> tuple[Tensor, int]:
    """``hessian^-1 residual`` until what is left has the size ``enough``, and the iterations."""
    solution, direction = torch.zeros_like(residual), inverse * residual
    size = _dot(residual, direction)
    for iteration in range(most):
        active = size > enough
        if not bool(active.any()):
            return solution, iteration
        product = hessian.times(direction)
        length = torch.where(active, size / positive(_dot(direction, product)), 0)
        solution.addcmul_(length, direction)
        residual = residual.addcmul(length, product, value=-1)
        scaled = inverse * residual
        size, previous = _dot(residual, scaled), size
        direction = scaled.addcmul_(torch.where(active, size / previous, 0), direction)
    return solution, most


def _step_length(
    hessian: _Hessian, loss: Loss, theta: Tensor, step: Tensor, slack: Tensor
) -> Tensor:
    """The longest of 1, 1/4, 1/16, ... that raises the objective by no more than ``slack``."""
    problem, weights = hessian.problem, hessian.problem.weights[:, None]
    margins, change = problem.margins(theta), problem.rows.forward(step)

    def objective(length: Tensor) -> Tensor:
        losses = loss.value(margins + length * change, problem.y)
        total = problem.shards.sum(torch.where(weights > 0, weights * losses, 0))[..., None]
        return total + _dot(hessian.ridge, (theta + length * step).square()) / 2

    length, limit = torch.ones_like(slack), objective(torch.zeros_like(slack)) + slack
    for _ in range(_LENGTHS):
        accepted = objective(length) <= limit
        if bool(accepted.all()):
            break
        length = torch.where(accepted, length, length / 4)
    return length * accepted


def newton_cg(
    problem: Problem, loss: Loss, theta: Tensor, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """From ``theta`` to the optimum; ``converged``; the iterations of conjugate gradients.

    It stops when the gradient's size is ``tol`` times the rows' summed curvature and deviance, at
    their largest so far. So ``tol`` is roughly the relative squared error of a margin.
    """
    weights = problem.weights[:, None]
    ridge, rounding = problem.ridge(problem.weights)[:, None], _ROUNDING * eps(theta)
    quadratic, spent, scale = loss.name == "squared", 0, torch.zeros_like(theta[..., :1])
    for steps in range(_MOST_STEPS + 1):
        # A row without weight may have any margin, and 0 times infinity is not 0.
        margins = problem.margins(theta).masked_fill(weights == 0, 0)
        hessian = _Hessian(problem, weights * loss.observed(margins, problem.y)[:, None], ridge)
        deviance = 2 * weights * loss.value(margins, problem.y)
        scale = scale.maximum(problem.shards.sum(hessian.curvature + deviance)[..., None])
        descent = -problem.rows.adjoint(weights * loss.slope(margins, problem.y)) - ridge * theta
        inverse = hessian.inverse_diagonal()
        size, enough = _dot(descent, inverse * descent), max(tol, rounding**2) * scale
        converged = (size <= enough).flatten(1).all(1)
        if bool(converged.all()) or steps == _MOST_STEPS or spent == _MOST_ITERATIONS:
            break
        # Aiming below the goal leaves room for the rounding errors of the recursion.
        goal = enough / 2 if quadratic else (enough / 2).maximum(_FORCING * size)
        step, used = _conjugate_gradients(hessian, inverse, descent, goal, _MOST_ITERATIONS - spent)
        length = 1 if quadratic else _step_length(hessian, loss, theta, step, rounding * scale)
        theta, spent = theta + length * step, spent + max(used, 1)
    return theta, converged, torch.full_like(converged, spent, dtype=torch.long)
