"""The field suite's sections on class labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from cleanlab.classification import CleanLearning
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold, train_test_split

import torch_robust as tr

from .corruptions import wrong_labels
from .harness import Report, array, at_least, f1
from .splits import cell, over_splits, tables

Chances = Callable[[np.ndarray], np.ndarray]


def _ours(
    report: Report, x: np.ndarray, y: np.ndarray, k: int, **options: Any
) -> tuple[Chances, tr.Fit]:
    loss = {"loss": "logistic"} if k == 2 else {"loss": "cross_entropy", "num_classes": k}
    fit = tr.fit(*report.tensors(x, y), **loss, **options)

    def chances(rows: np.ndarray) -> np.ndarray:
        p = array(fit.predict_mean(rows))
        return np.c_[1 - p, p] if k == 2 else p

    return chances, fit


def _peers(x: np.ndarray, y: np.ndarray, k: int, pooled: bool, clean: bool) -> dict[str, Chances]:
    """A cross-validated logistic regression, and with ``clean`` cleanlab around it."""
    scale = np.sqrt(x.var(0).mean()) if pooled else x.std(0) + (x.std(0) == 0)
    present, labels = np.unique(y, return_inverse=True)
    z, folds = (x - x.mean(0)) / scale, StratifiedKFold(min(4, max(np.bincount(labels).min(), 2)))
    options = {"max_iter": 200, "tol": 1e-3}
    tuned = LogisticRegressionCV(
        Cs=np.logspace(-3, 1, 7), cv=folds, scoring="neg_log_loss", **options
    )
    models = {"tuned": tuned.fit(z, labels)}
    if clean:
        base = LogisticRegression(C=float(np.ravel(tuned.C_)[0]), **options)
        issues = {"n_jobs": 1}
        models["cleanlab"] = CleanLearning(
            base, seed=0, cv_n_folds=folds.n_splits, find_label_issues_kwargs=issues
        ).fit(z, labels)

    def chances(model: Any, rows: np.ndarray) -> np.ndarray:
        classes = getattr(model, "clf", model).classes_
        return model.predict_proba((rows - x.mean(0)) / scale) @ np.eye(k)[present[classes]]

    return {name: partial(chances, model) for name, model in models.items()}


def _table_case(report: Report, path: Path, kind: str, split: int) -> dict[str, float]:
    data = np.load(path)
    labels, k = data["y"].astype(int), int(data["y"].max()) + 1
    x, x_test, truth, y_test = train_test_split(
        data["x"].astype(float),
        labels,
        test_size=0.3,
        random_state=report.seed + split,
        stratify=labels,
    )
    y = wrong_labels(report.rng(split), truth, kind, 0.2)
    (ours, fit), sound = _ours(report, x, y, k), y == truth
    models = {"ours": ours, "plain": _ours(report, x, y, k, contamination=0)[0]}
    models["reference"] = _ours(report, x[sound], y[sound], k, contamination=0)[0]
    models |= _peers(x, y, k, pooled=False, clean=True)
    losses = {
        name: -np.log(model(x_test)[np.arange(len(y_test)), y_test].clip(1e-6)).mean()
        for name, model in models.items()
    }
    figures = {name: value / losses["reference"] for name, value in losses.items()}
    return figures | {"flagged": 100 * array(fit.outliers)[sound].mean()}


def class_tables(report: Report) -> None:
    """Class tables

    12 tables with two classes and 7 with more, by log-loss. 20% of the training labels are flipped
    to any other class, or to the next one; of two classes, only the larger's labels move then. The
    peers are scikit-learn's cross-validated logistic regression on standardised columns, and
    cleanlab's CleanLearning around it.
    """
    paths = tables(report, "bin", "multi")

    def rows() -> Iterator[list[Any]]:
        for kind, targets in (
            ("untouched", (1.01, 1.05, 1.25)),
            ("flips", (1.12,)),
            ("next", (1.2,)),
        ):
            results = report.results["labels", kind] = {
                path.stem: over_splits(partial(_table_case, report, path, kind)) for path in paths
            }
            others = (cell(results, name) for name in ("flagged", "plain", "tuned", "cleanlab"))
            yield [kind, cell(results, "ours", targets), *others]

    report.table(
        ["labels", "ours", "% of clean rows flagged", "plain", "scikit-learn", "cleanlab"],
        rows(),
    )


def _probe_sets(report: Report) -> dict[str, dict[str, np.ndarray]]:
    paths = [*sorted(report.file("probes").glob("*.npz")), report.file("noisy_ag_news.npz")]
    keys = {
        "x_train": np.float32,
        "x_test": np.float32,
        "y_train": int,
        "y_train_clean": int,
        "y_test": int,
    }
    return {
        path.stem: {key: np.load(path)[key].astype(kind) for key, kind in keys.items()}
        for path in paths
    }


def _points(model: Chances, data: dict[str, np.ndarray]) -> float:
    return float(100 * np.mean(model(data["x_test"]).argmax(1) == data["y_test"]))


def probes_on_clean_labels(report: Report) -> None:
    """Probes on clean labels

    Pixels, CNN, audio, SVD and text features, with their true labels: up to 3,000 random rows, 16
    rows a class, or class sizes that fall from 300 to 3. Cells are our accuracy in percent, then
    our points over the plain fit, and over scikit-learn's cross-validated probe with one scale for
    all columns. One draw each.
    """

    def row(name: str, data: dict[str, np.ndarray]) -> list[Any]:
        rng, y = report.rng(), data["y_train_clean"]
        k, order = y.max() + 1, rng.permutation(len(y))
        rank = np.zeros(len(y), int)
        for label in range(k):
            rank[order[y[order] == label]] = np.arange((y == label).sum())
        cells = []
        for rows in (order[:3000], rank < 16, rank < rng.permutation(np.geomspace(300, 3, k))[y]):
            x, labels = data["x_train"][rows], y[rows]
            ours, plain = (
                _points(_ours(report, x, labels, k, contamination=c)[0], data) for c in ("auto", 0)
            )
            tuned = _points(_peers(x, labels, k, pooled=True, clean=False)["tuned"], data)
            cells.append(f"{ours:.1f}, {ours - plain:+.1f}, {ours - tuned:+.1f}")
        return [name, *cells]

    report.table(
        ["features", "all", "16 a class", "long tail"],
        (row(*item) for item in _probe_sets(report).items()),
    )


def probes_on_wrong_labels(report: Report) -> None:
    """Probes on real wrong labels

    The seven sets whose labels came from crowd workers or from keyword rules, with the true labels
    known. Cells are test accuracy in percent; "clean rows" is the plain fit of the rows whose
    labels are right. The last two columns say how well `scores` and `outliers` find the wrong ones.
    """
    gains, areas = [], []

    def rows() -> Iterator[list[Any]]:
        for name, data in _probe_sets(report).items():
            x, y, k = data["x_train"], data["y_train"], int(data["y_test"].max()) + 1
            if not (bad := y != data["y_train_clean"]).any():
                continue
            (ours, fit), peers = _ours(report, x, y, k), _peers(x, y, k, pooled=True, clean=True)
            plain, limit = (
                _ours(report, x[r], y[r], k, contamination=0)[0] for r in (bad | ~bad, ~bad)
            )
            points = [_points(model, data) for model in (ours, plain, *peers.values(), limit)]
            gains.append([points[0] - points[1], points[0] - points[3]])
            areas.append(roc_auc_score(bad, array(fit.scores)))
            yield [
                name,
                f"{bad.mean():.0%}",
                *points,
                areas[-1],
                f1(array(fit.outliers), bad),
            ]

    header = [
        "features",
        "wrong",
        "ours",
        "plain",
        "scikit-learn",
        "cleanlab",
        "clean rows",
        "AUROC",
        "F1",
    ]
    report.table(header, rows())
    plain, cleanlab = np.mean(gains, 0)
    report.say(
        f"\nOn average we gain {at_least(plain, 0.3)} points over the plain fit and "
        f"{cleanlab:.2f} over cleanlab, with an AUROC of {at_least(np.mean(areas), 0.75)}."
    )
