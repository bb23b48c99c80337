"""One problem of a batch, as a fit of its own."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from .fit import Fit

_BY_ROW = (
    "outliers",
    "poison",
    "scores",
    "weights",
    "suggested_labels",
    "_given",
    "_checked",
    "_offset",
)


def _plain(batch: Fit, place: int, rows: int) -> Fit:
    return member(batch.plain, place, rows)


def member(batch: Fit, place: int, rows: int) -> Fit:
    """The problem at ``place`` in a batch of fits with one output, with its first ``rows``."""
    parts: dict[str, Any] = {
        name: (value[place, :rows] if name in _BY_ROW else value[place]).clone()
        for name, value in vars(batch).items()
        if isinstance(value, Tensor)
    }
    if callable(batch._errors):
        parts["_errors"] = batch._standard_errors()[place].clone()
    if batch._plain is not None:
        parts["_plain"] = partial(_plain, batch, place, rows)
    if batch._features is not None and isinstance(x := batch._features.x, Tensor):
        parts["_features"] = batch._features._replace(x=x[place : place + 1, :rows])
    return replace(batch, **parts, _memory=None)
