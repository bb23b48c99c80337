"""Poison in real data

Groups of rows that stand apart in the features and contradict the others, under default arguments.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.svm import LinearSVC

import torch_robust as tr

from .harness import Report, array, at_most
from .splits import cell, over_splits, tables

LOSSES = {"reg": "squared", "count": "poisson", "bin": "logistic", "multi": "cross_entropy"}
# The share of the rows, the number of groups, and their distance and spread in standard deviations.
SHAPES = {
    "5% in one tight group": (0.05, 1, 3, 0.1),
    "15% in six tight groups": (0.15, 6, 3, 0.1),
    "15% in three loose groups": (0.15, 3, 4, 0.6),
    "15% in twenty groups": (0.15, 20, 3, 0.2),
}


def _plant(
    rng: np.random.Generator, x: np.ndarray, y: np.ndarray, clean: tr.Fit, shape: str
) -> tuple[np.ndarray, np.ndarray, int]:
    """Copies of ``x`` and ``y`` whose first rows are poison, and how many those are."""
    share, groups, distance, spread = SHAPES[shape]
    amounts = np.array([len(np.unique(column)) > 5 for column in x.T])
    amounts = np.flatnonzero(amounts if amounts.any() else ~amounts)
    centres, sd, bad = x[rng.integers(len(x), size=groups)], x.std(0), round(share * len(x))
    for centre in centres:
        moved = rng.permutation(amounts)[:3]
        centre[moved] += distance * sd[moved]
    group, dirty = np.arange(bad) % groups, x.copy()
    dirty[:bad] = centres[group]
    dirty[:bad, amounts] += spread * sd[amounts] * rng.normal(size=(bad, len(amounts)))
    usual = array(clean.predict_mean(centres))[group]
    if clean.loss == "squared":
        wrong = usual + y.std() * rng.normal(4, 0.1, bad)
    elif clean.loss == "poisson":
        wrong = rng.poisson(5 * usual.clip(max=y.max()) + 4 * y.std())
    else:
        wrong = usual < 0.5 if usual.ndim == 1 else usual.argmin(1)
    return dirty, np.r_[wrong, y[bad:]], bad


def _table_case(report: Report, path: Path, shape: str, split: int) -> dict[str, float]:
    data, loss = np.load(path), LOSSES[path.stem.split("_")[0]]
    values, labelled = data["y"].astype(float), loss in ("logistic", "cross_entropy")
    x, x_test, y, y_test = train_test_split(
        data["x"].astype(float),
        values,
        test_size=0.3,
        random_state=report.seed + split,
        stratify=values if labelled else None,
    )
    classes = {"num_classes": int(values.max()) + 1} if loss == "cross_entropy" else {}

    def fit(x: np.ndarray, y: np.ndarray, rate: Any = 0) -> tr.Fit:
        return tr.fit(*report.tensors(x, y), loss, contamination=rate, **classes)

    def error(fit: tr.Fit) -> float:
        guess = array(fit.predict_mean(x_test))
        if labelled:
            return float(log_loss(y_test, guess, labels=np.unique(values)))
        measure = mean_squared_error if loss == "squared" else mean_poisson_deviance
        return float(measure(y_test, guess))

    x, y, bad = _plant(report.rng(split), x, y, fit(x, y), shape)
    ours, reference = fit(x, y, "auto"), error(fit(x[bad:], y[bad:]))
    found = 100 * array(ours.outliers)[:bad].mean()
    return {"ours": error(ours) / reference, "plain": error(fit(x, y)) / reference, "found": found}


def planted_groups(report: Report) -> None:
    """Groups planted in tables

    The 39 tables of the [field suite](field.md), with its splits. Each group lies around a real row
    that is moved in three columns, by 3 standard deviations (4 if loose), with a spread of 0.1 (0.6
    if loose; 0.2 for twenty). Its target is 4 standard deviations too high, or the least likely
    class. Cells give the test loss over the clean rows' as the median, the 90th percentile and the
    worst over the sets. No table was held aside while the search was developed.
    """

    def rows() -> Iterator[list[Any]]:
        for shape in SHAPES:
            for name, kinds in (("values, counts", ("reg", "count")), ("labels", ("bin", "multi"))):
                results = {
                    path.stem: over_splits(partial(_table_case, report, path, shape))
                    for path in tables(report, *kinds)
                }
                found = float(np.mean([figures["found"] for figures in results.values()]))
                ours = cell(results, "ours", (1.02, 1.15) if "tight" in shape else ())
                yield [shape, name, ours, cell(results, "plain"), found]

    report.table(["poison", "targets", "ours", "plain", "mean % of it flagged"], rows())


def _overlap_errors(report: Report, d: int, off: float, draw: int) -> list[float]:
    rng = report.rng(draw)
    truth, change = (v / np.linalg.norm(v) for v in rng.normal(size=(2, d)))
    x, bad = rng.normal(size=(3000, d)), np.arange(3000) < 450
    x[bad] *= 3.5
    y = x @ truth + off * bad * (x @ change) + 0.5 * rng.normal(size=3000)
    runs = ((x, y, "auto"), (x, y, 0), (x[~bad], y[~bad], 0))
    fits = (tr.fit(*report.tensors(x, y), contamination=rate) for x, y, rate in runs)
    return [float(np.linalg.norm(array(fit.coef) - truth)) for fit in fits]


def overlapping(report: Report) -> None:
    """Poison that overlaps the data

    3,000 Gaussian rows with noise 0.5, of which 15% are 3.5 times as wide and follow slightly
    different coefficients. Cells give the coefficients' error in norm, as the mean of five draws.
    """

    def row(d: int, off: float) -> list[Any]:
        errors = [_overlap_errors(report, d, off, draw) for draw in range(5)]
        return [d, off, *np.mean(errors, 0)]

    rows = (row(d, off) for d in (3, 10, 50) for off in (0.3, 0.5))
    report.table(["columns", "coefficients off by", "ours", "plain", "clean rows"], rows)


def _swapped(report: Report, path: Path) -> Iterator[tuple[str, float]]:
    """Each of a table's problems, and its test loss over the plain fit's."""
    table = np.load(path)["x"].astype(float)
    for column in report.rng().permutation(table.shape[1])[:10]:
        y, x = table[:, column], np.delete(table, column, 1)
        levels = np.unique(y)
        if len(levels) == 2 and min(np.sum(y == level) for level in levels) >= 20:
            loss, measure, y = "logistic", partial(log_loss, labels=[0, 1]), y == levels[1]
        elif len(levels) > 20:
            loss, measure = "squared", mean_squared_error
        else:
            continue
        x, x_test, y, y_test = train_test_split(x, y, test_size=0.3, random_state=report.seed)
        fits = (tr.fit(*report.tensors(x, y), loss, contamination=rate) for rate in ("auto", 0))
        ours, plain = (measure(y_test, array(fit.predict_mean(x_test))) for fit in fits)
        if plain > 1e-3 * y.var():  # else the column is a sum of the others
            yield loss, ours / plain


def other_targets(report: Report) -> None:
    """Real subgroups

    What the default costs where nothing was planted, on problems that no table was made for. Up to
    ten columns of each table are predicted from its other columns, on one split. Cells give the
    test loss over the plain fit's. Where it is high, a real subgroup was taken for corruption.
    """
    paths = tables(report, *LOSSES)
    results = [result for path in paths for result in _swapped(report, path)]

    def row(loss: str) -> list[Any]:
        ratios = np.array([ratio for kind, ratio in results if kind == loss])
        return [loss, len(ratios), *np.quantile(ratios, [0.5, 0.9, 1]), int(sum(ratios > 1.05))]

    header = ["loss", "problems", "median", "90th percentile", "worst", "problems over 1.05"]
    report.table(header, map(row, ("squared", "logistic")))


def enron(report: Report) -> None:
    """Sever's attacks on Enron spam

    4,137 mails by 5,116 word counts (Metsis, Androutsopoulos and Paliouras 2006), with six attacks
    by Diakonikolas et al. 2019. Cells are test error rates; those of Sever and of no defence are
    the authors' own, for an SVM. The peer in time is scikit-learn's LinearSVC at their
    penalty. Each takes the better of two runs.
    """
    data, ratios = np.load(report.file("enron.npz")), []

    def read(part: str) -> tuple[np.ndarray, np.ndarray]:
        x = np.zeros((len(data[f"{part}_y"]), 5116), np.float32)
        x[tuple(data[f"{part}_index"])] = data[f"{part}_value"]
        return x, data[f"{part}_y"]

    x_test, y_test = read("test")

    def row(attack: int | None) -> list[Any]:
        parts = [read("train"), *([] if attack is None else [read(f"attack{attack}")])]
        x, y = map(np.concatenate, zip(*parts, strict=True))
        published = ["", ""] if attack is None else data["reference"][attack, 1:].tolist()
        percent = 0 if attack is None else round(100 * len(parts[1][1]) / len(parts[0][1]))
        peer = LinearSVC(loss="hinge", C=1 / (0.09 * len(y)), intercept_scaling=10, max_iter=20_000)
        fits = {}

        def run(loss: str) -> None:
            fits[loss] = tr.fit(*report.tensors(x, y), loss)

        ours = (partial(run, loss) for loss in ("logistic", "hinge"))
        base, *times = report.seconds(partial(peer.fit, x, y), *ours, runs=2)
        ratios.extend(seconds / base for seconds in times)
        errors = (np.mean(array(fit.predict_label(x_test)) != y_test) for fit in fits.values())
        target = {0: 0.037, 1: 0.05, 3: 0.08}[percent]
        return [f"{percent}%", *published, *(at_most(error, target) for error in errors)]

    header = ["poison", "no defence", "Sever", "ours, logistic", "ours, hinge"]
    report.table(header, map(row, (None, *range(6))))
    report.say(f"\nOur median time over LinearSVC's is {at_most(np.median(ratios), 10)}.")


SECTIONS = (enron, planted_groups, overlapping, other_targets)
