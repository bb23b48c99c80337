"""Ridge regression's parameters, and the scales on which an automatic ridge acts."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.linalg import Factor
from .._core.moments import without_dead_columns
from .._core.problem import Problem
from .._ops.least_squares import descent, least_squares, refine, row_losses

__all__ = ["column_variances", "descent", "row_losses", "solve"]


def solve(
    problem: Problem,
    kept: Tensor,
    factor: Factor | None = None,
    steps: int = 2,
    theta: Tensor | None = None,
) -> Tensor:
    """Ridge regression on the ``kept`` rows. Steps after the first refine its rounding error."""
    if factor is None and problem.fits_kernel:
        return least_squares(problem, kept, steps, theta).theta
    factor = factor or problem.factor(problem.rows.gram(kept), problem.ridge(kept))
    return refine(problem, kept, factor, steps, theta)


def column_variances(problem: Problem, kept: Tensor) -> Tensor:
    """``(B, p)`` variances of the columns (mean squares without a bias); 0 for the intercept."""
    mean, square = problem.moments if kept is problem.weights else problem.rows.moments(kept)
    variances = (square - mean.square() * problem.bias)[:, : problem.d].clamp_min(0)
    return torch.nn.functional.pad(without_dead_columns(variances), (0, int(problem.bias)))
