"""Where the features lie: each column's median and spread, and each row's distance from them.

A column's spread is the median distance from its median, among the rows that are not at the median,
scaled to a Gaussian's standard deviation. Ties therefore cannot bring it to zero.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import native
from .._core.blas import block_size
from .._core.moments import MAD_TO_SD, median_and_reach
from .._core.problem import Problem
from .._core.select import quantile

_FAR = 1e3  # usual distances; a row this far out in a column would swamp a Gram matrix
_USUAL_SHARE = 0.75  # of the rows, which are within the usual distance
_MEDIAN_ROWS = 1000
_TIED_SHARE, _TIED_ROWS = 0.03, 2.5  # a column is discrete with more than both at its median
_OFF_LEVEL = 1e-3  # relative error in a squared distance, beyond which a value is a third level
_LEAST_COLUMNS = 64  # that are described at a time


class Columns(NamedTuple):
    """Where the features lie.

    Attributes:
        centre: ``(B, d, 1)`` medians.
        spread: ``(B, d, 1)``.
        dummy: ``(B, d)``, whether a column is an indicator.
        discrete: ``(B, d)``, whether many rows tie at its median.
        distance: ``(B, n)`` of each row from the medians, as a root mean square of spreads.
        near: ``(B, n)``, whether no column puts the row far out.
        usual: ``(B, 1)`` distance that most rows are within; far over 1 if columns are sparse.
    """

    centre: Tensor
    spread: Tensor
    dummy: Tensor
    discrete: Tensor
    distance: Tensor
    near: Tensor
    usual: Tensor

    def is_near(self, x: Tensor) -> Tensor:
        """:attr:`near` for other ``(B, n, p)`` rows."""
        features = x[..., : self.centre.shape[1]].mT
        return ((features - self.centre).abs() / self.spread).amax(1) < _FAR * self.usual


def columns_of(sample: Problem) -> Columns:
    """Describe an in-memory ``sample``. The medians of a long one come from a few of its rows."""
    few = sample.sample(_MEDIAN_ROWS // (4 if sample.wide else 1))
    x = sample.rows.operand()[..., : sample.d]
    seen = x if few is sample else few.rows.operand()[..., : sample.d]
    path = _compiled if native.usable(x, sample.weights) else _in_torch
    return path(x, sample.weights, seen, few.weights)


def _describe(x: Tensor, weights: Tensor, seen: Tensor, seen_weights: Tensor) -> tuple[Tensor, ...]:
    """Of ``(B, q, n)`` columns: centres, spreads, dummies and ties, and each row's sum and largest
    of squares. ``seen`` is the same columns of a few rows."""

    def mass(rows: Tensor) -> Tensor:
        return (rows.to(weights.dtype) @ weights[..., None])[..., 0]

    centre, spread = (v[..., None] for v in median_and_reach(seen, seen_weights[:, None], 0))
    sizes = (x - centre).abs()
    # A rare column may be constant in those few rows.
    largest = (sizes * weights.sign()[:, None]).amax(-1, keepdim=True)
    spread = torch.where(spread > 0, spread, torch.where(largest > 0, MAD_TO_SD * largest, 1))
    apart, squares = sizes.sign(), (sizes / spread).square()
    # Two values lie at 0 and at one median deviation, which the spread is a multiple of.
    dummy = mass((apart - MAD_TO_SD**2 * squares).abs() > _OFF_LEVEL) == 0
    total = weights.sum(-1, keepdim=True)
    discrete = total - mass(apart) > (_TIED_SHARE * total).clamp_min(_TIED_ROWS)
    return centre, spread, dummy, discrete, squares.sum(1, True), squares.amax(1, True)


def _in_torch(x: Tensor, weights: Tensor, seen: Tensor, seen_weights: Tensor) -> Columns:
    step = max(2 * block_size(x.device) // weights.numel(), _LEAST_COLUMNS)
    blocks = zip(x.mT.split(step, 1), seen.mT.split(step, 1), strict=True)
    parts = [_describe(block, weights, few, seen_weights) for block, few in blocks]
    centre, spread, dummy, discrete, sums, largest = (
        torch.cat(part, 1) for part in zip(*parts, strict=True)
    )
    distance = (sums.sum(1) / x.shape[-1]).sqrt()
    usual = quantile(distance, weights, _USUAL_SHARE).clamp_min(1)[:, None]
    near = largest.amax(1) < (_FAR * usual) ** 2
    return Columns(centre, spread, dummy, discrete, distance, near, usual)


def _compiled(x: Tensor, weights: Tensor, seen: Tensor, seen_weights: Tensor) -> Columns:
    settings = {
        "mad_to_sd": MAD_TO_SD,
        "far": _FAR,
        "usual_share": _USUAL_SHARE,
        "tied_share": _TIED_SHARE,
        "tied_rows": _TIED_ROWS,
        "off_level": _OFF_LEVEL,
    }
    centre, spread, dummy, discrete, distance, near, usual = native.run(
        "describe_columns", x, weights, None if seen is x else seen, seen_weights, settings
    )
    centre, spread, usual = centre[..., None], spread[..., None], usual[:, None]
    return Columns(centre, spread, dummy, discrete, distance, near, usual)
