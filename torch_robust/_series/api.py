"""``fit_ar`` and its result."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from .._core import loop
from .._core.batch import Layout
from .._core.moments import median_and_spread
from .._core.numeric import full_precision, positive, widest
from .._core.select import quantile
from .._input.convert import as_tensor, result_dtype
from .._input.options import RobustWarning, check_contamination, check_count
from .._results.ar import ARFit
from .cleaning import Series, choose_order, clean, glance

_ABSURD = 1e12  # times the typical deviation


def points_needed(order: int) -> int:
    """Enough for twice as many rows as parameters."""
    return 3 * order + 2


def standardize(values: Tensor, precision: float) -> tuple[Series, Tensor, Tensor, Tensor]:
    """``(B, n)`` values as a series of unit spread; its centre, spread, and the absurd points."""
    seen = (values * 0).nan_to_num_(1).neg_().add_(1)
    values = values.nan_to_num(0, 0, 0)
    sparse = glance(seen).sum(-1).amin() < 16
    some, weights = (values, seen) if sparse else (glance(values), glance(seen))
    centre, _ = median_and_spread(some, weights)
    offsets = (some - centre[:, None]).abs()
    # The median of the deviations that are not zero, so that ties leave a spread.
    spread = 1.4826 * quantile(offsets, weights * offsets.sign(), 0.5)
    spread = torch.where((weights * offsets.sign()).sum(-1) > 0.05 * weights.sum(-1), spread, 0)
    spread = torch.where(spread > 0, spread, torch.where(centre != 0, centre.abs(), 1))
    values = (values - centre[:, None]).div_(spread[:, None])
    absurd = values.abs().gt_(_ABSURD).mul_(seen)
    seen = seen - absurd
    floor = (precision * (16 + 2 * centre.abs() / spread)).square().clamp_min(1e-20)
    return (
        Series(values.clamp_(-_ABSURD, _ABSURD).mul_(seen), seen, floor),
        centre,
        spread,
        absurd > 0,
    )


def _fit_orders(series: Series, orders: Tensor, bound: float | None) -> dict[str, Tensor]:
    """Clean each series at its own order; series of one order go together."""
    counts = torch.bincount(orders).tolist()
    results: dict[str, Tensor] = {}
    for order, count in enumerate(counts):
        if count == 0:
            continue
        chosen = loop.first(orders == order, count)
        whole = count == len(orders)
        state, converged, scores = clean(series if whole else series.take(chosen), order, bound)
        part = {
            "coef": torch.nn.functional.pad(-state.model.taps[:, 1:], (0, len(counts) - 1 - order)),
            "intercept": state.model.intercept,
            "additive": state.additive > 0,
            "innovations": state.shocks > 0,
            "cleaned": state.cleaned,
            "scores": scores,
            "scale": state.variance.sqrt(),
            "converged": converged,
            "n_iter": state.rounds.long(),
        }
        if whole:
            return part
        for name, value in part.items():
            results.setdefault(name, value.new_zeros(len(orders), *value.shape[1:]))[chosen] = value
    return results


def _read(series: Any, order: int | None) -> Tensor:
    columns = hasattr(series, "columns")
    given = as_tensor("series", series).detach()
    given = given.mT if columns else given  # a DataFrame's series are its columns
    needed = points_needed(order or 1)
    if given.ndim == 0 or given.numel() == 0 or given.shape[-1] < needed:
        raise ValueError(
            f"series has shape {tuple(given.shape)}, too short for order={order or 'auto'}: it "
            f"needs at least {needed} points along its last dimension; give more, or lower order"
        )
    return given


def fit_ar(series: Any, order: int | str = "auto", *, contamination: float | str = "auto") -> ARFit:
    """Fit an autoregression as if the outliers were not there, and say where they are.

    Args:
        series: ``(..., n)`` values in time order; leading dimensions, or a DataFrame's columns,
            are independent series. NaN is a missing value.
        order: the number of lags, or ``"auto"`` to choose it for each series.
        contamination: ``"auto"``, or an upper bound on the share of outlying points.

    Raises:
        ValueError: if the series has fewer than ``3 * order + 2`` usable points.

    Example:
        >>> series = torch.sin(torch.arange(100.0) / 3)
        >>> series[40] += 5.0
        >>> result = fit_ar(series, order=2)
        >>> result.outliers.nonzero()[:, 0], result.coef.round(decimals=2)
        (tensor([40]), tensor([ 1.8900, -1.0000]))
    """
    lags = None if isinstance(order, str) and order == "auto" else check_count("order", order)
    bound = check_contamination(contamination)
    given = _read(series, lags)
    layout, dtype = Layout(tuple(given.shape[:-1])), result_dtype(given.dtype)
    with torch.no_grad(), full_precision(given.device):
        raw = layout.flatten(given, 1).to(widest(given.device))
        precision = torch.finfo(dtype if given.is_floating_point() else raw.dtype).eps
        standard, centre, spread, absurd = standardize(raw, precision)
        usable = standard.seen.sum(-1)
        hopeless = usable < points_needed(lags or 1)
        if not layout.batch and bool(hopeless):
            raise ValueError(
                f"series has {int(usable)} usable points, too few for order={order!r}: it needs "
                f"{points_needed(lags or 1)}; give more, or lower order"
            )
        blank = hopeless[:, None]
        standard = standard._replace(
            values=standard.values * ~blank, seen=standard.seen.maximum(blank)
        )
        orders = (
            choose_order(standard, bound) if lags is None else torch.full_like(usable, lags).long()
        )
        values = _fit_orders(standard, orders, bound)
        broken = absurd | raw.isinf()
        values["additive"] |= broken
        values["scores"].masked_fill_(broken, torch.inf)
        values["missing"], values["order"] = raw.isnan(), orders
        filled = values["cleaned"].mul_(spread[:, None]).add_(centre[:, None])
        values["cleaned"] = torch.where(values["additive"] | values["missing"], filled, raw)
        values["intercept"] = values["intercept"] * spread + centre * (1 - values["coef"].sum(-1))
        values["scale"] = positive(values["scale"] * spread)
        values["converged"] &= ~hopeless
    if failed := int((~values["converged"]).sum()):
        message = f"{failed} series did not converge, or have too few points; see fit.converged"
        warnings.warn(message, RobustWarning, stacklevel=2)
    return ARFit(
        **{
            k: layout.restore(v.to(dtype) if v.is_floating_point() else v)
            for k, v in values.items()
        }
    )
