"""Groups of a long table, and amounts

The tables are those of the [field](field.md) page. They shaped the judge's rules for amounts.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from glum import GeneralizedLinearRegressor, TweedieDistribution

import torch_robust as tr

from .harness import Report, array, at_least, at_most

_GROUPS, _ROWS = 10_000, (30, 1000)
_FORMULA = "value ~ income + age + rooms + coast"


def _districts(report: Report) -> pd.DataFrame:
    data, rng = np.load(report.file("tables/reg_california.npz")), report.rng()
    x = data["x"][np.argsort(data["x"][:, 1], stable=True)]
    table = pd.DataFrame({"income": x[:, 7], "age": x[:, 2], "rooms": x[:, 3] / x[:, 6]})
    table["value"] = data["y"][np.argsort(data["x"][:, 1], stable=True)]
    table["coast"] = pd.Categorical(np.where(x[:, 8] > 0, "inland", "near"))
    sizes = np.exp(rng.uniform(*np.log(_ROWS), _GROUPS)).round().astype(int)
    rows = np.concatenate([rng.integers(len(x) - 2000) + rng.permutation(2000)[:n] for n in sizes])
    table = table.iloc[rows].assign(group=np.repeat(np.arange(_GROUPS), sizes))
    table["value"] *= np.where(rng.random(len(table)) < 0.05, 10, 1)
    return table.sample(frac=1, random_state=rng, ignore_index=True)


def speed(report: Report) -> None:
    """10,000 groups

    Each group is drawn from 2,000 of California's districts of about one latitude. Sizes are
    log-uniform from 30 to 1,000, the rows are shuffled, and 5% of the values are times 10. All fit
    `value ~ income + age + rooms + coast` and give standard errors; ours also makes `.rows` and
    `.groups`. The peer is `groupby` with statsmodels' `RLM`, run once.
    """
    table = _districts(report)

    def ours() -> Any:
        with warnings.catch_warnings(action="ignore", category=tr.RobustWarning):
            fits = tr.fit_table(table, _FORMULA, by="group", device=report.device)
        return fits.coefficients, fits.rows, fits.groups

    def by_formula() -> Any:
        return [smf.rlm(_FORMULA, rows).fit().bse for _, rows in table.groupby("group")]

    def by_arrays() -> Any:
        coded = sm.add_constant(table.assign(coast=table.coast.cat.codes))
        groups = (rows.drop(columns="group") for _, rows in coded.groupby("group"))
        return [sm.RLM(g.pop("value").to_numpy(), g.to_numpy(float)).fit().bse for g in groups]

    seconds = report.seconds(ours, runs=3)[0]
    peers = zip(
        ("with the formula", "on arrays"),
        report.seconds(by_formula, by_arrays, runs=1),
        strict=True,
    )
    report.say(f"\nThere are {len(table):,} rows, and ours takes {seconds:.1f} seconds.")
    report.table(["RLM", "its time over ours"], ([n, at_least(t / seconds, 30)] for n, t in peers))


def _totals(report: Report, x: np.ndarray, y: np.ndarray) -> list[Any]:
    loss = "gamma" if y.min() > 0 else "tweedie"

    def total(rows: Any, targets: np.ndarray, **options: Any) -> float:
        with warnings.catch_warnings(action="ignore", category=tr.RobustWarning):
            result = tr.fit(*report.tensors(x[rows], targets[rows]), loss, **options)
        return float(result.predict_mean(*report.tensors(x)).sum())

    every, plain = slice(None), tr.fit(*report.tensors(x, y), loss, contamination=0)
    peer = GeneralizedLinearRegressor(
        family=TweedieDistribution(plain.power), link="log", alpha=0, gradient_tol=1e-9
    )
    theirs = peer.fit(x, y).predict(x)
    gap = np.abs(array(plain.predict_mean(*report.tensors(x))) - theirs).sum() / theirs.sum()
    draws = (report.rng(seed).random(len(y)) < 0.05 for seed in range(5))
    dirty = [total(every, np.where(b, 100 * y, y)) / total(~b, y, contamination=0) for b in draws]
    errors = np.abs(np.array(dirty) - 1)
    clean = total(every, y) / total(every, y, contamination=0)
    return [loss, f"{gap:.0e}", clean, at_most(float(np.median(errors)), 0.05), errors.max()]


def amounts(report: Report) -> None:
    """Gamma and Tweedie

    Each table whose targets are at least 0 gets the gamma loss, or Tweedie's with power 1.5 if it
    has zeros. The gap is the mean absolute difference of the plain fit's predictions from glum's,
    over their mean. The total is the sum of the predictions for all rows. On the untouched table
    it is given over the plain fit's. With 5% of the targets times 100, its relative error is
    against the plain fit of the other rows, in five draws.
    """

    def rows() -> Iterator[list[Any]]:
        for path in sorted(report.file("tables").glob("[cr]*.npz")):
            x, y = (np.load(path)[name].astype(float) for name in "xy")
            if y.min() >= 0:
                yield [path.stem, *_totals(report, x, y)]

    header = ["table", "loss", "gap to glum", "untouched total", "median error", "worst"]
    report.table(header, rows())


SECTIONS = (speed, amounts)
