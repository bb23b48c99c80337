"""Lagged views of ``(B, n)`` time series."""

from __future__ import annotations

import torch
from torch import Tensor

from .batch import broadcast
from .problem import Problem
from .rows import Rows


def points_needed(order: int) -> int:
    """Enough for twice as many rows as parameters."""
    return 3 * order + 2


def lag_problem(series: Tensor, order: int, bias: bool, weights: Tensor | None = None) -> Problem:
    """The regression of each point on the ``order`` before it.

    The design is a view of the series, so its first column is the longest lag.
    """
    n = series.shape[-1] - order
    rows = Rows(series[:, :-1].unfold(-1, order, 1), series.dtype, ones=bias)
    given = rows.zeros(n) + 1 if weights is None else weights
    return Problem(
        rows, series[:, None, order:], given, rows.zeros(rows.p), bias, n, 0, weights is None
    )


def convolve(series: Tensor, taps: Tensor) -> Tensor:
    """``sum_j taps[j] * series[t - j]`` for every ``t`` that has all of its lags."""
    order, n = taps.shape[-1] - 1, series.shape[-1]
    out = series[:, order:] * taps[:, :1]
    for lag in range(1, order + 1):
        out.addcmul_(series[:, order - lag : n - lag], taps[:, lag : lag + 1])
    return out


def spread_back(values: Tensor, taps: Tensor) -> Tensor:
    """The transpose of :func:`convolve`: what each point receives from the rows it enters."""
    order = taps.shape[-1] - 1
    return convolve(torch.nn.functional.pad(values, (order, order)), taps.flip(-1))


def window_max(values: Tensor, before: int, after: int) -> Tensor:
    """The largest non-negative value from ``before`` points earlier to ``after`` points later."""
    out, width = torch.nn.functional.pad(values, (before, after)), 1
    while (step := min(width, before + after + 1 - width)) > 0:
        out, width = out[:, step:].maximum(out[:, :-step]), width + step
    return out


def window_sum(values: Tensor, reach: int) -> Tensor:
    """The sum over the ``reach`` points on either side, without the point itself."""
    totals = torch.nn.functional.pad(values, (reach + 1, reach)).cumsum(-1)
    return totals[:, 2 * reach + 1 :] - totals[:, : values.shape[-1]] - values


def carry_forward(values: Tensor, valid: Tensor) -> Tensor:
    """The last ``valid`` value up to each point; the first value, where there is none yet."""
    times = torch.arange(values.shape[-1], device=values.device)
    return values.gather(-1, (times * valid).cummax(-1).values)


def forecast(history: Tensor, coef: Tensor, intercept: Tensor, steps: int) -> Tensor:
    """The next ``steps`` expected values after ``(..., n)`` points of history."""
    order = coef.shape[-1]
    shape = broadcast(history.shape[:-1], intercept.shape)
    recent, values = history[..., -order:].flip(-1).expand(*shape, order), []
    for _ in range(steps):
        values.append((recent * coef).sum(-1) + intercept)
        recent = torch.cat([values[-1][..., None], recent[..., :-1]], -1)
    return torch.stack(values, -1)
