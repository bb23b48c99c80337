"""A caller's frame as columns that formulaic can read, and results as frames of the same kind."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def library(name: str) -> Any:
    """One of the optional packages, imported on first use."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        message = f"fit_table needs {name}; run pip install 'torch_robust[tables]'"
        raise ImportError(message) from error


class Table:
    """A pandas or polars frame."""

    def __init__(self, frame: Any) -> None:
        self.frame = library("narwhals").from_native(frame, eager_only=True, pass_through=True)
        if not isinstance(self.frame, library("narwhals").DataFrame):
            raise TypeError(
                f"frame must be a pandas or polars DataFrame, not {type(frame).__name__}; "
                "collect a lazy frame first"
            )
        self.kind: str = self.frame.implementation.value
        self.index = frame.index if self.kind == "pandas" else None
        self.columns = {str(name): name for name in self.frame.columns}  # a formula has text only

    def __len__(self) -> int:
        return len(self.frame)

    def require(self, name: Any, role: str) -> None:
        if not isinstance(name, str | int):
            raise TypeError(f"{role} must be the name of a column, not {type(name).__name__}")
        if str(name) not in self.columns:
            near = difflib.get_close_matches(str(name), self.columns, 1)
            hint = f"did you mean {near[0]!r}?" if near else f"it has {[*self.columns][:20]}"
            raise ValueError(f"{role} names the column {name!r}, which the frame lacks; {hint}")

    def series(self, name: Any) -> Any:
        return self.frame.get_column(self.columns[str(name)])

    def column(self, name: Any) -> Any:
        """As a pandas Series that counts its rows. Categories keep their order."""
        pandas, series = library("pandas"), self.series(name)
        if self.kind == "pandas":
            return series.to_native().reset_index(drop=True)
        if series.dtype == library("narwhals").Enum:
            return pandas.Series(pandas.Categorical(series.to_numpy(), series.dtype.categories))
        return pandas.Series(series.to_numpy())

    def to_pandas(self, names: Iterable[Any]) -> Any:
        columns = {name: self.column(name) for name in names}
        return library("pandas").DataFrame(columns, index=range(len(self)))

    def numbers(self, name: str, role: str) -> np.ndarray:
        """With NaN for what is missing."""
        self.require(name, role)
        try:
            return np.array(self.column(name).to_numpy(np.float64, na_value=np.nan))
        except (TypeError, ValueError):
            raise TypeError(f"{role} names the column {name!r}, which holds no numbers") from None


def native_frame(kind: str, columns: Mapping[Any, Any], index: Any = None) -> Any:
    """A frame of that ``kind`` from arrays, lists and narwhals' series."""
    frame = library("narwhals").from_dict(columns, backend=kind).to_native()
    return frame if index is None else frame.set_axis(index)
