"""Series as users give them, checked and standardised."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import loop
from .._core.batch import Layout
from .._core.lags import carry_forward, points_needed
from .._core.numeric import widest
from .._core.select import quantile
from .._input.convert import as_tensor, exact_dtype, result_dtype
from .._judges.scale import cutoff
from .._ops.series.inputs import Series

_ABSURD = 1e12  # typical deviations; beside the square of such a value the others round to nothing
_SPREAD_LEVEL = 2 / 3  # of the deviations; half may be only rounding error about an idle value
_FEWEST_DEPARTURES = 4  # points off a constant; fewer are too few to be the series' own noise


class Source(NamedTuple):
    """The ``(B, n)`` values as given, and what turns standardised results back into their form."""

    raw: Tensor
    centre: Tensor
    spread: Tensor
    broken: Tensor  # (B, n) bool: infinite or absurd
    hopeless: Tensor  # (B,) bool: too few usable points
    layout: Layout
    dtype: torch.dtype


def _from_frame(frame: Any) -> Tensor:
    """A DataFrame's series are its columns."""
    for name, kind in zip(frame.columns, getattr(frame, "dtypes", ()), strict=False):
        if str(kind).lower().startswith(("date", "timestamp", "period")):
            raise ValueError(
                f"series has dates in its column {name!r}; make them the index of a pandas frame "
                f"with set_index({name!r}), or sort by them and drop them"
            )
    return as_tensor("series", frame).mT


def convert(series: Any, order: int | None) -> Tensor:
    given = _from_frame(series) if hasattr(series, "columns") else as_tensor("series", series)
    needed = points_needed(order or 1)
    if 0 in given.shape[:-1]:
        raise ValueError(
            f"series has shape {tuple(given.shape)}, a batch of none; give at least one"
        )
    if given.ndim == 0 or given.shape[-1] < needed:
        raise ValueError(
            f"series has shape {tuple(given.shape)}, too short for order={order or 'auto'}: it "
            f"needs at least {needed} points along its last dimension, which is time; give more, "
            "transpose it, or lower order"
        )
    return given.detach()


def standardize(given: Tensor, order: int | None) -> tuple[Series, Source]:
    layout, dtype = Layout(tuple(given.shape[:-1])), result_dtype(exact_dtype(given))
    raw = layout.flatten(given, 1).to(widest(given.device))
    values = raw.nan_to_num(0, 0, 0)
    finite = values == raw
    centre = quantile(values, finite.to(raw), 0.5)[:, None]
    values = torch.where(finite, values - centre, 0)
    sizes, off_centre = values.abs(), values != 0
    spread = quantile(sizes, off_centre.to(raw), _SPREAD_LEVEL)[:, None]
    constant = off_centre.sum(-1, True) < _FEWEST_DEPARTURES
    spread = torch.where(constant, torch.where(centre != 0, centre.abs(), 1), spread)
    values, seen = values / spread, finite & (sizes < _ABSURD * spread)

    usable, needed = seen.sum(-1), points_needed(order or 1)
    hopeless = usable < needed
    if not layout.batch and bool(hopeless):
        raise ValueError(
            f"series has {int(usable)} usable points, too few for order={order or 'auto'!r}: it "
            f"needs {needed}; give more, or lower order"
        )
    source = Source(raw, centre, spread, ~seen & ~raw.isnan(), hopeless, layout, dtype)

    if not bool(seen.all()):
        values[:, :1] = values.gather(-1, loop.first(seen, 1))
        values = carry_forward(values, seen).masked_fill(hopeless[:, None], 0)
        seen = seen | hopeless[:, None]
    moved = pad(values[:, 1:] != values[:, :-1], (1, 0), value=True)
    untied = seen & ((off_centre & moved) | constant | hopeless[:, None])
    precision = torch.finfo(dtype if given.is_floating_point() else raw.dtype).eps
    floor = (precision * (16 + 2 * centre.abs() / spread)[:, 0]).clamp_min(1e-10)
    limit = cutoff(usable.to(raw), untied.sum(-1).to(raw) - 2)
    return Series(values, seen, untied, floor, limit), source
