"""Real data

Every figure is a test loss over a reference fit's, as the median of three random 70/30 splits. Test
rows are never corrupted. For untouched data the reference is the plain fit, `contamination=0`, and
otherwise the plain fit of the rows that were not corrupted. Cells give the median, the 90th
percentile and the worst over the sets. These sets
[shaped the defaults](README.md#which-sets-shaped-the-defaults).
"""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import HuberRegressor
from sklearn.metrics import mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torch_robust as tr

from .corruptions import KINDS, wrong_values
from .field_labels import class_tables, probes_on_clean_labels, probes_on_wrong_labels
from .field_series import time_series
from .harness import Report, array, at_most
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


SECTIONS = (
    values_and_counts,
    time_series,
    class_tables,
    overview,
    probes_on_clean_labels,
    probes_on_wrong_labels,
)
