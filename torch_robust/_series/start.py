"""CRTSE as the start of the search for outlying points."""

from __future__ import annotations

import torch
from torch.nn.functional import pad

from .._core import loop
from .._core.lags import lag_problem
from ..functional._crtse import clipped, run_crtse
from .model import most_lags, select
from .read import Series
from .search import Proposal


def crtse_start(
    series: Series, first: Proposal, order: int | None, bound: float | None
) -> Proposal:
    """The ``first`` guess with CRTSE's model, which is least squares on the rows that it keeps.

    The paper takes the order and the number of outliers as known. Unless the caller gave them, they
    are those of that guess.
    """
    values, seen, _, floor = series
    orders = first.model.order
    if order is not None:
        orders = torch.full_like(orders, min(order, most_lags(values.shape[-1])))
    outliers = first.additive.sum(-1) if bound is None else (bound * seen.sum(-1)).ceil()
    # Two groups for each outlier, but at most half of them. Rounding up lets series share a batch.
    wanted = ((2 * outliers).log2() * 2).ceil().div(2).exp2().ceil().long()
    groups = wanted.minimum((values.shape[-1] - orders) // orders // 2)
    within, kept = clipped(values, True), torch.zeros_like(seen)
    for lags, count in {*zip(orders.tolist(), groups.tolist(), strict=True)}:
        alike = (orders == lags) & (groups == count)
        some = loop.first(alike, int(alike.sum()))
        problem = lag_problem(within[some], lags, True, seen[some, lags:])
        kept[some] = pad(run_crtse(problem, count).weights, (lags, 0))
    return first._replace(model=select(within, kept, floor, order=orders))
