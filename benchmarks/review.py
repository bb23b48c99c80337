"""Checking a few rows

The sets are those of the [field suite](field.md) whose labels came from crowd workers or keyword
rules, and NoisyAG-News, each with at most 4,000 rows. Their true labels answer in a person's place.
A figure is points of test accuracy over the plain fit of the given labels, as the mean over three
draws of the rows. The priors of the method were chosen on these sets' training rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from cleanlab.rank import get_label_quality_scores
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_predict

import torch_robust as tr

from .harness import Report, array, at_least, at_most
from .planted import move_labels

_REAL = (
    "noisy_ag_news",
    *(f"probes/{name}" for name in ("hausa", "movies", "music", "sms", "trec", "yoruba")),
)
_CLEAN = "probes/digits", "probes/fmnist_cnn", "probes/fmnist_pixels"
_TARGETS = {2: 3.5, 5: 5, 10: 6.5}  # by the percentage that is checked
_DRAWS = 3


class _Case(NamedTuple):
    report: Report
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray

    def fit(self, **options: Any) -> tr.Fit:
        return tr.fit(*self.report.tensors(self.x, self.y), "cross_entropy", **options)

    def points(self, fit: tr.Fit) -> float:
        return 100 * np.mean(array(fit.predict_label(self.x_test)) == self.y_test)

    def reviewed(self, first: tr.Fit, answers: np.ndarray, percent: int, rounds: int = 3) -> tr.Fit:
        fit, checked = first, np.full(len(self.y), -100)
        for _ in range(rounds):
            rows = array(fit.to_check(len(self.y) * percent // (100 * rounds)))
            checked[rows] = answers[rows]
            fit = self.fit(checked=checked, start=fit)
        return fit


def _case(report: Report, name: str, draw: int, most: int = 4000) -> _Case:
    data = np.load(report.file(f"{name}.npz"))
    rows = report.rng(draw).permutation(len(data["y_train"]))[:most]
    y, truth = (data[part][rows].astype(int) for part in ("y_train", "y_train_clean"))
    x, x_test = data["x_train"][rows].astype(np.float32), data["x_test"].astype(np.float32)
    return _Case(report, x, y, truth, x_test, data["y_test"])


def _gains(case: _Case, rng: np.random.Generator) -> Iterator[tuple[tuple[str, int], float]]:
    first, n = case.fit(), len(case.y)
    plain = case.points(first.plain)
    held_out = cross_val_predict(
        LogisticRegression(C=10, max_iter=300), case.x, case.y, method="predict_proba"
    )
    suspects, shuffled = get_label_quality_scores(case.y, held_out).argsort(), rng.permutation(n)
    careless = move_labels(rng, case.truth, 0.1, "random")
    for percent in _TARGETS:
        worst, drawn = (
            {row: case.truth[row] for row in rows[: n * percent // 100]}
            for rows in (suspects, shuffled)
        )
        fits = {
            "ours": case.reviewed(first, case.truth, percent),
            "ours, in one round": case.reviewed(first, case.truth, percent, 1),
            "ours, with random picks": case.fit(checked=drawn, start=first),
            "ours, with a checker who is 10% wrong": case.reviewed(first, careless, percent),
            "mending cleanlab's picks": case.fit(checked=worst, contamination=0),
        }
        yield from (((way, percent), case.points(fit) - plain) for way, fit in fits.items())
        rest = ~array(fits["ours"].checked)
        yield (
            ("AUROC", percent),
            roc_auc_score((case.y != case.truth)[rest], array(fits["ours"].scores)[rest]),
        )
    yield ("ours", 0), case.points(first) - plain
    yield ("ours", 100), case.points(case.fit(checked=case.truth, contamination=0)) - plain


def real_errors(report: Report) -> None:
    """Real wrong labels

    Ours is three rounds of `to_check` and `checked=`. For the peer, the rows with cleanlab's lowest
    label quality, from five folds of `LogisticRegression(C=10)`, get their true labels, and the
    plain fit is made again. The first table gives the means over the seven sets.
    """
    runs = [
        [dict(_gains(_case(report, name, draw), report.rng(draw))) for draw in range(_DRAWS)]
        for name in _REAL
    ]
    by_set = {
        key: np.array([np.mean([run[key] for run in draws]) for draws in runs])
        for key in runs[0][0]
    }
    ways = [way for way, percent in by_set if percent == 5 and way != "AUROC"]
    rows = [[way, *(by_set[way, percent].mean() for percent in _TARGETS)] for way in ways]
    rows[0][1:] = map(at_least, rows[0][1:], _TARGETS.values())
    report.table(["rows checked", *(f"{percent}%" for percent in _TARGETS)], rows)

    figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for way in ways:
        start = by_set["ours", 0].mean() * way.startswith("ours")
        gains = [start, *(by_set[way, percent].mean() for percent in _TARGETS)]
        axes.plot([0, *_TARGETS], gains, "o--" if "," in way else "o-", label=way)
    axes.set(xlabel="rows checked (%)", ylabel="points of accuracy over the plain fit")
    axes.legend(frameon=False)
    report.figure(figure, "review", "Accuracy against the share of rows checked")

    columns = [by_set["ours", percent] for percent in (0, *_TARGETS, 100)]
    report.table(
        [
            "ours, by set",
            "no checks",
            "2%",
            "5%",
            "10%",
            "all rows",
            "AUROC of unchecked rows' scores, at 5%",
        ],
        zip(
            (name.removeprefix("probes/") for name in _REAL),
            *columns,
            by_set["AUROC", 5],
            strict=True,
        ),
    )
    least = min(by_set["ours", 5].min(), by_set["ours", 10].min())
    auroc = at_least(by_set["AUROC", 5].mean(), 0.81)
    report.say(f"\nThe least gain at 5% or 10% is {at_least(least, -1.5)}; the mean AUROC {auroc}.")


def harm(report: Report) -> None:
    """Where there is nothing to learn

    Three sets with right labels, untouched and with 40% moved to a random class. The figure is
    points over our own fit without checks, after 5% were checked.
    """

    def gains(name: str, draw: int) -> Iterator[float]:
        case, rng = _case(report, name, draw), report.rng(draw)
        flipped, careless = (move_labels(rng, case.y, share, "random") for share in (0.4, 0.1))
        for y, answers in ((case.y, case.y), (flipped, case.y), (case.y, careless)):
            first = (dirty := case._replace(y=y)).fit()
            yield case.points(dirty.reviewed(first, answers, 5)) - case.points(first)

    means = (np.mean([[*gains(name, draw)] for draw in range(_DRAWS)], 0) for name in _CLEAN)
    rows = (
        [name.removeprefix("probes/"), *(at_least(gain, -0.7) for gain in row[:2]), row[2]]
        for name, row in zip(_CLEAN, means, strict=True)
    )
    report.table(
        ["set", "untouched", "flipped", "untouched, with a checker who is 10% wrong"], rows
    )


def cost(report: Report) -> None:
    """Time

    The best of two runs, over the first fit's. 5% of the rows are picked, or 500 if that is fewer,
    and the further round starts from the first fit. The last set is 10 Gaussian classes, where a
    rule labels all of the second and most of the third as the first.
    """
    rng = report.rng()
    truth = rng.integers(10, size=100_000)
    x = (
        rng.standard_normal((100_000, 768), np.float32)
        + 0.1 * rng.standard_normal((10, 768), np.float32)[truth]
    )
    y = np.where((truth == 1) | ((truth == 2) & (x[:, 0] > -0.25)), 0, truth)
    cases = {name.removeprefix("probes/"): _case(report, name, 0, 10_000) for name in _REAL}
    cases["simulated"] = _Case(report, x, y, truth, x, truth)

    def rows() -> Iterator[list[Any]]:
        for name, case in cases.items():
            first = case.fit()
            pick = partial(first.to_check, min(len(case.y) // 20, 500))
            again = partial(
                case.fit, checked={row: case.truth[row] for row in pick().tolist()}, start=first
            )
            fitting, picking, further = report.seconds(case.fit, pick, again, runs=2)
            size = "{:,} by {}".format(*case.x.shape)
            yield [
                name,
                size,
                f"{fitting:.2f} s",
                at_most(picking / fitting, 1),
                at_most(further / fitting, 0.333),
            ]

    report.table(["set", "size", "first fit", "picking", "a further round"], rows())


SECTIONS = (real_errors, harm, cost)
