"""What the operators on time series are given."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ..._core import loop


class Series(NamedTuple):
    """Standardised series.

    Attributes:
        values: ``(B, n)``; an unseen point repeats the last seen one.
        seen: ``(B, n)`` bool, the usable points.
        untied: ``(B, n)`` bool, the seen points that equal neither the median nor the point before.
            Counts and rounded readings often do, which says nothing of how far they move.
        floor: ``(B,)``, the standard deviation that floating-point rounding alone leaves.
        cutoff: ``(B,)`` standard deviations, from which a point is a suspect.
    """

    values: Tensor
    seen: Tensor
    untied: Tensor
    floor: Tensor
    cutoff: Tensor

    def take(self, problems: Tensor) -> Series:
        return loop.take(self, problems)


class Settings(NamedTuple):
    """The numbers of the search. ``_series/settings.py`` gives each its value and its reason."""

    lags: int
    rows_per_lag: int
    median_reach: int
    gross: float
    winsor: float
    winsorised_mean: float
    wide_range: float
    close_range: float
    reach: int
    shrinkage: float
    notable: float
    notable_chance: float
    fewest_cycles: int
    longest_period: int
    divisor_share: float
    season_margin: float
    seasonal_range: float
    clear: float
    near: int
    margin: float
    shortest_shift: int
    shift_share: float
    longest_run: int
    longest_ragged: int
    run_price: float
    tolerance: float
    most_steps: int
    settled: float
    open_rounds: int
    most_rounds: int
