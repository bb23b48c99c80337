"""What lies about each row: its neighbours' votes, and its near copies.

A linear classifier is sure and wrong wherever the boundary bends. The neighbours share such a
row's label, and they do not share a flipped one. But frames of a clip, or augmented views, share
even a wrong label. Such a set of copies is held out together, and is one observation.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numeric import positive, ramp
from ..._core.problem import Problem
from ..._ops.columns import Columns
from ..._ops.neighbours import Settings, find_neighbours
from ..._solvers.folds import Cells, cell_sums, cells_of, folds_of
from .noise import class_sizes, labels_of
from .sketch import standardized

_NEIGHBOURS = Settings(voters=32, tie=1e-4, gap=0.25, near=0.03)
_CLOSED = 0.25  # share by which the copies of a row may differ in number from its set
_MOST_OF_CLASS = 1 / 8  # in one set; a tight class is not one observation
_FEW = 3.0, 6.0  # copies, from which they begin to vote, and vote in full
_SHARED = 0.15  # copies share their label if they disagree this much less than random rows do


class Vicinity(NamedTuple):
    """``(B, k, n)`` shares of the votes, ``(B, n)`` folds, and weights as observations."""

    votes: Tensor
    folds: Tensor
    weights: Tensor


def vicinity_of(sketch: Problem, columns: Columns, k: int) -> Vicinity:
    labels, weights, cells = labels_of(sketch, k), sketch.weights.float(), cells_of(sketch)
    z = standardized(sketch, columns)
    found = find_neighbours(z, labels, weights, cells.index.to(z.dtype), k, _NEIGHBOURS)

    # A set of copies has a gap around it, so all of its rows name the same one as their first.
    first = found.least_key.long()
    size, own_class = cell_sums(first, weights), class_sizes(weights, labels, k).gather(-1, labels)
    closed = (size - found.copies - weights.clamp_max(1)).abs() <= _CLOSED * size
    copied = closed & (found.copies > 0) & (size <= _MOST_OF_CLASS * own_class)
    # Rows that merely have the same discrete features disagree as often as their place makes them.
    disagree = 1 - found.agreeing / positive(found.copies)
    by_chance = 1 - own_class / positive(weights.sum(-1, keepdim=True))
    copied &= ((disagree - _SHARED * by_chance) * weights * copied).sum(-1, keepdim=True) < 0

    # Outside such sets a few copies may still be duplicates, and the other voters are enough.
    votes = found.votes + found.copy_votes * (ramp(found.copies, *_FEW) * ~copied)[:, None]
    cells = Cells(torch.where(copied, first, cells.index), cells.crowded & ~copied)
    return Vicinity(
        votes / positive(votes.sum(1, keepdim=True)),
        folds_of(cells, labels, weights),
        torch.where(copied, weights / size.clamp_min(1), weights),
    )
