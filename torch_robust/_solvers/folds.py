"""Folds for cross-validation that do not depend on the rows' order.

A few rows with the same features are copies, and stay together, as one row with their weight does.
Many are separate observations of one cell of discrete features, and every fold should see them.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numeric import uniform
from .._core.problem import Problem
from .least_squares import column_variances

FOLDS = 4
_MOST_COPIES = 4


class Cells(NamedTuple):
    """``(B, n)``: each row's rank among the distinct rows, and whether many rows share that."""

    index: Tensor  # type: ignore[assignment]
    crowded: Tensor


def cells_of(sample: Problem) -> Cells:
    """Rows are told apart, and ranked, by a random projection."""
    scales = column_variances(sample, sample.weights).rsqrt().nan_to_num(posinf=0)
    mix = uniform((sample.p,), sample.seed, scales) - 0.5
    keys = sample.rows.forward((mix * scales)[:, None])[:, 0]
    keys, order = keys.masked_fill_(sample.weights == 0, torch.inf).sort(dim=-1)
    new = keys.diff() > 16 * torch.finfo(keys.dtype).eps
    ranks = torch.nn.functional.pad(new, (1, 0)).cumsum(-1)
    index = torch.empty_like(order).scatter_(-1, order, ranks)
    mass = torch.zeros_like(keys).scatter_add_(-1, index, sample.weights).gather(-1, index)
    return Cells(index, (mass > _MOST_COPIES) & (mass > sample.weights))


def folds_of(sample: Problem, labels: Tensor) -> Tensor:
    """``(B, n)``. Each class is dealt out in turn, and a row is scored by fold ``value % FOLDS``.

    A row whose weight stands for many of a crowded cell cannot be dealt out. Its value is
    ``FOLDS`` or more, so that no fit leaves it out.
    """
    cell, crowded = cells_of(sample)
    n = cell.shape[-1]
    group = torch.zeros_like(cell).scatter_reduce_(-1, cell, labels, "amax").gather(-1, cell)
    group = torch.where(crowded, labels, group)
    keys, order = (group * n + cell).masked_fill_(sample.weights == 0, -1).sort(dim=-1)
    new = ((keys.diff() != 0) | crowded.gather(-1, order)[:, 1:]) & (keys[:, :-1] >= 0)
    turns = torch.nn.functional.pad(new, (1, 0)).cumsum(-1)
    folds = torch.empty_like(order).scatter_(-1, order, turns % FOLDS)
    return folds + FOLDS * (crowded & (sample.weights > _MOST_COPIES))
