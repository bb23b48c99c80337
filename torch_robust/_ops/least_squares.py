"""Weighted ridge regression by Newton steps, with a Gram matrix that follows the kept rows.

With row weights ``w`` and ``A = X' diag(w) X + sum(w) diag(l2)``, the solution is
``A^-1 X' diag(w) y``, and the leverage of row ``i`` is ``x_i' A^-1 x_i``.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .._core import native
from .._core.linalg import Factor
from .._core.numeric import choose, eps, positive
from .._core.problem import Problem


class Solved(NamedTuple):
    """``(B, k, p)`` parameters, ``(B, k, n)`` residuals, and ``(B, n)`` leverages if asked for.

    A leverage times the row's weight is its entry on the diagonal of the hat matrix.
    """

    theta: Tensor
    residuals: Tensor
    leverages: Tensor | None


def least_squares(
    problem: Problem,
    kept: Tensor,
    steps: int = 2,
    theta: Tensor | None = None,
    leverages: bool = False,
) -> Solved:
    """Ridge regression on the ``kept`` rows, by Newton ``steps`` from ``theta`` or from zero.

    One step solves it, and more refine its rounding error.
    """
    if problem.fits_kernel and native.usable(kept, theta):
        wanted = problem.n * leverages
        solved = native.run("least_squares", *problem.operands(), kept, theta, steps, wanted)
        return Solved(solved[0], solved[1], solved[2] if leverages else None)
    factor = problem.factor(problem.rows.gram(kept), problem.ridge(kept))
    theta = refine(problem, kept, factor, steps, theta)
    own = problem.rows.squares(factor.root) if leverages else None
    return Solved(theta, problem.residuals(theta), own)


def refine(
    problem: Problem, kept: Tensor, factor: Factor, steps: int, theta: Tensor | None = None
) -> Tensor:
    """Newton ``steps`` from ``theta`` or from zero, with the ``factor`` of a Gram matrix."""
    ridge = problem.ridge(kept)
    residuals = problem.net_y if theta is None else problem.residuals(theta)
    theta = problem.zeros() if theta is None else theta
    for step in range(steps):
        residuals = problem.residuals(theta) if step else residuals
        theta = theta + factor.solve(descent(problem, theta, residuals, kept, ridge))
    return theta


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
