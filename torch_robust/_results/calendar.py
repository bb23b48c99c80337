"""The dates of a series and of its forecast."""

from __future__ import annotations

import importlib
from typing import Any, NamedTuple

from .frame import restored_index, stored_index

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def dates_from(start: Any, step: str | int, **extent: Any) -> Any:
    """From ``start`` to an ``end``, or for a number of ``periods``."""
    pandas = importlib.import_module("pandas")
    if isinstance(start, pandas.Period):
        every = {k: v * step if k == "periods" else v for k, v in extent.items()}
        return pandas.period_range(start, **every)[::step]
    if isinstance(step, int):
        step = pandas.DateOffset(months=step)
    elif step.startswith(WEEKDAYS):
        step = pandas.offsets.CustomBusinessDay(weekmask=step)
    return pandas.date_range(start, freq=step, **extent)


class Calendar(NamedTuple):
    """A pandas index, and its step: an alias of pandas, weekdays such as ``"Mon Wed Fri"``, a
    number of months or of periods, or ``None`` where the dates are irregular."""

    dates: Any
    step: str | int | None

    def following(self, steps: int) -> Any:
        if self.step is None:
            raise ValueError("the series' dates follow no regular calendar; use forecast")
        return dates_from(self.dates[-1], self.step, periods=steps + 1)[1:].rename(self.dates.name)

    def stored(self) -> list[Any]:
        return [stored_index(self.dates), self.step]

    @classmethod
    def restored(cls, state: list[Any]) -> Calendar:
        return cls(restored_index(state[0]), state[1])
