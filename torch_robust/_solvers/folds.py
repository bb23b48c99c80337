"""Folds for cross-validation that do not depend on the rows' order.

The rows of a *cell* stay together, as one row with their weight does. A crowded cell is many
separate observations of discrete features, and every fold should see it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numeric import uniform
from .._core.problem import Problem
from .._core.select import argsort
from .least_squares import column_variances

FOLDS = 4
_MOST_COPIES = 4  # in a cell that is not crowded


class Cells(NamedTuple):
    """``(B, n)``: the number of each row's cell, which is under ``n``, and if that is crowded."""

    index: Tensor  # type: ignore[assignment]
    crowded: Tensor


def cell_sums(index: Tensor, values: Tensor) -> Tensor:
    """For each row, the sum of the ``(B, n)`` values over its cell."""
    return torch.zeros_like(values).scatter_add(-1, index, values).gather(-1, index)


def _runs(order: Tensor, new: Tensor) -> Tensor:
    """How many ``new`` runs have begun, from the second row in ``order`` up to each row."""
    counts = torch.nn.functional.pad(new, (1, 0)).cumsum(-1)
    return torch.empty_like(order).scatter(-1, order, counts)


def cells_of(sample: Problem) -> Cells:
    """Cells of equal rows, which are told apart and ranked by a random projection."""
    scales = column_variances(sample, sample.weights).rsqrt().nan_to_num(posinf=0)
    mix = uniform((sample.p,), sample.seed, scales) - 0.5
    keys = sample.rows.forward((mix * scales)[:, None])[:, 0]
    keys = keys.masked_fill(sample.weights == 0, torch.inf)
    order = argsort(keys)
    index = _runs(order, keys.gather(-1, order).diff() > 16 * torch.finfo(keys.dtype).eps)
    return Cells(index, cell_sums(index, sample.weights) > _MOST_COPIES)


def folds_of(cells: Cells, labels: Tensor, weights: Tensor) -> Tensor:
    """``(B, n)``. Each class is dealt out in turn, and a row is scored by fold ``value % FOLDS``.

    A row whose weight stands for many of a crowded cell cannot be dealt out. Its value is
    ``FOLDS`` or more, so that no fit leaves it out.
    """
    cell, crowded = cells
    group = torch.zeros_like(cell).scatter_reduce(-1, cell, labels, "amax").gather(-1, cell)
    keys = torch.where(crowded, labels, group) * cell.shape[-1] + cell
    keys, order = keys.masked_fill(weights == 0, -1).sort(dim=-1, stable=True)
    new = ((keys.diff() != 0) | crowded.gather(-1, order)[:, 1:]) & (keys[:, :-1] >= 0)
    heavy = crowded & (weights > _MOST_COPIES) & (cell_sums(cell, weights) > weights)
    return _runs(order, new) % FOLDS + FOLDS * heavy
