"""The targets with a person's answers written in, beside the targets as they were given.

Both must be read alike, since the answers may name a class that no given label does. So the mended
targets are read as further rows of ``y``, and split off again afterwards.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.numeric import widest
from .._core.select import quantile
from .._core.shards import Shards
from .answers import answers_in
from .coding import Coding
from .convert import as_tensor
from .data import Data
from .labels import read_labels, sums_to_one
from .options import CLASSIFYING, Options, RobustWarning
from .ranks import on_all_ranks
from .tag_lists import RowLists, read_lists
from .targets import ABSURD, MAX_CLASSES, as_floats
from .text import UNLABELLED, is_missing

_FILLERS = str(UNLABELLED), "nan", "None"  # as an array of text holds them


def _refused(answer: Any, reason: str) -> ValueError:
    shown = set(answer) if isinstance(answer, frozenset) else answer
    return ValueError(f"checked holds the answer {shown!r}, but {reason}")


def _as_tags(answer: Any, names: list[str] | None, count: int) -> frozenset[Any]:
    """An answer as a set of tags. A row of a matrix shows in floats, or in a repeated 0 or 1."""
    if not isinstance(answer, list):
        return answer if isinstance(answer, frozenset) else frozenset([answer])
    repeats = len({*answer}) < len(answer) and {*answer} <= {0, 1}
    if not (repeats or any(isinstance(entry, float | bool) for entry in answer)):
        return frozenset(answer)
    if len(answer) < count or not {*answer} <= {0, 1}:
        raise _refused(answer, f"y lists tags; list them here too, or give {count} of 0 and 1")
    tags = names or range(len(answer))
    return frozenset(tag for tag, entry in zip(tags, answer, strict=False) if entry)


def _as_index(answer: Any, names: list[str]) -> int:
    """A word's place in ``names``, to which a new one is added."""
    answer = answer[0] if isinstance(answer, list) and len(answer) == 1 else answer
    if not isinstance(answer, str):
        raise _refused(answer, "the labels in y are text; give each answer as its label")
    if answer not in names:
        names.append(answer)
    return names.index(answer)


def _as_cells(answer: Any, columns: int, options: Options) -> list[float]:
    """An answer as a row of ``columns`` numbers, with NaN for any that it leaves open."""
    cells = answer if isinstance(answer, list | frozenset) else [answer]
    if not all(isinstance(cell, Real) or is_missing(cell) for cell in cells):
        raise _refused(answer, "y holds numbers; give the answers as numbers too")
    classes = options.loss in CLASSIFYING
    if isinstance(cells, list) and len(cells) == columns:
        is_value = columns == 1 and not classes
        numbers = [math.nan if is_missing(cell) and not is_value else float(cell) for cell in cells]
        if any(abs(n) >= (ABSURD if classes else math.inf) for n in numbers):
            raise _refused(answer, "a true target must be finite")
        if options.power == 2 and numbers[0] <= 0:
            raise _refused(answer, "a gamma target is above 0")
        if options.power and numbers[0] < 0:
            raise _refused(answer, "a count is at least 0, and so is an amount")
        return numbers
    if classes and columns == 1 and isinstance(cells, list) and len(cells) == 2:
        if not bool(sums_to_one(torch.tensor([cells], dtype=torch.float32, device="cpu").T)):
            raise _refused(answer, "two classes' probabilities must sum to 1")
        return _as_cells(cells[1], 1, options)  # the probability of the second class
    one_class = options.loss == "cross_entropy"
    if (
        classes
        and columns > 1
        and {*cells} <= {*range(columns)}
        and len(cells) in ([1] if one_class else range(columns + 1))
    ):
        return [float(column in cells) for column in range(columns)]
    raise _refused(answer, f"y has {columns} columns; give a number for each")


def _one_hot(data: Data, columns: int) -> Data:
    """Class indices as rows of probabilities, to go with answers that are such rows."""
    y = as_floats(data.y)
    ones = (y == torch.arange(columns, device=y.device)[:, None]).to(y.dtype)
    return replace(data, y=torch.where((y.abs() < ABSURD) & (y != UNLABELLED), ones, y))


def _widened(data: Data, answers: dict[int, Any], options: Options) -> Data:
    """A matrix of classes or tags, with empty columns for those that only the answers name."""
    one_class = options.loss == "cross_entropy"
    named = [a if isinstance(a, frozenset) else [a] * one_class for a in answers.values()]
    numbers = [n for some in named for n in some if isinstance(n, int | float) and n < MAX_CLASSES]
    y = as_floats(data.y)
    if (more := int(max(numbers, default=0)) + 1 - y.shape[1]) <= 0:
        return data
    empty = y[:, :1].masked_fill(~(y == UNLABELLED).all(1, keepdim=True), 0)
    return replace(data, y=torch.cat([y, empty.expand(-1, more, -1)], 1))


