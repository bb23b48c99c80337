"""A table's groups, and batches of those of similar size."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._input.text import is_missing
from .frames import Table

_RATIO = 1.25  # of the largest group in a batch to the smallest, which bounds the padding


def comparable(value: Any) -> Any:
    """A part of a key, with one value for all that is missing."""
    return None if is_missing(value) and not isinstance(value, int) else value


class Groups(NamedTuple):
    """Each row's group as a number, and each group's key as narwhals' series, by column."""

    codes: Tensor
    keys: dict[Any, Any]


def groups_of(table: Table, by: list[Any]) -> Groups:
    """In sorted order. Rows with a missing key are a group too."""
    for name in by:
        table.require(name, "by")
    if not by or not len(table):
        return Groups(torch.zeros(len(table), dtype=torch.long, device="cpu"), {})
    codes = (
        table.to_pandas(by).groupby(by, dropna=False, observed=True).ngroup().to_numpy(copy=True)
    )
    one_of_each = np.empty(codes.max() + 1, np.int64)
    one_of_each[codes] = np.arange(len(codes))
    keys = {name: table.series(name)[one_of_each] for name in by}
    return Groups(torch.from_numpy(codes), keys)


def listed(keys: dict[Any, list[Any]]) -> list[tuple[Any, ...]]:
    """One tuple for each group. Without ``by`` the whole table has the empty key."""
    return [*zip(*(map(comparable, column) for column in keys.values()), strict=True)] or [()]


class Batch(NamedTuple):
    """The ``(B,)`` groups, and the ``(B, n)`` positions of their rows, padded with -1."""

    groups: Tensor
    rows: Tensor


def batches_of(codes: Tensor) -> Iterator[Batch]:
    sizes, order = codes.bincount(), codes.argsort(stable=True)
    starts = sizes.cumsum(0) - sizes
    classes = (sizes.double().log() / np.log(_RATIO)).floor()
    for size_class in classes.unique():
        groups = (classes == size_class).nonzero()[:, 0]
        places = torch.arange(int(sizes[groups].max()), device="cpu")
        rows = order[(starts[groups, None] + places).clamp_max(len(order) - 1)]
        yield Batch(groups, rows.masked_fill(places >= sizes[groups, None], -1))
