"""From what users bring (arrays, frames, lists) to tensors, without changing it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor


def column_names(value: Any) -> list[str] | None:
    return [str(name) for name in value.columns] if hasattr(value, "columns") else None


def _from_pandas(name: str, value: Any) -> np.ndarray:
    dtypes = value.dtypes.items() if hasattr(value, "columns") else [(value.name, value.dtype)]
    text = [str(column) for column, dtype in dtypes if dtype.kind not in "biuf"]
    array: np.ndarray = value.to_numpy()
    if array.dtype.kind in "biuf":
        return array
    if text:
        raise TypeError(
            f"{name} has columns that are not numbers: {text}; drop or encode them, "
            "for example with pandas.get_dummies"
        )
    array = value.to_numpy(dtype=np.float64, na_value=np.nan)
    return array


def _from_array(name: str, value: Any) -> Tensor:
    if hasattr(value, "to_numpy") and hasattr(value, "dtypes") and hasattr(value, "index"):
        value = _from_pandas(name, value)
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
    if array.dtype.kind not in "biuf":
        found = type(value).__name__ if array.ndim == 0 else f"values of type {array.dtype}"
        raise TypeError(
            f"{name} must be a dense array of real numbers, not {found}; "
            "encode text as numbers, and call toarray() on a sparse matrix"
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
        if device is not None and device.type == "mps" and tensor.dtype == torch.float64:
            tensor = tensor.float()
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


def result_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """float64 if any input is, and otherwise float32, which half precision is raised to."""
    if not any(dtype.is_floating_point for dtype in dtypes):
        dtypes = (torch.get_default_dtype(),)
    return torch.float64 if torch.float64 in dtypes else torch.float32
