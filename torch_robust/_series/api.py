"""``fit_ar``: read, start, judge, solve and report."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.numeric import full_precision, positive
from .._input.options import RobustWarning, check_choice, check_contamination, check_count
from .._judges.series import judge_series
from .._ops.series.first_guess import Guess, first_guess
from .._ops.series.search import Suspects, search
from .._results.ar import ARFit
from .dates import on_calendar
from .read import Source, convert, standardize
from .settings import settings_for
from .solve import Solution, solve
from .start import crtse_start


def fit_ar(
    series: Any,
    order: int | str = "auto",
    *,
    method: str = "auto",
    contamination: float | str = "auto",
) -> ARFit:
    """Fit an autoregression as if the outliers were not there, and say where they are.

    Seasons, lasting shifts, growth, counts, rounding and heavy tails are the series' own shape.
    Unless outliers explain it clearly better, the answer is plain least squares.

    Args:
        series: ``(..., n)`` values in time order; leading dimensions, or a DataFrame's columns,
            are independent series. NaN is a missing value. A pandas index of dates is sorted, and
            its absent dates are missing values too; the results are then by ``fit.dates``.
        order: the number of lags, or ``"auto"`` to choose it for each series.
        method: the model that the search for outliers starts from. ``"auto"`` fits it without the
            points far from a running median, and ``"crtse"`` is that paper's estimate.
        contamination: ``"auto"``, or an upper bound on the share of outlying points.

    Raises:
        ValueError: if the series has fewer than ``3 * order + 2`` usable points, or a date twice.

    Example:
        >>> series = torch.sin(torch.arange(100.0) / 3)
        >>> series[40] += 5.0
        >>> result = fit_ar(series, order=2)
        >>> result.outliers.nonzero()[:, 0], result.coef.round(decimals=2)
        (tensor([40]), tensor([ 1.8900, -1.0000]))
    """
    lags = None if isinstance(order, str) and order == "auto" else check_count("order", order)
    bound = check_contamination(contamination)
    check_choice("method", method, ("auto", "crtse"))
    series, calendar = on_calendar(series)
    given = convert(series, lags)
    with torch.no_grad(), full_precision(given.device):
        standard, source = standardize(given, lags)
        settings = settings_for(given.shape[-1], lags)
        guess, orders = first_guess(standard, settings), None
        if bound == 0:  # the search then only fills in the gaps, and scores the points
            none = torch.zeros_like(standard.seen)
            guess = Guess(standard.values, standard.seen, none, guess.scale)
            settings = settings._replace(open_rounds=0)
        elif method == "crtse":
            guess, orders = crtse_start(standard, guess, lags, bound, settings)
        suspects, searched = search(standard, guess, orders, settings)
        verdict, judged = judge_series(standard, suspects, bound)
        solution = solve(standard, verdict, lags, settings)
        paired = (standard.seen[:, 1:] & standard.seen[:, :-1]).any(-1)  # or lag 1 is undetermined
        result = _report(source, verdict, solution, searched & judged & paired)
        return replace(result, _calendar=calendar)


def _report(source: Source, verdict: Suspects, solution: Solution, converged: Tensor) -> ARFit:
    """The result in the caller's units, shape and dtype."""
    raw, centre, spread = source.raw, source.centre, source.spread
    additive, missing = verdict.additive | source.broken, raw.isnan()
    intercept, coef = solution.theta[:, :1], solution.theta[:, 1:]
    converged = converged & ~source.hopeless
    if failed := int((~converged).sum()):
        message = (
            f"{failed} series did not converge, or have too few points, or no two in a row; "
            "see fit.converged"
        )
        warnings.warn(message, RobustWarning, stacklevel=3)
    values = {
        "coef": coef,
        "intercept": (intercept * spread + centre * (1 - coef.sum(-1, True)))[:, 0],
        "order": solution.order,
        "additive": additive,
        "innovations": verdict.shocks,
        "missing": missing,
        "cleaned": torch.where(additive | missing, solution.cleaned * spread + centre, raw),
        "scores": verdict.scores.abs().masked_fill(source.broken, torch.inf),
        "scale": positive(solution.scale * spread[:, 0]),
        "converged": converged,
        "n_iter": verdict.rounds,
    }
    fields: dict[str, Any] = {
        name: source.layout.restore(v.to(source.dtype) if v.is_floating_point() else v)
        for name, v in values.items()
    }
    return ARFit(**fields)
