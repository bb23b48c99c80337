"""Tags that come as a list for each row, as columns of 0 and 1.

Lists of one length may as well be the rows of a matrix, and one batch or one rank cannot tell. So
each distinct list first gets a number, which is read like a label, and all of them then decide.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._core.shards import Shards
from .coding import Coding
from .convert import as_tensor
from .data import Data, is_loader
from .loaders import in_dataset_order, start_reading
from .options import Options
from .ranks import on_all_ranks
from .targets import ABSURD, MAX_CLASSES, has_weight
from .text import UNLABELLED, Vocabulary, is_missing

_Row = tuple[Any, ...] | frozenset[Any] | None  # the last is a row without a label


def _is_collection(value: Any) -> bool:
    return isinstance(value, list | tuple | set | frozenset) or getattr(value, "ndim", 0) > 0


def _innermost(value: Any) -> tuple[tuple[int, ...], list[Any]]:
    """The shape down to the innermost collections of nested lists, and those in one flat list.

    Both are empty for anything else, such as a flat list or an array of numbers.
    """
    if not isinstance(value, list | tuple | Tensor) and hasattr(value, "dtype"):
        objects = np.asarray(value)  # a column of pandas or polars holds its lists as objects
        listed = objects.dtype.kind == "O" and any(map(_is_collection, objects.flat))
        return (objects.shape, [*objects.flat]) if listed else ((), [])
    shape: tuple[int, ...] = ()
    level = [value]
    while all(isinstance(part, list | tuple) and len(part) == len(level[0]) for part in level):
        items = [item for part in level for item in part]
        if not any(map(_is_collection, items)):
            break
        shape, level = (*shape, len(level[0])), items
    flat = all(getattr(part, "ndim", 1) < 2 for part in level)
    return (shape, level) if shape and flat else ((), [])


def listed_shape(y: Any) -> tuple[int, ...]:
    """The shape in which ``y`` holds lists, such as ``(n,)``; empty if it holds none."""
    return _innermost(y)[0]


def _is_matrix_row(row: Any) -> bool:
    """An array of floats or bools is no list of tags, and keeps its dtype and its gradient."""
    if isinstance(row, Tensor):
        return row.is_floating_point() or row.dtype == torch.bool
    return isinstance(row, np.ndarray) and row.dtype.kind in "fb"


def _runs_over_rows(shape: tuple[int, ...], x: Any) -> bool:
    """Whether targets of this shape are ``(..., n, k)``, and not a batch of ``(..., n)``."""
    features = tuple((x if hasattr(x, "shape") else as_tensor("x", x)).shape)
    n = features[-2] if len(features) > 1 else None
    return shape[-2] == n and (shape[-1] != n or len(shape) >= len(features))


def _as_row(row: Any) -> _Row:
    items = row.tolist() if hasattr(row, "tolist") else row
    if _is_collection(items) and not any(map(_is_collection, items)):
        plain = (item.item() if hasattr(item, "item") else item for item in items)
        words = (item.decode() if isinstance(item, bytes) else item for item in plain)
        return frozenset(words) if isinstance(row, set | frozenset) else tuple(words)
    if is_missing(row):
        return None
    raise ValueError(
        f"y has a list for some rows, but {row!r} for another; give each row one flat list of "
        "tags, which may be empty, or None if its tags are not known"
    )


def _is_tag(item: Any) -> bool:
    if isinstance(item, str):
        return item != ""
    return isinstance(item, Real) and 0 <= float(item) < ABSURD and float(item).is_integer()


class _Survey(NamedTuple):
    """What some lists hold. A set, or a row without a label, has the length ``None``."""

    lengths: set[int | None]
    tags: set[Any]
    others: list[Any]  # an example of what cannot be a tag, if there is any
    repeats: bool

    @property
    def uneven(self) -> bool:
        return len(self.lengths) > 1 or not self.lengths.isdisjoint({None, 0})

    @property
    def is_of_tags(self) -> bool:
        """A matrix of labels has two values at most, and a list of tags names none twice."""
        return self.uneven or (len(self.tags) > 2 and not self.others and not self.repeats)


def _survey(rows: Sequence[_Row], shards: Shards) -> _Survey:
    """Of the rows of all ranks."""
    items = {item for row in rows for item in row or ()}
    tags = set(filter(_is_tag, items))
    mine = _Survey(
        {len(row) if isinstance(row, tuple) else None for row in rows},
        tags,
        [*items - tags][:1],
        any(len(set(row)) < len(row) for row in rows if row),
    )
    lengths, found, others, repeats = zip(*shards.share(mine), strict=True)
    examples = [item for theirs in others for item in theirs]
    return _Survey(set().union(*lengths), set().union(*found), examples[:1], any(repeats))


class RowLists:
    """Numbers the rows' lists in the order in which they first appear, over any batches."""

    def __init__(self) -> None:
        self._numbers: dict[_Row, int] = {}

    @property
    def rows(self) -> list[_Row]:
        return [*self._numbers]

    def number(self, row: Any) -> int:
        return self._numbers.setdefault(_as_row(row), len(self._numbers))

    def encode(self, x: Any, y: Any) -> Any:
        """A number for each list, if ``y`` has one for each row; otherwise ``y`` itself.

        The features ``x`` tell rows from problems, and may be ``None`` for a single problem.
        """
        shape, rows = _innermost(y)
        if not rows:
            return y
        ordered = all(_is_collection(row) and not isinstance(row, set | frozenset) for row in rows)
        if ordered and len({len(row) for row in rows}) == 1 and len(rows[0]):
            as_given = x is not None and not _runs_over_rows((*shape, len(rows[0])), x)
            if as_given or (isinstance(y, list | tuple) and _is_matrix_row(rows[0])):
                return y
        try:
            numbers = np.reshape([self.number(row) for row in rows], shape)
        except TypeError as error:
            raise TypeError(f"y has lists of neither numbers nor text ({error})") from None
        return type(y)(numbers, index=y.index) if hasattr(y, "iloc") else numbers

    def encode_call(self, x: Any, y: Any) -> tuple[Any, Any]:
        """:meth:`encode` for the arguments of ``fit``, of which ``x`` may be a loader."""
        if y is None and is_loader(x) and not isinstance(x, Iterator):
            return _Encoded(in_dataset_order(x) if isinstance(x, DataLoader) else x, self), None
        return x, self.encode(x, y)

    def decode(self, numbers: Tensor | np.ndarray) -> list[_Row]:
        """The lists that ``(n,)`` numbers stand for."""
        rows = self.rows
        return [None if is_missing(n) else rows[int(n)] for n in numbers.tolist()]

    def need_tags(self, shards: Shards, values: int | None = None) -> bool:
        """Whether the lists of all ranks are tags, and can be neither one class for each row nor
        the ``values`` of a regression with that many outputs."""
        survey = _survey(self.rows, shards)
        return survey.uneven or (survey.is_of_tags and survey.lengths.isdisjoint({1, values}))


