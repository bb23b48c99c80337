"""The form in which the features are held: centred, copied, compressed, or left as they are."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._core.problem import Problem
from .._core.rows import Rows
from .._core.select import median
from .._core.sparse import SparseRows, compressed
from .._ops.screening import Screening

_COPIED = 2**20  # n d up to which a prepared copy is held
_WIDE_COPIED = 20_000  # rows, for a wide problem, whose solvers make many passes
_LEAST_UNEXPLAINED = 3e-3  # share of a column, by those before it, for a float32 Gram matrix
_RANGE = 24  # powers of ten of a column's sum of squares, either way, that are safe in float32


def _is_small(problem: Problem) -> bool:
    wide = problem.wide and problem.n <= _WIDE_COPIED
    return wide or problem.n * problem.rows.source.shape[2] <= _COPIED


def is_copied(problem: Problem) -> bool:
    """Whether a prepared copy of the raw features is held."""
    return _is_small(problem) and isinstance(problem.rows.source, Tensor)


def _centred_sparse(rows: SparseRows, centre: Tensor, bias: bool) -> tuple[Tensor, Rows]:
    """Only columns that are over half full are centred, which at most doubles their entries."""
    x = rows.source
    centre = centre * (2 * x.transposed.starts.diff() > x.n)
    return centre, replace(rows, source=x.less(centre[0]), ones=bias)


def centred(problem: Problem, found: Screening, clean: bool) -> tuple[Tensor, Rows]:
    """The centre, and the design about it with its intercept. If it is ``clean``, no row is blank.

    Large data near the origin is left there.
    """
    rows, centre = problem.rows, found.centre
    if found.design is not None:
        rows = Rows(found.design, rows.dtype, shards=rows.shards)
        return centre, compressed(rows) if problem.wide else rows
    blank = None if clean else found.unusable | found.hopeless[:, None]
    if isinstance(rows, SparseRows):
        return _centred_sparse(rows if blank is None else rows.blanked(blank), centre, problem.bias)
    rows = replace(rows, ones=problem.bias, unusable=blank)
    if not _is_small(problem):
        reach = 3 if rows.dtype == torch.float32 else 30
        spread = median((found.seen.mT - centre[..., None]).abs())
        if not bool((centre.abs() > reach * spread).any()):
            return centre * 0, rows
    return centre, replace(rows, shift=centre[:, None])


def roughened(problem: Problem) -> Problem:
    """Allow float32 Gram matrices, which take a third of the time, if the columns are distinct."""
    if problem.rows.dtype == torch.float32 or problem.n < 10 * problem.p:
        return problem
    rough = replace(problem, rows=replace(problem.rows, rough=True))
    sample = rough.sample(problem.p + 200)
    gram = sample.rows.gram(sample.weights)
    lower, failed = torch.linalg.cholesky_ex(gram.float())
    squares, pivots = (m.diagonal(dim1=-2, dim2=-1) for m in (gram, lower))
    distinct = (pivots.square() > _LEAST_UNEXPLAINED * squares) & (failed == 0)[:, None]
    return rough if bool((distinct & (squares.log10().abs() < _RANGE)).all()) else problem
