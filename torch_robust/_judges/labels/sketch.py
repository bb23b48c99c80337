"""The few dense columns in which neighbours, prototypes and poison are sought.

They are the columns themselves, or for many of those their leading principal components.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.linalg import factorize
from ..._core.moments import weighted_mean
from ..._core.numeric import signs, unit
from ..._core.problem import Problem
from ..._core.rows import Rows
from ..._core.select import median
from ..._core.sparse import SparseRows
from ..._ops.columns import Columns
from ..._solvers.probe import MANY_COLUMNS

COMPONENTS = 128
_POWER_STEPS = 2
_COMMONEST = 8192  # columns of a sparse matrix; rarer ones hardly shape its leading components
_UNEQUAL = 3.0  # times the median scale, either way


def scales_of(sample: Problem, columns: Columns) -> tuple[Tensor, Tensor]:
    """``(B, 1, d)`` means and scales. A scale is the standard deviation, but for a rarely active
    column the size of its values, so that they are not blown up. Many columns keep their
    relative sizes, within bounds, as the small ones of an embedding are mostly noise."""
    mean, square = (moment[:, None, : sample.d] for moment in sample.moments)
    scale = (square - mean.square()).clamp_min(0).sqrt().maximum(columns.spread.mT)
    if sample.d < MANY_COLUMNS:
        return mean, scale
    return mean, median(scale)[..., None].clamp(scale / _UNEQUAL, scale * _UNEQUAL)


def standardized(sketch: Problem, columns: Columns) -> Tensor:
    """``(B, n, d)`` in float32, with zeros for the rows of weight 0 that are far out.

    In many columns the rows get length 1, or the few near the centre would be near to all.
    """
    mean, scale = scales_of(sketch, columns)
    z = (sketch.rows.operand()[..., : sketch.d] - mean) / scale
    z = z.masked_fill(~columns.near[..., None], 0).float()
    return unit(z) if sketch.d >= MANY_COLUMNS else z


def _row_factors(problem: Problem) -> Tensor | float:
    """Wide rows get length 1, or a few long documents would take all the axes."""
    if not problem.wide:
        return 1.0
    squares = (problem.rows.squares() - int(problem.bias))[:, None]
    return torch.where(squares > 0, squares.rsqrt(), 0)


def _leading_axes(sample: Problem, columns: Columns | None) -> Tensor:
    """``(B, COMPONENTS, p)``, by subspace iteration. Without ``columns``, all have one scale."""
    rows, weights, factors = sample.rows, sample.weights[:, None], _row_factors(sample)
    inverse = rows.zeros(1, sample.d) + 1 if columns is None else 1 / scales_of(sample, columns)[1]
    inverse = torch.nn.functional.pad(inverse, (0, int(sample.bias)))
    axes = signs((COMPONENTS, sample.p), sample.seed, inverse)
    for _ in range(_POWER_STEPS):
        scores = rows.forward(axes * inverse) * factors
        centred = scores - weighted_mean(scores, weights)
        axes = rows.adjoint(centred * (weights * factors)) * inverse
        axes = factorize(axes @ axes.mT).root @ axes
    return axes * inverse


def projection(sample: Problem, columns: Columns | None) -> Callable[[Problem], Problem]:
    """The map of a problem to its rows' coordinates on the sample's axes, with an intercept."""
    index = None
    if isinstance(sample.rows, SparseRows) and sample.d > _COMMONEST:
        index = sample.rows.commonest(_COMMONEST)

    def narrowed(problem: Problem) -> Problem:
        if index is None or not isinstance(problem.rows, SparseRows):
            return problem
        return replace(problem, rows=problem.rows.only(index))

    axes = _leading_axes(narrowed(sample), columns)

    def project(problem: Problem) -> Problem:
        problem = narrowed(problem)
        scores = problem.rows.forward(axes) * _row_factors(problem)
        rows = Rows(scores.mT, axes.dtype, True, problem.shards)
        return replace(problem, rows=rows, l2=rows.zeros(rows.p), bias=True, wide=False)

    return project
