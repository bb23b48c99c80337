"""Corrupt features

The filters of *Robust Regression Revisited*, and `"auto"` on rows that are strong enough to be
fitted.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import HuberRegressor, LogisticRegression

import torch_robust as tr
from torch_robust import functional
from torch_robust._judges import filtered
from torch_robust._judges.poison import values as search
from torch_robust._judges.poison.search import Poison
from torch_robust.functional._solution import Estimate

from . import planted
from .harness import Report, array, at_least, at_most
from .memory import extra_memory


def filter_cost(report: Report) -> None:
    """The cost of FastCovFilter

    On implicit gradients, with 5% of the rows shifted together. Memory is the peak beyond the
    data's own, over the data's size, at 2,000 by 20,000 (where a d by d matrix would be 10) and at
    200,000 by 200 (where a copy of the gradients would be 1). Times are over that at 20,000 by 200,
    which may fit in the processor's cache; a bare product with the larger data then takes over 10
    times as long too.
    """

    def seconds(n: int, d: int) -> float:
        x = report.rng().normal(size=(n, d)).astype(np.float32)
        x[: n // 20] += 30 / d**0.5
        x, residuals = report.tensors(x, np.sign(x[:, 1]))
        return report.seconds(partial(functional.fast_cov_filter, x, 2.0, residuals=residuals))[0]

    base = seconds(20_000, 200)
    report.table(
        ["10 times the rows", "10 times the columns", "memory, wide", "memory, tall"],
        [[
            *(at_most(seconds(*shape) / base, 13) for shape in ((200_000, 200), (20_000, 2000))),
            *(extra_memory("filter", shape) for shape in ((2000, 20_000), (200_000, 200))),
        ]],
    )  # fmt: skip


def poisoned_classes(report: Report) -> None:
    """Two classes with a poisoned cluster

    10,000 by 50, a truth of norm 4, and 10% of the rows replaced by one wrongly labelled cluster at
    45 degrees to it. Cells are points of test accuracy lost against scikit-learn's logistic fit of
    the clean rows; the target is 1, and 0.3 without poison. `robust_accel` is given the rate,
    and its columns are its own answer.
    """
    x_test = report.rng(1).normal(size=(200_000, 50))

    def rows() -> Iterator[list[Any]]:
        for distance, spread in [(0, 0), *((d, s) for d in (2, 4, 10) for s in (1, 0.1))]:
            share = 0.1 if distance else 0
            data = planted.classification(report.rng(), (10_000, 50), share, distance, spread)
            chance = expit(x_test @ data.truth)
            x, y = report.tensors(data.x, data.y)
            fits = [
                tr.fit(x, y, loss, **options)
                for options in ({}, {"method": "robust_accel", "contamination": 0.1})
                for loss in ("logistic", "hinge")
            ]
            guesses = [
                *(
                    LogisticRegression().fit(data.x[i:], data.y[i:]).predict(x_test)
                    for i in (data.bad, 0)
                ),
                *(array(fit.predict_label(x_test)) for fit in fits),
            ]
            best, *others = (100 * np.where(guess, chance, 1 - chance).mean() for guess in guesses)
            yield [
                f"distance {distance}, spread {spread}" if distance else "none",
                *(f"{best - other:.2f}" for other in others),
                f"{array(fits[0].outliers)[data.bad :].mean():.2%}",
            ]

    header = ["poison", "plain", "auto, logistic", "auto, hinge", "accel, logistic", "accel, hinge"]
    report.table([*header, "clean rows flagged"], rows())


def own_results(report: Report) -> None:
    """What the named methods add

    3,000 by 20, a truth of norm 1 and noise 0.5. Cells are the coefficients' distance from the
    truth, as the median of three draws. A named method takes its constants from an automatic fit,
    filters all rows itself, and is then solved with its own weights. "Without it" is that pipeline
    with the algorithm replaced by one that returns its start, and so filters nothing. "Blind" has
    the automatic fit's search for poison switched off, so that its constants come from a poisoned
    fit.
    """

    def dirty(kind: str, draw: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        rng = report.rng(draw)
        x, basis = rng.normal(size=(3000, 20)), np.linalg.qr(rng.normal(size=(20, 20)))[0]
        y, bad = (
            x @ basis[0] + 0.5 * rng.normal(size=3000),
            {"none": 0, "sphere": 300}.get(kind, 750),
        )
        if kind == "sphere":
            x[:bad] = 4 * 20**0.5 * planted.unit(x[:bad])
            y[:bad] = x[:bad] @ (basis[0] + 0.5 * basis[1])
        else:
            x[:bad] = 0.1 * x[:bad] + 15 * basis[1 + np.arange(bad) % 8]
            y[:bad] = x[:bad] @ basis[0] + 4.5
        return x, y, basis[0], bad

    def error(kind: str, method: str, **stand_ins: Any) -> float:
        errors = []
        with ExitStack() as stack:
            for name, stand_in in stand_ins.items():
                module = search if name == "find_poison" else filtered
                stack.enter_context(patch.object(module, name, stand_in))
            for x, y, truth, bad in map(partial(dirty, kind), range(3)):
                options = {"method": method} if method else {"contamination": 0}
                rows = slice(0 if method else bad, None)
                fit = tr.fit(*report.tensors(x[rows], y[rows]), **options)
                errors.append(np.linalg.norm(array(fit.coef) - truth))
        return float(np.median(errors))

    def start_only(setting: Any, theta: torch.Tensor, *_: Any) -> Estimate:
        total = setting.problem.total
        return Estimate(
            theta, setting.problem.weights / total[:, None], total > 0, total.long() * 0
        )

    without = {"run_fast_regression": start_only, "robust_accel": lambda _, theta, *_a, **_k: theta}
    blind = {"find_poison": lambda rows, sample, *_: Poison(sample.weights < 0, rows.weights < 0)}
    kinds = {"none": "none", "sphere": "10% on a sphere", "clusters": "25% in eight clusters"}
    versions = [("clean rows", "", {}), ("auto", "auto", {}), ("auto, blind", "auto", blind)]
    for method in ("fast_regression", "robust_accel"):
        for suffix, stand_ins in (("", {}), (", blind", blind), (", without it", without)):
            versions.append((method + suffix, method, stand_ins))
    report.table(
        ["fit", *kinds.values()],
        ([name, *(error(kind, method, **how) for kind in kinds)] for name, method, how in versions),
    )


def leverage(report: Report) -> None:
    """Least squares with leverage rows

    10% of the rows have x = 0.3 noise + 5 truth and y = -5. Errors are over the oracle's. The
    second table has 40 rows per column, and FastRegression's error with the true constants.
    """

    def ratios(shape: tuple[int, int]) -> list[Any]:
        data = planted.regression(report.rng(), shape, "leverage", 0.1)
        x, y = report.tensors(data.x, data.y)
        coefs = [array(tr.fit(x, y, method=method).coef) for method in ("auto", "fast_regression")]
        coefs.append(HuberRegressor().fit(data.x, data.y).coef_)
        auto, *others = (data.error(coef) / data.oracle_error() for coef in coefs)
        return [shape, at_most(auto, 1.5), *others]

    report.table(
        ["size", "auto", "fast_regression", "Huber"], map(ratios, ((100_000, 100), (20_000, 512)))
    )

    def error(d: int) -> float:
        data = planted.regression(report.rng(), (40 * d, d), "leverage", 0.1)
        x, y = report.tensors(data.x, data.y)
        solution = functional.fast_regression(x, y, 0.1, noise=0.1, smoothness=1.4, radius=1.0)
        return float(data.error(array(solution.coef)))

    widths = (16, 64, 256, 512)
    report.table([f"d = {d}" for d in widths], [[error(d) for d in widths]])


def _plant(
    rng: np.random.Generator, x: np.ndarray, direction: np.ndarray, distance: float
) -> np.ndarray:
    """``x`` with its first 5% in a cluster that lies ``distance`` standard deviations out."""
    bad, z = len(x) // 20, (x - x.mean(0)) / (x.std(0) + 1e-12)
    direction = planted.unit(direction)
    cluster = distance * (z @ direction).std() * direction + 0.3 * rng.normal(size=z[:bad].shape)
    return np.concatenate([x.mean(0) + x.std(0) * cluster, x[bad:]])


def real_features(report: Report) -> None:
    """Real features with 5% planted poison

    The poison is a cluster along the features' correlation with the target, with a contradicting
    target. Concrete (Yeh, UCI) has the mean square error over five random 800/230 splits. AG News
    (Gulli; Zhang, Zhao and LeCun), Business against Sci/Tech with clean labels, has the error rate
    on its test split. The plain fits are least squares and scikit-learn's logistic regression.
    """
    table = np.loadtxt(report.file("concrete.csv"), delimiter=",", skiprows=1)
    news = np.load(report.file("noisy_ag_news.npz"))

    def concrete(distance: float, split: int) -> list[float]:
        rng = report.rng(split)
        train, test = np.split(rng.permutation(table), [800])
        x, y = train[:, :-1], train[:, -1]
        dirty = _plant(rng, x, np.corrcoef(train.T)[-1, :-1], distance)
        targets = np.where(np.arange(800) < 40, y.mean() - 2 * y.std(), y)
        plain = [planted.least_squares(*pair) for pair in ((x[40:], y[40:]), (dirty, targets))]
        guesses = [test[:, :-1] @ theta[:-1] + theta[-1] for theta in plain]
        guesses.append(array(tr.fit(*report.tensors(dirty, targets)).predict(test[:, :-1])))
        return [np.mean((guess - test[:, -1]) ** 2) for guess in guesses]

    def topics(distance: float) -> list[float]:
        rows, test = news["y_train_clean"] >= 2, news["y_test"] >= 2
        x, y = news["x_train"][rows].astype(np.float32), news["y_train_clean"][rows] == 3
        x_test, bad = news["x_test"][test].astype(np.float32), len(x) // 20
        dirty = _plant(
            report.rng(), x, (x[y].mean(0) - x[~y].mean(0)) / (x.std(0) + 1e-12), distance
        )
        dirty, labels = dirty.astype(np.float32), y & (np.arange(len(y)) >= bad)
        pairs = ((x[bad:], y[bad:]), (dirty, labels))
        guesses = [LogisticRegression(C=3).fit(*pair).predict(x_test) for pair in pairs]
        guesses.append(
            array(tr.fit(*report.tensors(dirty, labels), "logistic").predict_label(x_test))
        )
        return [np.mean(guess != (news["y_test"][test] == 3)) for guess in guesses]

    def rows() -> Iterator[list[Any]]:
        for distance in (3, 6, 12):
            errors = np.mean([concrete(distance, split) for split in range(5)], 0)
            for name, (best, plain, ours) in (("concrete", errors), ("AG News", topics(distance))):
                yield [
                    name,
                    distance,
                    best,
                    plain,
                    ours,
                    at_least((plain - ours) / (plain - best), 0.8),
                ]

    report.table(["data", "distance", "clean rows", "plain", "ours", "share recovered"], rows())


def acceleration(report: Report) -> None:
    """Acceleration

    Least squares of 2,000 by 10 without noise, whose columns' variances span a condition number κ,
    with 5% of the targets shifted. Both methods use the same filtered oracle, and the count is of
    its calls until the error first falls to 2% of where it began.
    """

    class ArrivedError(Exception):
        pass

    def calls(kappa: int, accelerated: bool) -> int:
        x = report.rng().normal(size=(2000, 10)) * np.logspace(0, -np.log10(kappa) / 2, 10)
        y = x.sum(1) + 1000 * (np.arange(2000) < 100)
        x, y = report.tensors(x, y)
        filtered, count = functional.gradient_oracle(x, y, contamination=0.075, bias=False), 0

        def oracle(theta: torch.Tensor, radius: torch.Tensor | None) -> torch.Tensor:
            nonlocal count
            if (theta - 1).norm() <= 0.02 * 10**0.5:
                raise ArrivedError
            count += 1
            return filtered(theta, radius)

        theta = torch.zeros_like(x[0])
        try:
            if accelerated:
                functional.robust_accel(
                    oracle, theta, 4.0, smoothness=1.1, kappa=1.2 * kappa, n_phases=20
                )
            for _ in range(20 * kappa):
                theta = theta - oracle(theta, None) / 1.1
        except ArrivedError:
            return count
        raise AssertionError("the error never fell far enough")

    kappas = (10, 100, 1000, 10_000)
    counts = {
        name: [calls(k, fast) for k in kappas]
        for name, fast in (("RobustAccel", True), ("robust gradient descent", False))
    }
    powers = [np.polyfit(np.log(kappas), np.log(values), 1)[0] for values in counts.values()]
    report.table(
        ["method", *(f"κ = {kappa}" for kappa in kappas), "power of κ"],
        (
            [name, *values, power]
            for (name, values), power in zip(
                counts.items(), [at_most(powers[0], 0.6), powers[1]], strict=True
            )
        ),
    )
    figure, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
    for name, values in counts.items():
        ax.loglog(kappas, values, "o-", label=name)
    ax.set(xlabel="condition number", ylabel="oracle calls")
    ax.legend()
    report.figure(figure, "acceleration", "Oracle calls by condition number")


def moreau(report: Report) -> None:
    """The Moreau gradient

    2,000 by 5 with 5% poison at distance 20, λ = 1. The reference is the clean rows' prox, by
    SciPy's Powell method. The paper's bound on the error is √(L ε), with its constant taken as 1.
    """
    data = planted.classification(report.rng(), (2000, 5), 0.05, distance=20)
    signed = (2 * data.y - 1)[data.bad :, None] * data.x[data.bad :]
    losses = {"hinge": lambda m: np.maximum(1 - m, 0), "logistic": lambda m: np.logaddexp(0, -m)}
    theta = report.rng(1).normal(size=5)

    def row(name: str) -> list[Any]:
        prox = minimize(
            lambda u: losses[name](signed @ u).mean() + ((u - theta) ** 2).sum() / 2,
            theta,
            method="Powell",
            tol=1e-10,
        )
        x, y, point = report.tensors(data.x, data.y, theta)
        oracle = functional.gradient_oracle(x, y, name, smoothness=1.1, bias=False)
        gradient = array(functional.moreau_gradient(oracle, point, 1.0, smoothness=1.1))
        error = np.linalg.norm(gradient - (theta - prox.x))
        return [name, np.linalg.norm(gradient), at_most(error, round((1.1 * 0.05) ** 0.5, 3))]

    report.table(["loss", "gradient's norm", "error"], map(row, losses))


SECTIONS = (
    filter_cost,
    own_results,
    poisoned_classes,
    leverage,
    real_features,
    acceleration,
    moreau,
)
