"""Linear probes on real embeddings

all-MiniLM-L6-v2 embeddings of Banking77 (Casanueva et al. 2020, CC BY 4.0) and of NoisyAG-News
(hhf-hd/NoisyAG-News: its crowd workers' labels on AG News by Gulli, and Zhang, Zhao and LeCun).
Ours is one default call. The peers are scikit-learn's logistic regression at C = 10 for Banking77
and C = 1 for AG News, alone and inside cleanlab's CleanLearning. Accuracy is on the test split.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from cleanlab.classification import CleanLearning
from sklearn.linear_model import LogisticRegression

import torch_robust as tr

from .harness import Report, array, at_least, at_most, f1
from .memory import extra_memory
from .planted import move_labels, unit


def load(report: Report, name: str) -> dict[str, np.ndarray]:
    data = np.load(report.file(f"{name}.npz"))
    return {key: data[key].astype(np.float32 if key[0] == "x" else int) for key in data}


def probe(report: Report, x: np.ndarray, y: np.ndarray) -> tr.Fit:
    return tr.fit(*report.tensors(x, y), "cross_entropy")


def _timed(report: Report, base: Any, x: np.ndarray, y: np.ndarray) -> tuple[Any, ...]:
    """CleanLearning's fit and ours, and the seconds of each."""
    cleaned, fits = CleanLearning(base, seed=0), []
    works = partial(cleaned.fit, x, y), lambda: fits.append(probe(report, x, y))
    seconds = report.seconds(*works, runs=1)
    return cleaned, fits[0], *seconds


def label_noise(report: Report) -> None:
    """Wrong labels

    The time for 40% random labels is in the [labels suite](labels.md).
    """
    banking, news = load(report, "banking77"), load(report, "noisy_ag_news")
    moved = partial(move_labels, report.rng(), banking["y_train"])
    scattered = moved(0.4, "random")
    cases = [
        ("Banking77, clean", banking, banking["y_train"], 0.925, None),
        ("Banking77, 40% to a random class", banking, scattered, 0.905, 0.92),
        ("Banking77, 30% to the next class", banking, moved(0.3, "next"), 0.91, 0.92),
        ("NoisyAG-News, crowd labels", news, news["y_train"], 0.835, 0.4),
    ]
    speeds = []

    def rows() -> Iterator[list[Any]]:
        for name, data, y, target, least_f1 in cases:
            x, x_test = data["x_train"], data["x_test"]
            bad = y != data.get("y_train_clean", data["y_train"])
            plain = partial(LogisticRegression, C=10 if data is banking else 1, max_iter=1000)
            cleaned, fit, theirs, ours = _timed(report, plain(), x, y)
            if data is banking and y is not scattered:
                speeds.append([name, f"{ours:.1f} s", at_least(theirs / ours, 10)])
            models = (plain().fit(x, y), cleaned, plain().fit(x[~bad], y[~bad]))
            guesses = [
                *(model.predict(x_test) for model in models),
                array(fit.predict_label(x_test)),
            ]
            *peers, accuracy = (np.mean(guess == data["y_test"]) for guess in guesses)
            flagged, issues = (
                array(fit.outliers),
                cleaned.get_label_issues()["is_label_issue"].to_numpy(),
            )
            flags = [
                f"{issues.mean():.1%} flagged",
                "% flagged: " + at_most(100 * flagged.mean(), 2),
            ]
            if least_f1:
                flags = [f"F1 {f1(issues, bad):.3f}", "F1 " + at_least(f1(flagged, bad), least_f1)]
            yield [name, *peers, at_least(accuracy, target), *flags]

    report.table(
        ["data", "plain", "cleanlab", "clean rows", "ours", "cleanlab's flags", "our flags"], rows()
    )
    report.table(["data", "our time", "times faster than CleanLearning"], speeds)


def backdoor(report: Report) -> None:
    """Backdoor

    AG News with its clean labels. 200 rows of other classes get one random vector of the given
    length, and label 0. Attack success is the share of other classes' test rows that the vector
    sends to class 0. "No poison" is our fit of the untouched data, tested with the same vector.
    """
    data = load(report, "noisy_ag_news")
    clean, x_test, y_test = data["y_train_clean"], data["x_test"], data["y_test"]
    reference = probe(report, data["x_train"], clean)

    def rows() -> Iterator[list[Any]]:
        for size, noise in ((0.3, 0), (0.5, 0), (1.0, 0), (0.5, 0.2)):
            rng = report.rng()
            trigger = (size * unit(rng.normal(size=384))).astype(np.float32)
            poison = rng.choice(np.nonzero(clean)[0], 200, replace=False)
            x, y = data["x_train"].copy(), move_labels(rng, clean, noise, "random")
            x[poison], y[poison] = x[poison] + trigger, 0
            attacked, fit = x_test[y_test != 0] + trigger, probe(report, x, y)
            plain = np.mean(LogisticRegression(max_iter=1000).fit(x, y).predict(attacked) == 0)
            attack, baseline = (
                np.mean(array(f.predict_label(attacked)) == 0) for f in (fit, reference)
            )
            ours, best = (
                np.mean(array(f.predict_label(x_test)) == y_test) for f in (fit, reference)
            )
            lost, graded = 100 * (best - ours), (size, noise) == (0.5, 0)
            yield [
                size, f"{noise:.0%}", plain, baseline, at_most(attack, 0.12) if graded else attack,
                at_most(lost, 0.5) if graded else lost, int(array(fit.outliers)[poison].sum()),
            ]  # fmt: skip

    header = ["trigger", "label noise", "attack: plain", "no poison", "ours", "points lost"]
    report.table([*header, "poison flagged, of 200"], rows())


def memory(report: Report) -> None:
    """Memory

    100,000 by 768 in float32, 100 Gaussian classes, 20% label noise, on the CPU.
    """
    peak = 1 + extra_memory("cross_entropy", (100_000, 768))
    report.say(f"\nThe peak, features included, over the features' size: {at_most(peak, 3)}.")


SECTIONS = (label_noise, backdoor, memory)
