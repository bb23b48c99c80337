"""CRR's loop: estimate the corruption ``b`` by hard thresholding, and regress ``y - b``."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._core import loop, native
from .._core.linalg import Factor
from .._core.numeric import eps, positive
from .._core.problem import Problem
from . import least_squares as ls
from .estimate import Estimate


class _State(NamedTuple):
    theta: Tensor
    residuals: Tensor
    kept: Tensor
    factor: Factor


def run_thresholding(
    problem: Problem,
    threshold: Callable[[Problem, Tensor], Tensor],
    max_iter: int = 1000,
    tol: float = 1e-6,
) -> Estimate:
    """Iterate ``b <- HT(P b + (I - P) y)``, where ``threshold`` gives the rows with ``b = 0``.

    ``P b + (I - P) y`` is the residual of least squares on ``y - b``, and ``b`` is that residual
    on the thresholded rows. So the state is the model, and one factorisation serves throughout.
    """

    def step(problem: Problem, state: _State, _: int) -> tuple[_State, loop.Progress]:
        theta, residuals, kept, factor = state
        descent = ls.descent(problem, theta, residuals, kept, problem.ridge(kept))
        change = factor.solve(descent)
        theta = theta + change
        residuals = problem.residuals(theta)
        losses = ls.row_losses(residuals)
        kept = threshold(problem, losses)
        squares = problem.shards.sum(kept * losses)
        moved = (change * descent).sum((1, 2))
        done = moved <= max(tol, 8 * eps(moved)) ** 2 * positive(squares)
        done = done | ls.is_exact(problem, moved, kept)
        return _State(theta, residuals, kept, factor), loop.Progress(done)

    weights = problem.weights
    factor = problem.factor(problem.rows.gram(weights), problem.ridge(weights))
    start = _State(problem.zeros(), problem.net_y, weights, factor)
    state, converged, n_iter = loop.iterate(step, problem, start, max_iter)
    return Estimate(state.theta, state.kept, converged, n_iter)


def run_crr(
    problem: Problem, contamination: float | None, max_iter: int = 1000, tol: float = 1e-6
) -> Estimate:
    """:func:`run_thresholding` where ``b`` is the largest ``contamination`` share of residuals."""
    if problem.fits_kernel:
        rows = problem.weights, problem.kept_mass(contamination)
        return Estimate(*native.run("crr", *problem.operands(), *rows, max_iter, tol))
    return run_thresholding(
        problem, lambda part, losses: part.keep(losses, contamination), max_iter, tol
    )
