"""The calendar of a pandas series: its dates in order, with the absent ones put in."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from .._input.convert import row_index
from .._input.options import RobustWarning
from .._results.calendar import WEEKDAYS, Calendar, dates_from

_MOST_DATES = 2  # times the given ones; a finer calendar would be mostly gaps
_WEEKS = 3  # in which a weekday must be absent, to be no part of the calendar
_FEWEST_ADJACENT = 0.25  # of the dates; with fewer, a few stray ones have halved the step
_ISO, _OFFSET = r"\d{4}-\d\d(-\d\d.*)?$", r"[+-]\d\d:?\d\d$"
_SAMPLE = 1000  # labels; other text is slow to parse


def as_dates(index: Any) -> Any:
    """A pandas index as dates or periods, however it stores them; ``None`` if it holds neither."""
    pandas = sys.modules["pandas"]
    if index.dtype.kind in "OM" and not isinstance(index, pandas.DatetimeIndex):
        index = pandas.Index(index.to_numpy(object), name=index.name).infer_objects()
    if isinstance(index, pandas.DatetimeIndex | pandas.PeriodIndex):
        return index
    kind = pandas.api.types.infer_dtype(index.dropna())
    if kind in ("date", "datetime") or (kind == "string" and index.dropna().str.match(_ISO).all()):
        read = partial(pandas.to_datetime, format="ISO8601")
        with suppress(ValueError):
            return read(index)
        with suppress(ValueError):  # offsets that differ, as summer time's and winter's do
            clock = read(index.astype(str).str.replace(_OFFSET, "", regex=True))
            return clock if len({*clock.time}) == 1 else read(index, utc=True)
    return None


def _check_order_of_text(index: Any) -> None:
    """Text such as 01/02/24 is no sure date, but may be out of order whichever way it is read."""
    pandas, first = sys.modules["pandas"], index[:_SAMPLE].tolist()
    if index.has_duplicates or not all(isinstance(text, str) for text in first):
        return  # names of months, say, come round again
    read = partial(pandas.to_datetime, first, format="mixed")
    try:
        with warnings.catch_warnings(action="ignore"):  # pandas' own, of its guesses
            readings = read(dayfirst=False), read(dayfirst=True)
    except (ValueError, OverflowError):
        return
    if not any(dates.is_monotonic_increasing for dates in readings):
        message = (
            f"the series' index seems to hold dates as text, such as {first[0]!r}, that are not in "
            "time order; convert it with pandas.to_datetime, or pass series.to_numpy()"
        )
        warnings.warn(message, RobustWarning, stacklevel=4)


def _steps(dates: Any) -> Iterator[tuple[str | int, float]]:
    """The steps that these sorted dates may have been taken at, and about how many each gives."""
    pandas = sys.modules["pandas"]

    def common(numbers: Any) -> tuple[int, float]:
        step = max(math.gcd(*(numbers[1:] - numbers[:-1]).tolist()), 1)
        return step, (numbers[-1] - numbers[0]) / step

    if isinstance(dates, pandas.PeriodIndex):
        yield common(dates.asi8 // dates.freq.n)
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
    midnights = dates.tz_localize(None).normalize()
    days, count = common((midnights - midnights[0]).days)
    yield from ((f"{days}D", count), ("B", count * days * 5 / 7))
    weekdays = sorted({*dates.day_of_week})
    if len(weekdays) < 7 and count * days >= _WEEKS * 7:
        yield " ".join(WEEKDAYS[day] for day in weekdays), count * days * len(weekdays) / 7
    ticks, count = common(dates.asi8)
    yield f"{ticks}{dates.unit}", count


def _holds(calendar: Calendar, dates: Any) -> bool:
    places = calendar.dates.get_indexer(dates)
    return bool(places.min() >= 0 and (places[1:] - places[:-1] == 1).mean() >= _FEWEST_ADJACENT)


def on_calendar(series: Any) -> tuple[Any, Calendar | None]:
    """The series on the coarsest calendar that holds all of its dates, if it has any."""
    index = row_index(series)
    if index is None or len(index) < 3:
        return series, None
    if (dates := as_dates(index)) is None:
        _check_order_of_text(index)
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
    if fitting := [calendar for calendar in tried if _holds(calendar, dates)]:
        best = min(fitting, key=lambda calendar: len(calendar.dates))
        return series.reindex(best.dates), best
    message = (
        "the dates of the series' index follow no regular calendar, so its points are taken as "
        "evenly spaced; resample it, or pass series.to_numpy() if that is meant"
    )
    warnings.warn(message, RobustWarning, stacklevel=3)
    return series, Calendar(dates, None)
