"""The judge of labels: its harm, its cost, and a probe on a vision model

Ours is one default call. "cleanlab" is its CleanLearning around scikit-learn's
`LogisticRegression(C=10)`, which stops after 100 iterations, and looks for issues in one process.
We and the peer take turns in the same run, and each is timed once in either setting of the threads,
unless a section says otherwise. "Times faster" is the peer's time over ours. Accuracy is on the
test split, whose labels are right.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from cleanlab.classification import CleanLearning
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import torch_robust as tr
from torch_robust._ops import label_noise

from .batches import drawn, kernel_counts, looped, milliseconds, quiet_fit
from .corruptions import wrong_labels
from .harness import Report, array, at_least, f1
from .planted import move_labels
from .probes import load
from .splits import tables
from .vision import embedded_fashion

_PROBLEMS, _CLEANED = 500, 25
_NEWS_ITEMS = 5000
_CLASSES, _ROWS = 1000, 10_000
_IMAGES = 3000, 1000  # to train and to test


def _plain() -> LogisticRegression:
    return LogisticRegression(C=10)


def _cleanlab(x: Any, y: np.ndarray) -> CleanLearning:
    return CleanLearning(_plain(), seed=0, find_label_issues_kwargs={"n_jobs": 1}).fit(x, y)


class _Race(NamedTuple):
    """Our fit and a peer's of the same data, and the seconds that each took."""

    fit: tr.Fit
    peer: Any
    ours: float
    theirs: float

    @property
    def speed(self) -> float:
        return self.theirs / self.ours

    def times(self) -> list[str]:
        return [f"{self.ours:.3g} s", f"{self.theirs:.3g} s"]

    def accuracies(self, x: Any, y: np.ndarray) -> list[float]:
        guesses = array(self.fit.predict_label(x)), self.peer.predict(x)
        return [np.mean(guess == y) for guess in guesses]


def _race(report: Report, x: Any, y: np.ndarray, peer: Any = _cleanlab) -> _Race:
    given = report.tensors(x, y) if isinstance(x, np.ndarray) else [x, *report.tensors(y)]
    fits = []
    seconds = report.seconds(
        lambda: fits.append(tr.fit(*given, "cross_entropy")),
        lambda: fits.append(peer(x, y)),
        runs=1,
    )
    return _Race(*fits[:2], *seconds)


def _gaussian_classes(report: Report, k: int, n: int, stream: int) -> tuple[np.ndarray, np.ndarray]:
    """Classes of one size in 64 columns. Their centres are the same in every ``stream``."""
    centres, y = 0.7 * report.rng().normal(size=(k, 64)), np.arange(n) % k
    return (centres[y] + report.rng(stream).normal(size=(n, 64))).astype(np.float32), y


def small_tables(report: Report) -> None:
    """Harm in small tables

    Ten random subsets of each class table, tested on its other rows, whose labels are untouched.
    A table gives at most 70% of its rows, and flips are 20%, as in the [field suite](field.md).
    The figure is our log-loss over the plain fit's, of the
    same labels. The last column counts the fits whose figure changes by over 2% when the rounds of
    the likelihood go on to a hundredth of their tolerance.
    """
    longer = label_noise._SETTINGS._replace(tol=1e-4, row_tol=1e-7, most_rounds=2000)

    def ratios(path: Path, n: int, kind: str, draw: int) -> list[float]:
        data = np.load(path)
        labels, size = data["y"].astype(int), min(n, int(0.7 * len(data["y"])))
        x, x_test, y, y_test = train_test_split(
            data["x"], labels, train_size=size, random_state=report.seed + draw, stratify=labels
        )
        given = report.tensors(x, wrong_labels(report.rng(draw), y, kind, 0.2))
        fitted = partial(quiet_fit, *given, "cross_entropy", num_classes=labels.max() + 1)
        fits = [fitted(), fitted(contamination=0)]
        with patch.object(label_noise, "_SETTINGS", longer):
            fits.append(fitted())
        chances = (array(fit.predict_mean(x_test))[np.arange(len(y_test)), y_test] for fit in fits)
        ours, plain, settled = (-np.log(p.clip(1e-6)).mean() for p in chances)
        return [ours / plain, settled / ours]

    def row(n: int, kind: str) -> list[Any]:
        cases = product(tables(report, "bin", "multi"), [n], [kind], range(10))
        figure, change = np.array([ratios(*case) for case in cases], dtype=float).T
        harm = (figure > 1.1).sum(), figure.max(), (abs(change - 1) > 0.02).sum()
        return [n, kind, len(figure), np.exp(np.log(figure).mean()), *harm]

    report.table(
        ["rows", "labels", "fits", "geometric mean", "over 1.1", "worst", "changed by more rounds"],
        (row(*case) for case in product((200, 600), ("untouched", "flips", "next"))),
    )


def logistic_batches(report: Report) -> None:
    """Batches of real logistic fits

    500 random subsets of 500 rows of phoneme (5 columns), in one call. The loops are of
    scikit-learn's default LogisticRegression, which has no defence, and of cleanlab. The latter is
    timed on the first 25 problems, and that time is multiplied by 20. The plain fit is ours with
    `contamination=0`. Each time is the better of two runs.
    """

    def row(name: str, share: float) -> list[Any]:
        x, y = drawn(report, "logistic", _PROBLEMS, 500, share)
        fit = partial(quiet_fit, *report.tensors(x, y), "logistic")
        *times, cleaned = report.seconds(
            fit,
            partial(fit, contamination=0),
            looped(LogisticRegression().fit, x, y),
            looped(_cleanlab, x[:_CLEANED], y[:_CLEANED].astype(int)),
            runs=2,
        )
        ours, _, loop = times
        speeds = at_least(loop / ours, 3), cleaned * _PROBLEMS / _CLEANED / ours
        return [name, *map(milliseconds, times), *speeds]

    report.table(
        ["labels", "ours", "our plain fit", "scikit-learn", "times faster", "than cleanlab"],
        (row(*case) for case in (("untouched", 0), ("20% flipped", 0.2))),
    )


