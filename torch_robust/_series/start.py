"""CRTSE as the start of the search for outlying points."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import loop
from .._core.lags import lag_problem
from .._ops.series.first_guess import Guess
from .._ops.series.inputs import Series, Settings
from .._ops.series.model import choose_order
from ..functional._crtse import clipped, run_crtse


def crtse_start(
    series: Series, guess: Guess, order: int | None, bound: float | None, settings: Settings
) -> tuple[Guess, Tensor]:
    """A guess and the ``(B,)`` orders at which least squares on it is CRTSE's estimate.

    The paper takes the order and the number of outliers as known. Unless the caller gave them, they
    are those of the first ``guess``.
    """
    values, seen = series.values, series.seen.to(series.values)
    orders = choose_order(guess.smoothed, guess.trusted, series.floor, settings)
    if order is not None:
        orders = torch.full_like(orders, min(order, settings.lags))
    outliers = guess.additive.sum(-1) if bound is None else (bound * seen.sum(-1)).ceil()
    # Two groups for each outlier, but at most half of them. Rounding up lets series share a batch.
    wanted = ((2 * outliers).log2() * 2).ceil().div(2).exp2().ceil().long()
    groups = wanted.minimum((values.shape[-1] - orders) // orders // 2)
    within, kept = clipped(values, True), torch.zeros_like(seen)
    for lags, count in {*zip(orders.tolist(), groups.tolist(), strict=True)}:
        alike = (orders == lags) & (groups == count)
        some = loop.first(alike, int(alike.sum()))
        problem = lag_problem(within[some], lags, True, seen[some, lags:])
        kept[some] = pad(run_crtse(problem, count).weights, (lags, 0))
    return guess._replace(smoothed=within, trusted=kept > 0), orders
