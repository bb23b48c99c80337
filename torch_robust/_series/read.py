"""Series as users give them, checked and standardised."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.batch import Layout
from .._core.lags import carry_forward
from .._core.numeric import widest
from .._core.select import quantile
from .._input.convert import as_tensor, result_dtype

_ABSURD = 1e12  # typical deviations; beside the square of such a value the others round to nothing
_SPREAD_LEVEL = 2 / 3  # of the deviations; half may be only rounding error about an idle value
_FEWEST_DEPARTURES = 4  # points off a constant; fewer are too few to be the series' own noise


class Series(NamedTuple):
    """Standardised series. Masks are floats of 0 and 1, several times faster than booleans.

    Attributes:
        values: ``(B, n)``; an unseen point repeats the last seen one.
        seen: ``(B, n)`` mask of the usable points.
        untied: ``(B, n)`` mask of the seen points that equal neither the median nor the point
            before. Counts and rounded readings often do, which says nothing of how far they move.
        floor: ``(B, 1)``, the standard deviation that floating-point rounding alone leaves.
    """

    values: Tensor
    seen: Tensor
    untied: Tensor
    floor: Tensor

    def take(self, problems: Tensor) -> Series:
        return loop.take(self, problems)


class Source(NamedTuple):
    """The ``(B, n)`` values as given, and what turns standardised results back into their form."""

    raw: Tensor
    centre: Tensor
    spread: Tensor
    broken: Tensor  # (B, n) bool: infinite or absurd
    hopeless: Tensor  # (B,) bool: too few usable points
    layout: Layout
    dtype: torch.dtype


def _points_needed(order: int | None) -> int:
    """Enough for twice as many rows as parameters."""
    return 3 * (order or 1) + 2


def convert(series: Any, order: int | None) -> Tensor:
    columns = hasattr(series, "columns")
    given = as_tensor("series", series).detach()
    given = given.mT if columns else given  # a DataFrame's series are its columns
    needed = _points_needed(order)
    if given.ndim == 0 or given.numel() == 0 or given.shape[-1] < needed:
        raise ValueError(
            f"series has shape {tuple(given.shape)}, too short for order={order or 'auto'}: it "
            f"needs at least {needed} points along its last dimension; give more, or lower order"
        )
    return given


def standardize(given: Tensor, order: int | None) -> tuple[Series, Source]:
    layout, dtype = Layout(tuple(given.shape[:-1])), result_dtype(given.dtype)
    raw = layout.flatten(given, 1).to(widest(given.device))
    finite, values = raw.isfinite().to(raw.dtype), raw.nan_to_num(0, 0, 0)
    centre = quantile(values, finite, 0.5)[:, None]
    values = (values - centre) * finite
    off_centre = values.sign().abs()
    spread = quantile(values.abs(), off_centre, _SPREAD_LEVEL)[:, None]
    constant = off_centre.sum(-1, True) < _FEWEST_DEPARTURES
    spread = torch.where(constant, torch.where(centre != 0, centre.abs(), 1), spread)
    values = (values / spread).clamp(-_ABSURD, _ABSURD)
    seen = finite * (values.abs() < _ABSURD)

    usable, needed = seen.sum(-1), _points_needed(order)
    hopeless = usable < needed
    if not layout.batch and bool(hopeless):
        raise ValueError(
            f"series has {int(usable)} usable points, too few for order={order or 'auto'!r}: it "
            f"needs {needed}; give more, or lower order"
        )
    source = Source(raw, centre, spread, (seen == 0) & ~raw.isnan(), hopeless, layout, dtype)

    values[:, :1] = values.gather(-1, seen.argmax(-1, True))
    values = carry_forward(values, seen > 0) * ~hopeless[:, None]
    seen = seen.maximum(hopeless[:, None])
    untied = seen * off_centre * (values.diff(prepend=values[:, :1] * 0) != 0)
    untied = torch.where(constant | hopeless[:, None], seen, untied)
    precision = torch.finfo(dtype if given.is_floating_point() else raw.dtype).eps
    floor = (precision * (16 + 2 * centre.abs() / spread)).clamp_min(1e-10)
    return Series(values, seen, untied, floor), source