def _doubled(data: Data, answers: dict[int, Any], options: Options) -> Data:
    """The data with its mended targets as further rows, and with ``checked``."""
    if data.classes is not None:
        names, fillers = [*data.classes], [word for word in _FILLERS if word not in data.classes]
        answers = {
            row: _as_index(word, names) for row, word in answers.items() if word not in fillers
        }
        data = replace(data, classes=names)
    lengths = [len(answer) for answer in answers.values() if isinstance(answer, list)]
    if options.loss == "cross_entropy" and data.y.shape[1] == 1 < max(lengths, default=1):
        data = _one_hot(data, max(lengths))
    if options.fits_labels(data.var_weight is not None) and data.y.shape[1] > 1:
        data = _widened(data, answers, options)
    size, columns, n = data.y.shape
    table = np.full((size * n, columns), np.nan)
    for row, answer in answers.items():
        table[row] = _as_cells(answer, columns, options)
    y = data.y
    y = y.to(
        torch.promote_types(y.dtype, torch.float32) if y.is_floating_point() else widest(y.device)
    )
    true = as_tensor("checked", table.reshape(size, n, columns), y.device).mT.to(y.dtype)
    if options.fits_labels(data.var_weight is not None):  # results give -1 and 1 as 0 and 1
        signs = (y == -1).any(-1, keepdim=True) & ~(y == 0).any(-1, keepdim=True)
        true = true.masked_fill(signs & (true == 0), -1)
    checked = ~true.isnan()
    # An answer that differs from its target only by the rounding of one of them is that target.
    coarse = data.y.dtype if data.y.dtype in (torch.float16, torch.bfloat16) else torch.float32
    same = (true == y.to(coarse)) | (true.to(coarse) == y)
    mended = torch.where(checked & ~same, true, y)

    def twice(values: Tensor | None) -> Tensor | None:
        return None if values is None else values.repeat(1, 2)

    doubled = {"weights": twice(data.weights), "var_weight": twice(data.var_weight)}
    return replace(data, y=torch.cat([y, mended], -1), checked=checked, **doubled)  # type: ignore[arg-type]


def _split(data: Data) -> Data:
    """The first half of the rows, with the second as its ``mended``."""
    assert data.checked is not None
    names, n = ("y", "weights", "var_weight", "soft", "unlabelled"), data.x.shape[1]
    fields = {name: values for name in names if (values := getattr(data, name)) is not None}
    given, mended = (
        replace(data, checked=None, **{k: v[..., rows].contiguous() for k, v in fields.items()})
        for rows in (slice(n), slice(n, None))
    )
    checked = data.checked
    if checked.shape != given.y.shape:  # columns have become one class, or a list has become tags
        checked = checked.any(1, keepdim=True).expand(given.y.shape)
    return replace(given, mended=mended, checked=checked)


def _warn_of_filler(data: Data, shards: Shards) -> None:
    """An array of bools or bytes turns -100 into a target like any other."""
    assert data.mended is not None
    wrong, true = data.wrong, data.mended.y[:, 0].float()
    alike = wrong & (true == quantile(true, wrong.float(), 0.5, shards)[:, None])
    marks = torch.stack([wrong | True, wrong, alike])
    rows, corrected, same = shards.add(marks.sum((1, 2))).tolist()
    if same == corrected > rows / 4:
        warnings.warn(
            f"every row counts as checked, and {same} were corrected to one and the same target. "
            f"If that is meant as a filler, the dtype of checked cannot hold {UNLABELLED}; pass a "
            "signed or an object array, or a mapping from row to target",
            RobustWarning,
            stacklevel=5,
        )


def read_with_checks(
    data: Data, checked: Any, lists: RowLists, options: Options, shards: Shards
) -> tuple[Data, Coding]:
    """:func:`read_labels`, but with ``Data.mended`` if any rank has checked a row."""
    shape, labels = (*data.layout.batch, data.x.shape[1]), options.loss in CLASSIFYING
    answers = on_all_ranks(
        shards, lambda: {} if checked is None else answers_in(checked, shape, labels)
    )
    if not any(shards.share(bool(answers))):
        return read_labels(data, lists, options, shards)
    read_labels(data, lists, options, shards)  # so that a fault in y is not blamed on the answers
    listed, tags = read_lists(data, lists, options, shards) if labels else (data, None)
    if tags is None:
        data, lists = listed, RowLists()

    def doubled() -> Data:
        if tags is None:
            return _doubled(data, answers, options)
        sets = {
            row: _as_tags(answer, listed.classes, tags.count) for row, answer in answers.items()
        }
        return _doubled(data, {row: lists.number(one) for row, one in sets.items()}, options)

    both = on_all_ranks(shards, doubled)
    try:
        both, coding = read_labels(both, lists, options, shards)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"checked has an answer that is no label: as part of y, {error}"
        ) from None
    both = _split(both)
    if all(shards.share(len(answers) == math.prod(shape))):
        _warn_of_filler(both, shards)
    return both, coding
