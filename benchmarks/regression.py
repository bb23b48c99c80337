"""Regression with corrupt targets

Gaussian features, a unit-norm truth, float64. Error is the distance of the coefficients from the
truth, and the oracle is least squares on the clean rows. `paper` corruption adds U(-5, 5) times the
largest clean response, `shift` adds U(10, 20), and `opposite` uses the negated model's response.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm
from scipy.optimize import linprog
from sklearn.linear_model import HuberRegressor, RANSACRegressor

import torch_robust as tr

from . import planted
from .harness import Report, array, at_least, at_most

TORRENTS = ("torrent_fc", "torrent_gd", "torrent_hyb")


def exact_l1(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Median regression as its dual linear program, which HiGHS solves faster than the primal."""
    design = np.c_[x, np.ones(len(x))]
    result = linprog(-y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(-1, 1))
    return -result.eqlin.marginals[:-1]


def tukey(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """statsmodels' RLM with Tukey's biweight: the intercept, then the coefficients."""
    design = sm.add_constant(x, has_constant="add")
    return sm.RLM(y, design, sm.robust.norms.TukeyBiweight()).fit().params


PEERS = {
    "Huber": lambda x, y: HuberRegressor().fit(x, y).coef_,
    "RANSAC": lambda x, y: RANSACRegressor(random_state=0).fit(x, y).estimator_.coef_,
    "RLM": lambda x, y: sm.RLM(y, sm.add_constant(x)).fit(maxiter=15).params[1:],
    "Tukey": lambda x, y: tukey(x, y)[1:],
    "L1": lambda x, y: sm.QuantReg(y, sm.add_constant(x)).fit(max_iter=30).params[1:],
}


def ours(report: Report, data: planted.Planted, **options: Any) -> tr.Fit:
    return tr.fit(*report.tensors(data.x, data.y), **options)


def accuracy(report: Report) -> None:
    """Error over the oracle's

    100,000 by 100, noise 0.1, 30% corrupt. The peers are scikit-learn's HuberRegressor and RANSAC,
    and statsmodels' RLM (at most 15 iterations), the same with Tukey's biweight (at most 50), and
    QuantReg at the median (at most 30).
    """

    def rows() -> Iterator[list[Any]]:
        for kind, share in (("paper", 0.3), ("shift", 0.3), ("opposite", 0.3), ("paper", 0)):
            data = planted.regression(report.rng(), (100_000, 100), kind, share)
            fit, oracle = ours(report, data), data.oracle_error()
            wrongly = 100 * array(fit.outliers)[data.bad :].mean()
            yield [
                kind if share else "none",
                at_most(
                    data.error(array(fit.coef)) / oracle,
                    {"opposite": 1.35}.get(kind, 1.25) if share else 1.1,
                ),
                wrongly if share else at_most(wrongly, 1),
                *(data.error(peer(data.x, data.y)) / oracle for peer in PEERS.values()),
            ]

    report.table(["corruption", "ours", "% of clean rows flagged", *PEERS], rows())


def recovered(report: Report, data: planted.Planted, method: str, share: float) -> float:
    fit = ours(report, data, method=method, contamination=share)
    return float((data.error(array(fit.coef)) < 1e-4).mean())


def exact_recovery(report: Report) -> None:
    """Exact recovery without noise

    `paper` corruption at a known rate. A run succeeds if its error is under 1e-4. The table has 100
    runs of 1,000 by 50 at 40%, and each cell of the diagram 10 runs at 20 columns. L1 is an exact
    linear program. Each is timed once.
    """
    data = planted.regression(report.rng(), (100, 1000, 50), "paper", 0.4, noise=0)
    report.table(
        ["method", "success"],
        ([m, at_least(recovered(report, data, m, 0.4), 0.95)] for m in TORRENTS),
    )
    large = planted.regression(report.rng(), (10_000, 100), "paper", 0.4, noise=0)
    trimmed = partial(ours, report, large, method="torrent_hyb", contamination=0.4)
    hybrid, exact = report.seconds(trimmed, partial(exact_l1, large.x, large.y), runs=1)
    factor = exact / hybrid
    report.say(f"\nAt 10,000 by 100, HYB is faster than L1 by a factor of {at_least(factor, 20)}.")

    sizes, shares = range(110, 261, 30), np.arange(0.1, 0.75, 0.1)
    success = np.zeros((4, len(shares), len(sizes)))
    for i, share in enumerate(shares):
        for j, n in enumerate(sizes):
            data = planted.regression(report.rng(n), (10, n, 20), "paper", share, noise=0)
            success[:3, i, j] = [recovered(report, data, method, share) for method in TORRENTS]
            medians = np.stack([exact_l1(x, y) for x, y in zip(data.x, data.y, strict=True)])
            success[3, i, j] = (data.error(medians) < 1e-4).mean()
    figure, axes = plt.subplots(1, 4, figsize=(11, 3), sharey=True, layout="constrained")
    for ax, name, values in zip(axes, [*TORRENTS, "L1"], success, strict=True):
        mesh = ax.pcolormesh(sizes, shares, values, vmin=0, vmax=1, cmap="RdBu_r")
        ax.set(title=name, xlabel="rows")
    axes[0].set(ylabel="corrupt share")
    figure.colorbar(mesh, label="share recovered")
    report.figure(figure, "phase-diagram", "Recovery by rows and corrupt share")


def sparse(report: Report) -> None:
    """Sparse recovery

    Torrent-HD with s = 20 non-zero coefficients, n = 5 s log d, `paper` corruption and no noise.
    """

    def rows() -> Iterator[list[Any]]:
        for d, runs in ((5000, 20), (50_000, 1)):
            for share in (0.6, 0.7):
                shape = (runs, int(100 * math.log(d)), d)
                data = planted.regression(report.rng(), shape, "paper", share, 0, sparsity=20)
                fit = ours(report, data, sparsity=20, contamination=share)
                yield [d, f"{share:.0%}", f"{(data.error(array(fit.coef)) < 1e-6).sum()} of {runs}"]

    report.table(["d", "corrupt", "recovered exactly"], rows())


def consistency(report: Report) -> None:
    """CRR's error as the rows grow

    20 columns, noise 1, 30% `shift` corruption, the mean of 20 runs. A slope of -0.5 is 1/√n.
    """
    sizes, errors = (1000, 4000, 16_000, 64_000), []
    for n in sizes:
        data = planted.regression(report.rng(n), (20, n, 20), "shift", 0.3, noise=1)
        errors.append(
            data.error(array(ours(report, data, method="crr", contamination=0.3).coef)).mean()
        )
    slope = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    report.table([*(f"n = {n}" for n in sizes), "log-log slope"], [[*errors, slope]])


def classic(report: Report) -> None:
    """Small data sets with known outliers

    From R's robustbase, mostly after Rousseeuw and Leroy (1987). Rows count from 0. The last column
    is multi-start Torrent-FC's trimmed sum of squares over that of `ltsReg`, at the same h.
    """
    references = json.loads(report.file("classic/reference.json").read_text())

    def rows() -> Iterator[list[Any]]:
        for name in ("hbk", "starsCYG", "wood", "telef", "stackloss"):
            table = np.loadtxt(report.file(f"classic/{name}.csv"), delimiter=",", skiprows=1)
            x, y = report.tensors(table[:, :-1], table[:, -1])
            lts = references[name]["ltsReg"]
            trimmed = tr.fit(x, y, method="torrent_fc", contamination=1 - lts["h"] / len(y))
            squares = float((y - trimmed.predict(x)).square().sort().values[: lts["h"]].sum())
            flagged = tr.fit(x, y).outliers.nonzero()[:, 0].tolist()
            yield [
                name,
                flagged,
                lts["flagged_rows"],
                at_most(squares / lts["raw_trimmed_ss"], 1.01),
            ]

    report.table(["data", "we flag", "ltsReg flags", "trimmed sum"], rows())


def breakdown(report: Report) -> None:
    """Where the default breaks down

    The share of 50 problems of 200 by 8 whose error is over three times the oracle's mean.
    """
    shares = (0.2, 0.3, 0.4, 0.45)

    def failures(kind: str, share: float) -> str:
        data = planted.regression(report.rng(), (50, 200, 8), kind, share)
        errors = data.error(array(ours(report, data).coef))
        return f"{(errors > 3 * data.oracle_error().mean()).mean():.0%}"

    kinds = ("paper", "shift", "opposite", "leverage")
    report.table(
        ["corruption", *(f"{share:.0%} corrupt" for share in shares)],
        ([kind, *(failures(kind, share) for share in shares)] for kind in kinds),
    )


SECTIONS = (accuracy, exact_recovery, sparse, consistency, classic, breakdown)
