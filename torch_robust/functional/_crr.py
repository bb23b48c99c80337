"""CRR (Bhatia, Jain, Kamalaruban and Kar 2016, Algorithm 1): threshold the corruption itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._core import loop
from .._core.batch import algorithm, check_fraction, pose
from .._core.linalg import Factor
from .._core.numeric import eps, positive
from .._core.problem import Problem
from .._solvers import least_squares as ls
from ._solution import Estimate, Solution, publish


class _State(NamedTuple):
    theta: Tensor
    residuals: Tensor
    kept: Tensor
    factor: Factor


def run_crr(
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
    start = _State(problem.zeros(), problem.y, weights, factor)
    state, converged, n_iter = loop.iterate(step, problem, start, max_iter)
    return Estimate(state.theta, state.kept, converged, n_iter)


@algorithm
def crr(
    x: Tensor,
    y: Tensor,
    contamination: float,
    *,
    l2: float = 0.0,
    bias: bool = True,
    sample_weight: Tensor | None = None,
    max_iter: int = 1000,
    tol: float = 1e-6,
) -> Solution:
    """Consistent robust regression, for corruption that is independent of the features.

    Args:
        x: ``(..., n, d)`` finite features.
        y: ``(..., n)`` or ``(..., n, k)`` responses.
        contamination: ``k / n``, the share of rows on which the corruption may be non-zero.
        l2: ridge penalty on the mean loss.
        bias: whether to fit an intercept.
        sample_weight: ``(..., n)`` frequency weights.
        max_iter: limit on the iterations.
        tol: epsilon: stop when the fitted values move by less than this share of the residual.

    Example:
        >>> import torch
        >>> x = torch.arange(10.0)[:, None]
        >>> y = 2 * x[:, 0] + 1
        >>> y[3] = 100.0
        >>> crr(x, y, 0.1).weights
        tensor([1., 1., 1., 0., 1., 1., 1., 1., 1., 1.])
    """
    check_fraction("contamination", contamination)
    problem, layout = pose(x, y, sample_weight, l2, bias)
    estimate = run_crr(
        problem, lambda part, losses: part.keep(losses, contamination), max_iter, tol
    )
    return publish(estimate, layout, bias)