@dataclass(frozen=True)
class _Encoded:
    """A loader whose lists of tags come as their numbers."""

    loader: Any
    lists: RowLists

    def __iter__(self) -> Iterator[Any]:
        for batch in start_reading(self.loader):
            paired = isinstance(batch, list | tuple) and len(batch) == 2
            yield (batch[0], self.lists.encode(*batch)) if paired else batch


def _looked_up(data: Data, table: Tensor, names: list[str] | None) -> Data:
    """The data with each row's number replaced by that row of the ``(lists, k)`` table.

    A batch without any label had no lists to number, and its rows are NaN.
    """
    table = torch.cat([table, table.new_full((1, table.shape[1]), UNLABELLED)])
    y = table[data.y[:, 0].nan_to_num(-1).long()].mT
    return replace(data, y=y, classes=names, layout=replace(data.layout, outputs=True))


def _check_tags(survey: _Survey) -> None:
    if survey.others:
        raise ValueError(
            f"y lists the tag {survey.others[0]!r}; tags are names, or whole numbers from 0. "
            "Give a row without tags an empty list, and one whose tags are not known None"
        )
    if not survey.tags:
        raise ValueError("y has no tag in any row; add rows that have some")
    if len({isinstance(tag, str) for tag in survey.tags}) > 1:
        raise TypeError("y mixes names and numbers as tags; use one kind")
    if survey.repeats and survey.tags <= {0, 1}:
        raise ValueError(
            "y has rows of 0 and 1 that differ in length; give every row one entry for each tag, "
            f"with {UNLABELLED} where it is not known, or list the numbers of its tags once each"
        )


def _as_tags(data: Data, rows: list[_Row], tags: set[Any], options: Options) -> tuple[Data, Coding]:
    if not rows and not bool(data.y.isnan().all()):
        raise ValueError("y has lists of tags on some ranks only; make it the same on all")
    ordered = sorted(tags)
    names = ordered if isinstance(ordered[0], str) else None
    number = {tag: index if names else int(tag) for index, tag in enumerate(ordered)}
    needed, limit = number[ordered[-1]] + 1, options.classes or MAX_CLASSES
    if needed > limit:
        found = f"{needed} distinct tags" if names else f"the tag {needed - 1}"
        raise ValueError(
            f"y has {found}, but this fit has room for {limit}, counted from 0; merge or renumber "
            "the tags" + ", or raise num_classes or the head's out_features" * bool(options.classes)
        )
    coding = Coding.of(options.classes or needed, [*number.values()], options.bias)
    column = {tag: index for index, tag in enumerate(ordered)}
    table = np.zeros((len(rows), len(coding.fitted)), np.int8)
    for entries, row in zip(table, rows, strict=True):
        if row is None:
            entries[:] = UNLABELLED
        else:
            entries[[column[tag] for tag in row]] = 1
    return _looked_up(data, as_tensor("y", table, data.y.device), names), coding


def read_lists(
    data: Data, lists: RowLists, options: Options, shards: Shards
) -> tuple[Data, Coding | None]:
    """The data with columns in the place of the lists' numbers, and a coding if they are tags."""
    rows = lists.rows
    survey = _survey(rows, shards)
    two_class = options.loss != "cross_entropy" and data.var_weight is None
    if survey.uneven and not two_class:
        raise ValueError(
            "y has sets, or lists that differ in length, so it lists each row's tags; use "
            "loss='logistic' or 'hinge' without var_weight, or give one label for each row"
        )
    tags = two_class and survey.is_of_tags
    if tags and not survey.uneven:  # a matrix of labels may hold anything in rows of weight 0
        kept = lists.decode(data.y[:, 0][has_weight(data)]) if rows else []
        tags = _survey([*{*kept}], shards).is_of_tags

    def convert() -> tuple[Data, Coding | None]:
        if tags:
            _check_tags(survey)
            return _as_tags(data, rows, survey.tags, options)
        if not rows:
            return data, None
        vocabulary = Vocabulary()
        table = vocabulary.encode("y", rows, data.y.device)
        return _looked_up(data, table, vocabulary.names), None

    return on_all_ranks(shards, convert) if survey.lengths else (data, None)
