"""The argument ``checked``, in any of its forms, as the checked rows and their answers."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.batch import layout_of
from .convert import as_tensor
from .text import UNLABELLED, is_missing

_FILLERS = f"{UNLABELLED}, None or NaN"


class Answers(dict[Any, Any]):
    """A mapping from row to true target, which knows the data that it was made for.

    Attributes:
        rows: how many rows that data has.
        given: the targets that some of them came with.
    """

    def __init__(self, answers: Any = (), rows: int = 0, given: Any = ()) -> None:
        super().__init__(answers)
        self.rows, self.given = rows, dict(given)


def plain(value: Any) -> Any:
    """A tensor, an array or a column as Python's own lists and numbers."""
    value = value.to_numpy() if hasattr(value, "columns") else value
    for name in ("tolist", "to_list"):
        if hasattr(value, name):
            return getattr(value, name)()
    if isinstance(value, list | tuple | set | frozenset):
        return (
            frozenset(map(plain, value))
            if isinstance(value, set | frozenset)
            else [*map(plain, value)]
        )
    return value.decode() if isinstance(value, bytes) else value


def _is_blank(answer: Any) -> bool:
    if isinstance(answer, list):
        return bool(answer) and all(map(_is_blank, answer))
    return is_missing(answer) or (isinstance(answer, str) and not answer)


def _position(key: Any, shape: tuple[int, ...]) -> int:
    key = plain(key)
    try:
        index = tuple(map(operator.index, key if isinstance(key, list) else [key]))
        return int(np.ravel_multi_index(index, shape))
    except (TypeError, ValueError):
        wanted = f"from 0 to {shape[0] - 1}" if len(shape) == 1 else f"tuples within {shape}"
        raise ValueError(
            f"checked has the key {key!r}, which is not a row; its keys are positions, {wanted}"
        ) from None


def _of_mapping(checked: Mapping[Any, Any], shape: tuple[int, ...], labels: bool) -> dict[int, Any]:
    """A mapping needs no filler, so among values its -100 is a value like any other."""
    if isinstance(checked, Answers) and shape != (checked.rows,):
        raise ValueError(
            f"checked holds answers for other data, of {checked.rows} rows, and this has "
            f"{' by '.join(map(str, shape))}; pass the data that the page was written for"
        )
    answers = {_position(key, shape): plain(answer) for key, answer in checked.items()}
    return {
        row: answer
        for row, answer in answers.items()
        if not _is_blank(answer) or (not labels and answer in (UNLABELLED, [UNLABELLED]))
    }


def _wrong_shape(found: Any, shape: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"checked has {found}, but the rows have shape {shape}; give one entry for each row, with "
        f"{_FILLERS} where nobody has looked, or a mapping from row to target"
    )


def _of_array(array: np.ndarray, shape: tuple[int, ...]) -> dict[int, Any]:
    try:
        several = layout_of((*shape, 1), array.shape).outputs
        table = array if several else array[..., None]
        table = np.broadcast_to(table, (*shape, table.shape[-1]))
    except ValueError:
        raise _wrong_shape(f"shape {array.shape}", shape) from None
    table = table.reshape(math.prod(shape), table.shape[-1]).astype(np.float64)
    table[table == UNLABELLED] = np.nan
    rows = np.flatnonzero(~np.isnan(table).all(1))
    answers = table[rows] if several else table[rows, 0]
    return dict(zip(rows.tolist(), answers.tolist(), strict=True))


def _flattened(nested: Any, shape: tuple[int, ...], depth: int = 0) -> list[Any]:
    if not isinstance(nested, list) or len(nested) != shape[depth]:
        found = f"{len(nested)} entries" if isinstance(nested, list) else f"the value {nested!r}"
        raise _wrong_shape(found, shape)
    if depth == len(shape) - 1:
        return nested
    return [row for part in nested for row in _flattened(part, shape, depth + 1)]


def answers_in(checked: Any, shape: tuple[int, ...], labels: bool) -> dict[int, Any]:
    """Each checked row's answer, by its position in the flattened ``shape``.

    An answer is a number, a word, or a list or frozenset of those.
    """
    if isinstance(checked, Mapping):
        return _of_mapping(checked, shape, labels)
    if getattr(getattr(checked, "dtype", None), "kind", None) in ("m", "M"):
        checked = as_tensor("checked", checked)  # in seconds, as the targets are
    if isinstance(checked, Tensor):
        checked = checked.detach().cpu()
        checked = (checked.to(torch.float64) if checked.is_floating_point() else checked).numpy()
    elif hasattr(checked, "to_numpy"):
        checked = checked.to_numpy()
    if type(checked) in (np.ndarray, np.memmap) and checked.dtype.kind in "biuf":
        return _of_array(checked, shape)
    rows = _flattened(checked.tolist() if hasattr(checked, "tolist") else plain(checked), shape)
    answers = ((row, plain(answer)) for row, answer in enumerate(rows))
    return {row: answer for row, answer in answers if not _is_blank(answer)}
