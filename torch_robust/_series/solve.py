"""Ordinary least squares on the cleaned series."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import loop
from .._core.lags import lag_problem, window_max
from .._ops.series.inputs import Series, Settings
from .._ops.series.model import choose_order
from .._ops.series.search import Suspects, fill_in
from .._solvers import least_squares as ls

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
    theta = ls.solve(problem, weights)
    squares = (problem.residuals(theta)[:, 0].square() * weights).sum(-1)
    return theta[:, 0].roll(1, -1), (squares / (weights.sum(-1) - problem.p).clamp_min(1)).sqrt()


def solve(series: Series, verdict: Suspects, order: int | None, settings: Settings) -> Solution:
    """Fill in the wrong readings, and fit at ``order`` or at each series' own."""
    cleaned = fill_in(series, verdict, settings._replace(tolerance=_TOLERANCE))
    right = series.seen & ~verdict.additive
    if order is None:
        orders = choose_order(cleaned, right & ~verdict.shocks, series.floor, settings)
    else:
        orders = torch.full_like(verdict.rounds, order)
    counts = torch.bincount(orders).tolist()
    theta, scale = cleaned.new_zeros(len(orders), len(counts)), cleaned.new_zeros(len(orders))
    for lags, count in enumerate(counts):
        if count:
            some = loop.first(orders == lags, count)
            part, scale[some] = _least_squares(
                cleaned[some], right[some], verdict.shocks[some], lags
            )
            theta[some] = pad(part, (0, len(counts) - 1 - lags))
    return Solution(cleaned, theta, scale.maximum(series.floor), orders)
