"""Weighted ridge regression by Newton steps, with a Gram matrix that follows the kept rows."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import Factor
from .._core.moments import without_dead_columns
from .._core.numeric import choose, eps, positive, signs
from .._core.problem import Problem


class Gram(NamedTuple):
    """A Gram matrix, and the row weights that it was formed with."""

    matrix: Tensor
    weights: Tensor


def gram_of(problem: Problem, kept: Tensor) -> Gram:
    return Gram(problem.rows.gram(kept), kept)


def changed_rows(problem: Problem, gram: Gram, kept: Tensor) -> Tensor:
    return problem.shards.sum((kept - gram.weights).sign_().abs_()).long()


def refresh(problem: Problem, gram: Gram, kept: Tensor, changed: int) -> Gram:
    """Bring ``gram`` up to the ``kept`` rows, of which at most ``changed`` differ.

    Subtracting a dominant row leaves only its rounding error. Such a problem keeps its old
    matrix, and weights that match no row, so that the next call starts afresh.
    """
    if changed == 0:
        return gram
    if changed > problem.n // 8 or problem.n * problem.p**2 < 2**20:
        return gram_of(problem, kept)
    matrix = gram.matrix + problem.rows.gram_of_few(kept - gram.weights, changed)
    before, after = (m.diagonal(dim1=-2, dim2=-1) for m in (gram.matrix, matrix))
    cancelled = (after < 0.25 * before).any(-1)
    return Gram(choose(cancelled, gram.matrix, matrix), choose(cancelled, -1 - kept, kept))


def descent(
    problem: Problem, theta: Tensor, residuals: Tensor, kept: Tensor, ridge: Tensor
) -> Tensor:
    """Minus the gradient of half the ``kept`` rows' sum of squares, with its penalty."""
    return problem.rows.adjoint(residuals * kept[:, None]).addcmul(ridge[:, None], theta, value=-1)


def solve(
    problem: Problem,
    kept: Tensor,
    factor: Factor | None = None,
    steps: int = 2,
    theta: Tensor | None = None,
) -> Tensor:
    """Ridge regression on the ``kept`` rows. Steps after the first refine its rounding error."""
    ridge = problem.ridge(kept)
    factor = factor or problem.factor(problem.rows.gram(kept), ridge)
    for _ in range(steps):
        residuals = problem.y if theta is None else problem.residuals(theta)
        theta = problem.zeros() if theta is None else theta
        theta = theta + factor.solve(descent(problem, theta, residuals, kept, ridge))
    assert theta is not None
    return theta


def row_losses(residuals: Tensor) -> Tensor:
    """Each row's squared residual, summed over the outputs."""
    return residuals[:, 0].square() if residuals.shape[1] == 1 else residuals.square().sum(1)


def is_exact(problem: Problem, squares: Tensor, kept: Tensor) -> Tensor:
    """Whether a sum of ``squares`` over the ``kept`` rows is only rounding error."""
    return squares <= (8 * eps(squares)) ** 2 * problem.shards.sum(kept * problem.y_squares)


def step_length(
    problem: Problem, descent: Tensor, direction: Tensor, kept: Tensor, ridge: Tensor
) -> Tensor:
    """The multiple of ``direction`` that lowers the objective most, for each output."""
    curvature = problem.shards.sum(problem.rows.forward(direction).square_().mul_(kept[:, None]))
    curvature = curvature + (ridge[:, None] * direction.square()).sum(-1)
    return ((descent * direction).sum(-1) / positive(curvature))[..., None]


def leverage(problem: Problem, factor: Factor) -> Tensor:
    """``x_i' gram^-1 x_i`` for every row.

    With many rows per column, leverages only matter where they are huge, and a sketch finds
    those in one pass.
    """
    if problem.p <= 16 or problem.n <= 20 * problem.p:
        return problem.rows.squares(factor.root)
    probes = signs((4, problem.p), problem.seed, problem.y).expand(problem.rows.batch, -1, -1)
    return problem.rows.forward(factor.unwhiten(probes / 2)).square_().sum(1)


def column_variances(problem: Problem, kept: Tensor) -> Tensor:
    """``(B, p)`` variances of the columns (mean squares without a bias); 0 for the intercept."""
    mean, square = problem.rows.moments(kept)
    variances = (square - mean.square() * problem.bias)[:, : problem.d].clamp_min(0)
    return torch.nn.functional.pad(without_dead_columns(variances), (0, int(problem.bias)))
