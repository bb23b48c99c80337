"""The named methods: their time, and poison in many clusters"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.linear_model import HuberRegressor

from . import planted
from .batches import quiet_fit
from .harness import Report, array

_METHODS = (
    "auto",
    "torrent_fc",
    "torrent_gd",
    "torrent_hyb",
    "crr",
    "fast_regression",
    "robust_accel",
)
_SHAPES = (20_000, 25), (80_000, 25), (20_000, 100)


def time(report: Report) -> None:
    """Time

    Gaussian regressions with 20% of the targets shifted, and the best of two runs. Each method is
    given that rate. Huber is scikit-learn's HuberRegressor. A method whose time is linear in rows
    times columns takes 4 times as long with 4 times either.
    """
    tables = [planted.regression(report.rng(), shape, "shift", 0.2) for shape in _SHAPES]
    huber = np.array(
        report.seconds(*(partial(HuberRegressor().fit, t.x, t.y) for t in tables), runs=2)
    )

    def rows() -> Iterator[list[Any]]:
        for method in _METHODS:
            fit = partial(quiet_fit, method=method, contamination=0.2)
            times = report.seconds(
                *(partial(fit, *report.tensors(t.x, t.y)) for t in tables), runs=2
            )
            yield [f"`{method}`", times[0] / huber[0], times[1] / times[0], times[2] / times[0]]
        yield ["Huber", 1, *huber[1:] / huber[0]]

    sizes = ["time over Huber's, at 20,000 by 25", "4 times the rows", "4 times the columns"]
    report.table(["method", *sizes], rows())


def _errors(report: Report, loss: str, clusters: int, distance: float, seed: int) -> list[float]:
    rng, bad = report.rng(seed), 1200 if loss == "squared" else 900
    x, truth = rng.normal(size=(6000, 30)), planted.unit(rng.normal(size=30))
    centres = distance * planted.unit(rng.normal(size=(clusters, 30)))
    x[:bad] = 0.1 * x[:bad] + centres[np.arange(bad) % clusters]
    if loss == "squared":
        y = x @ truth + np.r_[np.full(bad, distance / 5), rng.normal(size=6000 - bad)]
    else:
        y = np.r_[x[:bad] @ truth < 0, 3 * x[bad:] @ truth + rng.logistic(size=6000 - bad) > 0]

    def error(first: int = 0, **options: Any) -> float:
        coef = array(quiet_fit(*report.tensors(x[first:], y[first:]), loss, **options).coef)
        return float(np.linalg.norm((coef if loss == "squared" else planted.unit(coef)) - truth))

    filters = ("robust_accel", "fast_regression")[: 1 + (loss == "squared")]
    plain = error(bad, contamination=0), error(contamination=0)
    return [*plain, error(), *(error(method=method) for method in filters)]


def many_clusters(report: Report) -> None:
    """Poison in many clusters

    6,000 by 30, with a truth of norm 1. Tight clusters lie at a distance from the centre, where a
    clean row's is about 5.5. They hold 20% of a regression's rows, with targets too high by a fifth
    of that distance and noise 1, or 15% of two classes' rows, with the wrong label. Cells are the
    distance of the coefficients, or of their direction, from the truth: the median of three draws.
    """

    def rows() -> Iterator[list[Any]]:
        cases = ("squared", 1), ("squared", 12), ("squared", 40), ("logistic", 8)
        for (loss, clusters), distance in itertools.product(cases, (6, 10, 15)):
            errors = np.median([_errors(report, loss, clusters, distance, s) for s in range(3)], 0)
            yield [loss, clusters, distance, *errors, ""][:8]

    fits = ["clean rows", "plain", "`auto`", "`robust_accel`", "`fast_regression`"]
    report.table(["loss", "clusters", "distance", *fits], rows())


SECTIONS = (time, many_clusters)
