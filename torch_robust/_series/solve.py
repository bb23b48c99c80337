"""Ordinary least squares on the cleaned series."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import loop
from .._core.lags import lag_problem, window_max
from .._core.numeric import normal_quantile, uniform
from .._ops.least_squares import least_squares
from .._ops.series.gaps import draw_gaps
from .._ops.series.inputs import Series, Settings
from .._ops.series.model import choose_order
from .._ops.series.search import Suspects, fill_in

_TOLERANCE = 0.01  # standard deviations, of the filled-in values
# A filled-in lag has seen its response, which biases the fit. Such rows together weigh at most
# this much per parameter: a short series needs them, and a long one loses the bias.
_FILLED_ROWS = 20


class Solution(NamedTuple):
    """``(B, n)`` values, ``(B, p + 1)`` intercept and lags, and the ``(B,)`` rest."""

    cleaned: Tensor
    theta: Tensor
    scale: Tensor
    order: Tensor


def _least_squares(
    cleaned: Tensor, right: Tensor, shocks: Tensor, order: int
) -> tuple[Tensor, Tensor]:
    """The intercept and lags, and the standard deviation of the noise."""
    rows = (right & ~shocks)[:, order:]
    touched = rows & window_max(~right, order, 0)[:, order:]
    share = (_FILLED_ROWS * (order + 1) / touched.sum(-1, True).to(cleaned)).clamp_max(1)
    weights = torch.where(touched, share, rows)
    problem = lag_problem(cleaned, order, True, weights)
    theta, residuals, _ = least_squares(problem, weights)
    squares = (residuals[:, 0].square() * weights).sum(-1)
    return theta[:, 0].flip(-1), (squares / (weights.sum(-1) - problem.p).clamp_min(1)).sqrt()


def _complete(series: Series, verdict: Suspects, settings: Settings) -> tuple[Tensor, Tensor]:
    """The series with expected values filled in, and the same with draws in its gaps.

    The points before the first reading are no gap: the series had not begun.
    """
    begun = series.seen.cumsum(-1) > 0
    gaps = begun & ~series.seen
    if not (count := int(gaps.any(-1).sum())):
        cleaned = fill_in(series, verdict, settings)
        return cleaned, cleaned
    some = loop.first(gaps.any(-1), count)
    levels = uniform(gaps.shape[-1:], seed=0, like=series.values).clamp_min(1e-7)
    noise = begun[some] * normal_quantile(levels)
    drawn = draw_gaps(series.take(some), loop.take(verdict, some), gaps[some], noise, settings)
    drawn = verdict.filled.index_copy(0, some, drawn)
    cleaned = fill_in(series, verdict._replace(filled=drawn), settings)
    return cleaned, torch.where(gaps, drawn, cleaned)


def solve(series: Series, verdict: Suspects, order: int | None, settings: Settings) -> Solution:
    """Fill in the wrong readings, and fit at ``order`` or at each series' own."""
    cleaned, complete = _complete(series, verdict, settings._replace(tolerance=_TOLERANCE))
    right = series.seen & ~verdict.additive
    if order is not None:
        theta, scale = _least_squares(complete, right, verdict.shocks, order)
        orders = torch.full_like(verdict.rounds, order)
        return Solution(cleaned, theta, scale.maximum(series.floor), orders)
    orders = choose_order(complete, right & ~verdict.shocks, series.floor, settings)
    counts = torch.bincount(orders).tolist()
    theta, scale = cleaned.new_zeros(len(orders), len(counts)), cleaned.new_zeros(len(orders))
    for lags, count in enumerate(counts):
        if count:
            some = loop.first(orders == lags, count)
            part, scale[some] = _least_squares(
                complete[some], right[some], verdict.shocks[some], lags
            )
            theta[some] = pad(part, (0, len(counts) - 1 - lags))
    return Solution(cleaned, theta, scale.maximum(series.floor), orders)
