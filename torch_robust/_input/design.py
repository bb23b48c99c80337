"""The form in which the features are held: centred, copied, compressed, or left as they are."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._core.problem import Problem
from .._core.rows import Rows
from .._core.select import median
from .._core.sparse import compressed

_COPIED = 2**20  # n d up to which a prepared copy is held
_WIDE_COPIED = 20_000  # rows, for a wide problem, whose solvers make many passes


def centred(problem: Problem, seen: Tensor) -> tuple[Tensor, Rows]:
    """The centre of a few ``(B, d, m)`` rows, and the design about it, with its intercept.

    Large data near the origin is left there.
    """
    rows, centre = replace(problem.rows, ones=problem.bias), median(seen) * problem.bias
    wide = problem.wide and problem.n <= _WIDE_COPIED
    copy = wide or problem.n * seen.shape[1] <= _COPIED
    if not copy:
        reach = 3 if rows.dtype == torch.float32 else 30
        if not bool((centre.abs() > reach * median((seen - centre[..., None]).abs())).any()):
            return centre * 0, rows
    rows = replace(rows, shift=centre[:, None])
    if not (copy and isinstance(rows.source, Tensor)):
        return centre, rows
    rows = Rows(rows.dense(), rows.dtype, shards=rows.shards)
    return centre, compressed(rows) if wide else rows


def roughened(problem: Problem) -> Problem:
    """Allow float32 Gram matrices, which take a third of the time, if the columns are distinct."""
    if problem.rows.dtype == torch.float32 or problem.n < 10 * problem.p:
        return problem
    rough = replace(problem, rows=replace(problem.rows, rough=True))
    sample = rough.sample(problem.p + 200)
    gram = sample.rows.gram(sample.weights)
    squares, pivots = (m.diagonal(dim1=-2, dim2=-1) for m in (gram, sample.factor(gram).root))
    unexplained = 1 / (squares * pivots.square())  # share of a column, by those before it
    return rough if bool(((unexplained > 3e-3) & (squares.log10().abs() < 24)).all()) else problem