def banking(report: Report) -> None:
    """Banking77

    The embeddings of the [probes suite](probes.md), which gives the accuracy, with 40% of the
    labels moved to a random class.
    """
    data = load(report, "banking77")
    race = _race(report, data["x_train"], move_labels(report.rng(), data["y_train"], 0.4, "random"))
    report.table(["ours", "cleanlab", "times faster"], [[*race.times(), at_least(race.speed, 10)]])


def probe_sets(report: Report) -> None:
    """Nine sets of features

    The probe sets of the [field suite](field.md), which gives the accuracy, whole and with the
    labels that they come with. Those of six sets are from crowd workers or keyword rules.
    """
    speeds = []

    def row(name: str) -> list[Any]:
        data = np.load(report.file(f"probes/{name}.npz"))
        x, y = data["x_train"].astype(np.float32), data["y_train"].astype(int)
        race = _race(report, x, y)
        speeds.append(race.speed)
        return [name, f"{len(x):,} by {x.shape[1]}", y.max() + 1, *race.times(), race.speed]

    names = sorted(path.stem for path in report.file("probes").glob("*.npz"))
    report.table(["set", "size", "classes", "ours", "cleanlab", "times faster"], map(row, names))
    report.say(
        f"\nThe median is {at_least(float(np.median(speeds)), 10)}, and the least "
        f"{at_least(min(speeds), 0.5)}."
    )


def sparse_text(report: Report) -> None:
    """Sparse text

    5,000 items of NoisyAG-News (hhf-hd/NoisyAG-News) with the labels that they come with, as a
    SciPy matrix of the TF-IDF of words and pairs of words. Making that matrix is not timed.
    """
    items = pd.read_csv(report.file("text/noisy_ag_news_med.csv.gz"))
    train, test = items[items.split == "train"].head(_NEWS_ITEMS), items[items.split == "test"]
    words = TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True)
    x, x_test = words.fit_transform(train.text), words.transform(test.text)
    classes = np.unique(items.true_label)
    y, y_test = classes.searchsorted(train.label), classes.searchsorted(test.true_label)
    race = _race(report, x, y)
    cells = [*race.times(), at_least(race.speed, 0.5), *race.accuracies(x_test, y_test)]
    report.table(
        ["columns", "wrong", "ours", "cleanlab", "times faster", "our accuracy", "cleanlab's"],
        [[x.shape[1], f"{(train.label != train.true_label).mean():.0%}", *cells]],
    )


def many_classes(report: Report) -> None:
    """1,000 classes

    10,000 Gaussian rows by 64 in float32, with right labels. The peer is scikit-learn's default
    LogisticRegression, which has no defence.
    """
    train, test = (_gaussian_classes(report, _CLASSES, _ROWS, stream) for stream in (1, 2))
    race = _race(report, *train, LogisticRegression().fit)
    report.table(
        ["ours", "scikit-learn", "times faster", "our accuracy", "scikit-learn's"],
        [[*race.times(), at_least(race.speed, 0.333), *race.accuracies(*test)]],
    )


def kernels(report: Report) -> None:
    """What a GPU would be asked to do

    Counts, not times, on the tests' simulated device, which takes the torch path: 64 logistic fits
    of 200 rows of phoneme in float32. Cells give the median and the most over 5 draws.
    """
    kernel_counts(report, "logistic", (3000, 35, 30))


def vision(report: Report) -> None:
    """A probe on a pretrained vision model

    The class token (384 columns) of Meta's DINOv2 (`facebook/dinov2-small`) for the
    first 3,000 training and 1,000 test images of Fashion-MNIST (Xiao, Rasul and Vollgraf 2017),
    enlarged to 112 pixels. "Plain" is `LogisticRegression(C=10)`, and "clean rows" the same on the
    rows whose labels were not moved. The first run downloads the model, and keeps the features in
    `~/.cache/torch_robust`, or under `XDG_CACHE_HOME`. The images are Debian's package
    `dataset-fashion-mnist`, or in the folder that `--fashion` names.
    """
    data = embedded_fashion(report.fashion, *_IMAGES)
    x, truth, test = data["x_train"], data["y_train"], (data["x_test"], data["y_test"])
    moved = partial(move_labels, report.rng(), truth)
    cases = {
        "clean": truth,
        "40% to a random class": moved(0.4, "random"),
        "30% to the next class": moved(0.3, "next"),
    }

    def rows() -> Iterator[list[Any]]:
        for name, y in cases.items():
            race, bad = _race(report, x, y), y != truth
            ours, cleaned = race.accuracies(*test)
            plain, best = (_plain().fit(x[r], y[r]).score(*test) for r in (slice(None), ~bad))
            issues = race.peer.get_label_issues()["is_label_issue"].to_numpy()
            flags = [
                f"F1 {f1(flagged, bad):.3f}" if bad.any() else f"{flagged.mean():.1%} flagged"
                for flagged in (issues, array(race.fit.outliers))
            ]
            yield [name, plain, cleaned, best, ours, *flags, 1 / race.speed]

    header = ["labels", "plain", "cleanlab", "clean rows", "ours", "cleanlab's flags", "our flags"]
    report.table([*header, "our time over cleanlab's"], rows())


SECTIONS = (
    small_tables,
    logistic_batches,
    banking,
    probe_sets,
    sparse_text,
    many_classes,
    kernels,
    vision,
)
