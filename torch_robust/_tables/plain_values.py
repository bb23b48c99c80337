"""Levels, keys and a formula's constants as values that load with ``weights_only=True``."""

from __future__ import annotations

import datetime
import decimal
from collections.abc import Callable
from typing import Any

import numpy as np

from .frames import library


def packed(value: Any) -> Any:
    """A number, a string or ``None`` as it is, and anything else as ``(kind, *contents)``."""
    pandas = library("pandas")
    if value is None or value is pandas.NA or value is pandas.NaT:
        return None
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if type(value) in (bool, int, float, str):
        return value
    if isinstance(value, dict):
        return "dict", *([packed(key), packed(item)] for key, item in value.items())
    if isinstance(value, np.ndarray):
        return "array", packed(value.tolist())
    if isinstance(value, list | tuple | pandas.Index):
        return "list", *map(packed, value)
    if isinstance(value, pandas.Interval):
        return "interval", packed(value.left), packed(value.right), value.closed
    if isinstance(value, pandas.Period):
        return "period", str(value), value.freqstr
    if isinstance(value, datetime.datetime):
        return "moment", value.isoformat(), value.tzinfo and str(value.tzinfo)
    if isinstance(value, datetime.timedelta):
        return "duration", pandas.Timedelta(value).value
    if isinstance(value, datetime.date | datetime.time | decimal.Decimal):
        return type(value).__name__, str(value)
    raise TypeError(f"{value!r} cannot be stored; make such levels and keys text or numbers")


def unpacked(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return value
    (kind, *contents), pandas = value, library("pandas")
    if kind == "dict":
        return {unpacked(key): unpacked(item) for key, item in contents}
    makers: dict[str, Callable[..., Any]] = {
        "array": np.array,
        "list": lambda *items: list(items),
        "interval": pandas.Interval,
        "period": pandas.Period,
        "moment": lambda text, zone: pandas.Timestamp(text, tz=zone),
        "duration": pandas.Timedelta,
        "date": datetime.date.fromisoformat,
        "time": datetime.time.fromisoformat,
        "Decimal": decimal.Decimal,
    }
    return makers[kind](*map(unpacked, contents))
