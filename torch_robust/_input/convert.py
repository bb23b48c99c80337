"""From what users bring (arrays, frames, lists) to tensors, without changing it."""

from __future__ import annotations

import itertools
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.numeric import widest
from .options import RobustWarning


def column_names(value: Any) -> list[str] | None:
    return [str(name) for name in value.columns] if hasattr(value, "columns") else None


def _is_pandas(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("to_numpy", "dtypes", "index"))


def row_index(*values: Any) -> Any:
    """The index of the first pandas object, if there is one."""
    return next((value.index for value in values if _is_pandas(value)), None)


def warn_of_frames(x: Any, others: dict[str, Any], stacklevel: int) -> None:
    """Warn where pandas objects say something that reading them as plain numbers would lose."""
    if _is_pandas(x) and hasattr(x, "columns"):
        categories = [str(name) for name, dtype in x.dtypes.items() if _has_numbered_levels(dtype)]
        if categories:
            message = (
                f"x has categorical columns that are used as numbers: {categories}; encode them "
                "with pandas.get_dummies, or convert them with astype(float) if they are amounts"
            )
            warnings.warn(message, RobustWarning, stacklevel=stacklevel)
    indexes = {name: v.index for name, v in ({"x": x} | others).items() if _is_pandas(v)}
    for (first, ours), (name, theirs) in itertools.pairwise(indexes.items()):
        if len(ours) == len(theirs) and not ours.equals(theirs):
            message = (
                f"{first} and {name} have different indexes, and their rows are matched by "
                f"position; pass {name}.loc[{first}.index], or {name}.to_numpy() if the order is "
                "right"
            )
            warnings.warn(message, RobustWarning, stacklevel=stacklevel)


def _has_numbered_levels(dtype: Any) -> bool:
    """Two levels are as good as a dummy column, and levels that are text are refused anyway."""
    levels = getattr(dtype, "categories", None)
    return levels is not None and len(levels) > 2 and levels.dtype.kind in "iuf"


def _seconds(times: np.ndarray) -> np.ndarray:
    """Durations in seconds, and dates in seconds since 1970; NaT becomes NaN."""
    durations = times - np.datetime64(0, "s") if times.dtype.kind == "M" else times
    seconds: np.ndarray = durations / np.timedelta64(1, "s")
    return seconds


def _from_pandas(name: str, value: Any) -> np.ndarray:
    array: np.ndarray = value.to_numpy()
    if array.dtype.kind in "biuf":
        return array
    columns = list(value.items()) if hasattr(value, "columns") else [(value.name, value)]
    kinds = [getattr(part.dtype, "categories", part).dtype.kind for _, part in columns]
    if text := [
        str(c) for (c, _), kind in zip(columns, kinds, strict=True) if kind not in "biufmM"
    ]:
        raise TypeError(
            f"{name} has columns that are not numbers: {text}; drop or encode them, "
            "for example with pandas.get_dummies"
        )
    numbers = [
        _seconds(part.to_numpy(f"{kind}8[us]"))
        if kind in "mM"
        else part.to_numpy(dtype=np.float64, na_value=np.nan)
        for (_, part), kind in zip(columns, kinds, strict=True)
    ]
    return np.stack(numbers, -1).reshape(array.shape)


def _has_polars_times(value: Any) -> bool:
    """Beside other columns, NumPy would get them as numbers in whatever unit they are stored."""
    kinds = value.dtypes if hasattr(value, "get_columns") else ()
    return any(kind.is_temporal() for kind in kinds)


def _from_array(name: str, value: Any) -> Tensor:
    if _is_pandas(value):
        value = _from_pandas(name, value)
    elif _has_polars_times(value):
        columns = [_from_array(name, column).double() for column in value.get_columns()]
        return torch.stack(columns, -1)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    try:
        array = np.asarray(value)
        if (
            array.dtype.kind == "O"
            and array.ndim
            and not any(isinstance(v, str) for v in array.flat)
        ):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "mM":
        array = _seconds(array)
    if array.dtype.kind not in "biuf":
        found = type(value).__name__ if array.ndim == 0 else f"values of type {array.dtype}"
        raise TypeError(
            f"{name} must be a dense array of real numbers, not {found}; "
            "encode text as numbers, and call toarray() on a sparse matrix other than the features"
        )
    if array.dtype.itemsize > 8 or (array.dtype.kind == "u" and array.dtype.itemsize > 1):
        array = array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
    if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings():  # nothing here writes to its input
        warnings.filterwarnings("ignore", message=".*not writable.*")
        return torch.from_numpy(array)


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """``value`` as a real tensor. Arrays move to ``device``; a tensor must be there already."""
    if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
        if len({v.shape for v in value}) > 1:
            raise ValueError(f"{name} is a list of tensors of different shapes; make them equal")
        value = torch.stack(list(value))
    if not isinstance(value, Tensor):
        tensor = _from_array(name, value)
        if device is not None and tensor.dtype == torch.float64:
            tensor = tensor.to(widest(device))
        return tensor if device is None else tensor.to(device)
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(
            f"{name} must be a dense real tensor, not {value.dtype} with layout {value.layout}; "
            "call to_dense(), or split it into real and imaginary columns"
        )
    if device is not None and value.device != device:
        raise ValueError(
            f"{name} is on device {value.device}, but must be on {device}; "
            f"move it with {name}.to('{device}')"
        )
    return value


def device_of(*values: Any) -> torch.device:
    """The device of the first tensor, or the CPU."""
    return next((v.device for v in values if isinstance(v, Tensor)), torch.device("cpu"))


def exact_dtype(value: Tensor) -> torch.dtype:
    """``value``'s dtype, or the widest float for integers that float32 would round: timestamps."""
    if value.dtype in (torch.int32, torch.int64) and value.numel():
        least, most = torch.stack(value.aminmax()).tolist()
        if max(-least, most) > 2**24:
            return widest(value.device)
    return value.dtype


def result_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """float64 if any input is, and otherwise float32, which half precision is raised to."""
    if not any(dtype.is_floating_point for dtype in dtypes):
        dtypes = (torch.get_default_dtype(),)
    return torch.float64 if torch.float64 in dtypes else torch.float32
