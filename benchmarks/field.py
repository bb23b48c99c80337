"""Real data

Every figure is a test loss over a reference fit's, as the median of three random 70/30 splits. Test
rows are never corrupted. For untouched data the reference is the plain fit, `contamination=0`, and
otherwise the plain fit of the rows that were not corrupted. Cells give the median, the 90th
percentile and the worst over the sets. These sets
[shaped the defaults](README.md#which-sets-shaped-the-defaults).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import HuberRegressor
from sklearn.metrics import mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.tsa.ar_model import AutoReg, ar_select_order

import torch_robust as tr

from .corruptions import KINDS, wrong_values
from .field_labels import class_tables, probes_on_clean_labels, probes_on_wrong_labels
from .harness import Report, array, at_least, at_most
from .overview import overview
from .regression import tukey
from .splits import cell, over_splits, tables


def _huber() -> Any:
    return make_pipeline(StandardScaler(), HuberRegressor(max_iter=300))


def _value_case(report: Report, path: Path, kind: str, split: int) -> dict[str, float]:
    data, counts = np.load(path), path.stem.startswith("count")
    x, x_test, y, y_test = train_test_split(
        data["x"].astype(float),
        data["y"].astype(float),
        test_size=0.3,
        random_state=report.seed + split,
    )
    y, hit = wrong_values(report.rng(split), x, y, kind, counts)
    loss = "poisson" if counts else "squared"
    fits = {
        "ours": tr.fit(*report.tensors(x, y), loss),
        "plain": tr.fit(*report.tensors(x, y), loss, contamination=0),
        "reference": tr.fit(*report.tensors(x[~hit], y[~hit]), loss, contamination=0),
    }
    guesses = {name: array(fit.predict_mean(x_test)) for name, fit in fits.items()}
    if not counts:
        theta = tukey(x, y)
        guesses["Tukey"] = x_test @ theta[1:] + theta[0]
        guesses["Huber"] = _huber().fit(x, y / y.std()).predict(x_test) * y.std()
    error = mean_poisson_deviance if counts else mean_squared_error
    losses = {
        name: error(y_test, guess.clip(1e-9) if counts else guess)
        for name, guess in guesses.items()
    }
    figures = {name: value / losses["reference"] for name, value in losses.items()}
    return figures | {"flagged": 100 * array(fits["ours"].outliers)[~hit].mean()}


def values_and_counts(report: Report) -> None:
    """Values and counts

    14 regressions (squared error) and 6 tables of counts (Poisson deviance), with 20% of the
    training targets corrupted: multiplied by 10 ("wrong units"), or replaced by a code (-999, or 99
    for counts). The regressions' are also multiplied by 2.2 ("pounds"), shifted by 10 standard
    deviations of the residuals, or shuffled among themselves. The peers are scikit-learn's
    HuberRegressor and statsmodels' RLM with Tukey's biweight, on the regressions only. All 20
    tables shaped the judge.
    """
    paths, results = tables(report, "reg", "count"), defaultdict(dict)
    for kind in KINDS["reg"]:
        for path in paths:
            if kind in KINDS[path.stem.split("_")[0]]:
                results[kind][path.stem] = over_splits(partial(_value_case, report, path, kind))
    report.results |= {("values", kind): figures for kind, figures in results.items()}
    targets = {
        "untouched": (1.01, 1.05, 1.25),
        "shuffled": (1.04,),
        "wrong units": (1.02,),
        "code": (1.02,),
        "pounds": (1.03, 1.25),
        "shift": (1.03, 1.25),
    }
    report.table(
        ["targets", "ours", "% of clean rows flagged", "plain", "Huber", "Tukey"],
        (
            [
                kind,
                cell(part, "ours", targets[kind]),
                *(cell(part, figure) for figure in ("flagged", "plain", "Huber", "Tukey")),
            ]
            for kind, part in results.items()
        ),
    )
    gross = [
        figures["ours"] for kind in ("wrong units", "code") for figures in results[kind].values()
    ]
    worst = sorted(
        ((f["ours"], name, kind) for kind in results for name, f in results[kind].items()),
        reverse=True,
    )
    report.say(
        f"\nOver wrong units and codes together, the 90th percentile is "
        f"{at_most(np.quantile(gross, 0.9), 1.15)}. Our worst cases: "
        + ", ".join(f"{name} with {kind} {value:.2f}" for value, name, kind in worst[:4])
        + "."
    )


def _series_case(report: Report, series: np.ndarray, spiked: bool, split: int) -> dict[str, float]:
    rng, errors, marks = report.rng(split), [], []
    for end in np.linspace(0.7 * len(series), len(series) - 6, 12).astype(int):
        past, future = series[:end].astype(float), series[end : end + 6]
        order = max(ar_select_order(past, min(end // 8, 30)).ar_lags or [1])
        reference = AutoReg(past, order).fit()
        hit = rng.permutation(end) < end // 20 * spiked
        sizes = rng.choice([-1, 1], end) * rng.uniform(8, 12, end) * reference.sigma2**0.5
        given = past + hit * sizes
        fit = tr.fit_ar(*report.tensors(given))
        guesses = (
            array(fit.forecast(6)),
            AutoReg(given, order).fit().forecast(6),
            reference.forecast(6),
        )
        errors.append(np.stack(guesses) - future)
        marks.append(array(fit.outliers)[hit].mean() if spiked else array(fit.additive).mean())
    ours, plain, best = np.sqrt(np.mean(np.square(errors), (0, 2)))
    return {"ours": ours / best, "plain": plain / best, "marks": float(np.mean(marks))}


def time_series(report: Report) -> None:
    """Time series

    16 real series. The loss is the root mean square error of six-step forecasts from 12 origins,
    and the reference is statsmodels' AutoReg on the untouched series, with its order chosen by BIC.
    Spikes hit 5% of the points, at 8 to 12 times the noise.
    """
    every = dict(np.load(report.file("series.npz")))

    def rows() -> Iterator[list[Any]]:
        for spiked, targets in ((False, (1.01, None, 1.1)), (True, (1.05, 1.25))):
            results = {
                n: over_splits(partial(_series_case, report, s, spiked)) for n, s in every.items()
            }
            marks = [figures["marks"] for figures in results.values()]
            yield [
                "spikes" if spiked else "untouched",
                cell(results, "ours", targets),
                cell(results, "plain"),
                f"{at_least(np.mean(marks), 0.93)} found"
                if spiked
                else f"{at_most(max(marks), 0.03)} replaced",
            ]

    report.table(["series", "fit_ar", "AutoReg", "share of points"], rows())


SECTIONS = (
    values_and_counts,
    time_series,
    class_tables,
    overview,
    probes_on_clean_labels,
    probes_on_wrong_labels,
)
