"""Time series

The planted series are stationary autoregressions with random coefficients and additive outliers
from U(10, 20). Their error is the mean distance of the coefficients from the truth.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.tsa.ar_model import AutoReg

import torch_robust as tr
from torch_robust import functional

from . import planted
from .field_series import further_series, missing_points
from .harness import Report, array, at_most


def lagged(series: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    lags = [series[:, order - lag : series.shape[1] - lag] for lag in range(1, order + 1)]
    return np.stack(lags, -1), series[:, order:]


def errors(report: Report, runs: int, n: int, order: int, noise: float, k: int) -> dict[str, float]:
    clean, dirty, truth = planted.autoregression(report.rng(n), runs, n, order, noise, k)
    x, y, values = report.tensors(*lagged(dirty, order), dirty)
    share = min(2 * k * order / n, 0.9)
    coefs = {
        "least squares": planted.least_squares(*lagged(dirty, order))[:, :-1],
        "Torrent": array(functional.torrent(x, y, share, update="fc", bias=False).coef),
        "CRR": array(functional.crr(x, y, share, bias=False, tol=1e-3).coef),
        "CRTSE": array(functional.crtse(values, order, 2 * k, tol=1e-3).coef),
        "fit_ar": array(tr.fit_ar(values, order).coef),
        "fit_ar from CRTSE": array(tr.fit_ar(values, order, method="crtse").coef),
        "least squares, clean series": planted.least_squares(*lagged(clean, order))[:, :-1],
    }
    return {name: np.linalg.norm(coef - truth, axis=1).mean() for name, coef in coefs.items()}


def sweeps(report: Report) -> None:
    """The CRTSE paper's Figure 2

    200 runs a point, around n = 300, order 3, noise 0.5 and 15 outliers; the first sweep has 5%
    outliers and noise 0.05. As in the paper, CRTSE drops two groups per outlier, and Torrent and
    CRR as many rows. Least squares is what statsmodels' AutoReg computes.
    """
    settings = {
        "points": {n: (n, 3, 0.05, n // 20) for n in (200, 400, 600, 800, 1000)},
        "order": {order: (300, order, 0.5, 15) for order in range(1, 6)},
        "outliers": {k: (300, 3, 0.5, k) for k in (10, 15, 20, 25, 30)},
        "noise": {noise: (300, 3, noise, 15) for noise in (0.1, 0.25, 0.5, 0.75, 1.0)},
    }
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.4), sharey=True, layout="constrained")
    rows = []
    for ax, (name, points) in zip(axes, settings.items(), strict=True):
        frame = pd.DataFrame([errors(report, 200, *s) for s in points.values()], index=[*points])
        frame.plot(ax=ax, marker="o", legend=False, xlabel=name, ylabel="error")
        rows.append([name, *frame.mean()])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
    report.table(["mean over the sweep of", *frame.columns], rows)
    report.figure(figure, "series-sweeps", "Error by points, order, outliers and noise")


def lengths(report: Report) -> None:
    """Longer series

    Order 3, noise 0.5, 5% outliers, 50 runs. Errors are over that of least squares on the clean
    series.
    """

    def rows() -> Iterator[list[Any]]:
        for n in (300, 3000, 30_000):
            *others, clean = errors(report, 50, n, 3, 0.5, n // 20).values()
            ratios = [error / clean for error in others]
            yield [n, *ratios[:-2], *(at_most(ratio, 1.5) for ratio in ratios[-2:])]

    report.table(["n", "least squares", "Torrent", "CRR", "CRTSE", "fit_ar", "from CRTSE"], rows())


def few_spikes(report: Report) -> None:
    """2% spikes in 3,000 points

    Order 3, noise 1, 50 runs. A run's error is the largest among its three coefficients.
    """
    clean, dirty, truth = planted.autoregression(report.rng(1), 50, 3000, 3, 1.0, 60)
    (values,) = report.tensors(dirty)
    coefs = {
        "CRTSE as printed": array(functional.crtse(values, 3, 120, tol=1e-3).coef),
        "fit_ar": array(tr.fit_ar(values, 3).coef),
        "fit_ar from CRTSE": array(tr.fit_ar(values, 3, method="crtse").coef),
        "least squares, clean series": planted.least_squares(*lagged(clean, 3))[:, :-1],
    }
    rows = []
    for name, coef in coefs.items():
        error = np.abs(coef - truth).max(1)
        worst = at_most(error.max(), 0.06) if name.startswith("fit_ar") else error.max()
        rows.append([name, np.median(error), worst])
    report.table(["method", "median run", "worst run"], rows)


def real_series(report: Report) -> None:
    """Real series

    Residential telephone extensions (Brubacher 1974, from R's RobStatTM) as an AR(2) of the lag-12
    difference, and daily gold prices (from R's forecast) with the order chosen.
    """
    resex = pd.read_csv(report.file("resex.csv"), index_col=0)["value"].diff(12).dropna()
    gold = pd.read_csv(report.file("gold.csv"))["value"]
    rows = []
    for name, values, order in (("resex", resex, 2), ("gold", gold, "auto")):
        fit = tr.fit_ar(*report.tensors(values.to_numpy(copy=True)), order)
        plain = AutoReg(values.interpolate().to_numpy(), int(fit.order)).fit().params[1:]
        flagged = values.index[array(fit.additive)].tolist()
        rows.append(
            [name, plain.round(2), array(fit.coef).round(2), flagged, int(fit.innovations.sum())]
        )
    report.table(["series", "AutoReg", "fit_ar", "additive outliers", "innovations"], rows)


SECTIONS = (sweeps, lengths, few_spikes, real_series, further_series, missing_points)
