"""The calendar of a pandas series: its dates in order, with the absent ones put in."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from .._input.convert import row_index
from .._input.options import RobustWarning
from .._results.calendar import Calendar, dates_from

_MOST_DATES = 2  # times the given ones; a finer calendar would be mostly gaps


def _steps(dates: Any) -> Iterator[tuple[str | int, float]]:
    """The steps that these sorted dates may have been taken at, and about how many each gives."""
    pandas = sys.modules["pandas"]

    def common(numbers: Any) -> tuple[int, float]:
        step = max(math.gcd(*(numbers[1:] - numbers[:-1]).tolist()), 1)
        return step, (numbers[-1] - numbers[0]) / step

    if isinstance(dates, pandas.PeriodIndex):
        yield common(dates.asi8)
        return
    with warnings.catch_warnings():  # pandas warns that the name will become an offset; both do
        warnings.filterwarnings("ignore", ".*inferred_freq")
        known = dates.inferred_freq
    if known:
        yield getattr(known, "freqstr", known), len(dates)
    months, count = common(12 * dates.year + dates.month)
    yield from ((f"{months}{anchor}", count) for anchor in ("MS", "ME", "BMS", "BME"))
    yield months, count
    # Days are counted on the clock, which skips an hour once a year.
    days, count = common((dates.tz_localize(None).normalize() - pandas.Timestamp(0)).days)
    yield from ((f"{days}D", count), ("B", count * days * 5 / 7))
    ticks, count = common(dates.asi8)
    yield f"{ticks}{dates.unit}", count


def on_calendar(series: Any) -> tuple[Any, Calendar | None]:
    """The series on the coarsest calendar that holds all of its dates, if it has any."""
    dates, pandas = row_index(series), sys.modules.get("pandas")
    if dates is None or pandas is None or len(dates) < 3:
        return series, None
    if dates.inferred_type == "date":
        dates = pandas.to_datetime(dates)
    if not isinstance(dates, pandas.DatetimeIndex | pandas.PeriodIndex):
        return series, None
    if dates.hasnans:
        raise ValueError("the series' index lacks some dates (NaT); drop those rows")
    if dates.has_duplicates:
        raise ValueError(
            f"the series' index has {dates[dates.duplicated()][0]} more than once; give one value "
            "a date, for example with series.groupby(level=0).mean()"
        )
    series = series.set_axis(dates).sort_index()
    dates, most = series.index, _MOST_DATES * len(dates)
    tried = [
        Calendar(dates_from(dates[0], step, end=dates[-1]).rename(dates.name), step)
        for step, count in _steps(dates)
        if count <= most
    ]
    if fitting := [calendar for calendar in tried if dates.isin(calendar.dates).all()]:
        best = min(fitting, key=lambda calendar: len(calendar.dates))
        return series.reindex(best.dates), best
    message = (
        "the dates of the series' index follow no regular calendar, so its points are taken as "
        "evenly spaced; resample it, or pass series.to_numpy() if that is meant"
    )
    warnings.warn(message, RobustWarning, stacklevel=3)
    return series, Calendar(dates, None)
