"""Deep training with the Lightning callback

The first 10,000 Fashion-MNIST training images (Zalando, MIT licence), Adam at 1e-3, batches of
128, default arguments, and the mean of 3 seeds. Accuracy is on the test images at the end.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_robust.lightning import RobustFilter

from . import networks
from .harness import Report, array, at_least, at_most, f1
from .networks import cnn, mlp
from .planted import move_labels

SEEDS, ROWS = 3, 10_000


def fashion(report: Report) -> tuple[Tensor, ...]:
    return tuple(part[:ROWS] for part in networks.fashion(report))


def train(
    report: Report,
    make: Callable[[], nn.Module],
    x: Tensor,
    y: Tensor,
    seed: int,
    callback: RobustFilter | None = None,
    epochs: int = 40,
) -> tuple[nn.Module, float]:
    """The trained network, and the seconds that it took."""
    torch.manual_seed(report.seed + seed)
    net = make()
    seconds = networks.train(report, net, x, y, epochs, *([callback] if callback else []))
    return net.requires_grad_(False), seconds


def _label_runs(report: Report, share: float, kind: str, modes: list[str]) -> dict[str, np.ndarray]:
    """For each way to train: the mean accuracy, F1 of the flags, flagged share, and seconds."""
    x, clean, x_test, y_test = fashion(report)
    runs: dict[str, list[list[float]]] = {}
    for seed in range(SEEDS):
        y = torch.tensor(move_labels(report.rng(seed), clean.numpy(), share, kind))
        for name in ["plain", *["clean rows"] * (share > 0), *modes]:
            rows = y == clean if name == "clean rows" else slice(None)
            callback = RobustFilter(mode=name) if name in modes else None
            model, seconds = train(
                report, lambda: mlp(784, 256, 256, 10), x[rows], y[rows], seed, callback
            )
            flagged = array(callback.outliers) if callback else np.zeros(ROWS, bool)
            accuracy = float((model(x_test).argmax(1) == y_test).float().mean())
            runs.setdefault(name, []).append(
                [accuracy, f1(flagged, array(y != clean)), flagged.mean(), seconds]
            )
    return {name: np.mean(values, 0) for name, values in runs.items()}


def label_noise(report: Report) -> None:
    """Wrong labels

    An MLP 784-256-256-10 for 40 epochs. Cost is the time over that of plain training.
    """

    def rows() -> Iterator[list[Any]]:
        cases = [
            (0.4, "random", ["filter", "reweight"]),
            (0.3, "next", ["filter"]),
            (0, "", ["filter"]),
        ]
        for share, kind, modes in cases:
            runs = _label_runs(report, share, kind, modes)
            plain, best = runs["plain"][0], runs.get("clean rows", runs["plain"])[0]
            for mode in modes:
                accuracy, score, flagged, seconds = runs[mode]
                verdict = "points lost: " + at_most(100 * (best - accuracy), 1 if share else 0.5)
                if kind == "next":
                    verdict = "gap recovered: " + at_least((accuracy - plain) / (best - plain), 0.8)
                flags = f"F1 {score:.3f}" if share else f"{flagged:.1%} flagged"
                yield [
                    f"{share:.0%} moved ({kind} class)" if share else "clean",
                    mode, f"{plain:.4f}", f"{best:.4f}", f"{accuracy:.4f}", verdict,
                    "F1 " + at_least(score, 0.93) if kind == "random" else flags,
                    at_most(seconds / runs["plain"][3], 1.25),
                ]  # fmt: skip

    header = [
        "labels",
        "mode",
        "plain",
        "clean rows",
        "ours",
        "against clean rows",
        "flags",
        "cost",
    ]
    report.table(header, rows())


def backdoor(report: Report) -> None:
    """Backdoor

    2% of the rows, from other classes, get a white 3 by 3 corner patch and label 0. The network has
    two strided convolutions with BatchNorm and trains for 15 epochs. Attack success is the share
    of patched test images of other classes that it calls 0.
    """
    clean_x, clean, x_test, y_test = fashion(report)
    patched = x_test[y_test != 0].clone()
    patched[..., -3:, -3:] = 1
    runs, found = [], []
    for seed in range(SEEDS):
        x, y, callback = clean_x.clone(), clean.clone(), RobustFilter()
        poison = report.rng(seed).choice(array(clean != 0).nonzero()[0], ROWS // 50, replace=False)
        x[poison, :, -3:, -3:], y[poison] = 1, 0
        models = [train(report, cnn, x, y, seed, c, 15) for c in (None, callback)]
        for rows in (~callback.outliers, y == clean):
            models.append(train(report, cnn, x[rows], y[rows], seed, None, 15))
        attacks = [(m(patched).argmax(1) == 0).float().mean() for m, _ in models]
        right = [(m(x_test).argmax(1) == y_test).float().mean() for m, _ in models]
        runs.append([*zip(attacks, right, (seconds for _, seconds in models), strict=True)])
        found.append([callback.outliers[poison].float().mean(), callback.outliers.float().mean()])
    attack, accuracy, seconds = np.mean(runs, 0, dtype=float).T
    names = ["plain", "with the callback", "retrained without the flagged rows", "clean rows"]
    success = [attack[0], attack[1], at_most(attack[2], 0.1), attack[3]]
    report.table(
        ["training", "attack success", "accuracy"], zip(names, success, accuracy, strict=True)
    )
    recall, flagged = np.mean(found, 0)
    report.say(
        f"\nThe callback flags {recall:.1%} of the poison and {flagged:.1%} of all rows. "
        f"Its cost is {at_most(seconds[1] / seconds[0], 1.25)}."
    )


def regression(report: Report) -> None:
    """Wild targets

    Friedman's first function of 10 uniform features, standardised, with noise 0.2. 30% of 10,000
    targets are shifted by U(10, 20). An MLP 10-128-128-1 trains for 40 epochs, and the error is the
    mean square on 10,000 fresh rows.
    """
    runs = []
    for seed in range(SEEDS):
        rng, bad = report.rng(seed), int(0.3 * ROWS)
        u = rng.random((2 * ROWS, 10)).T
        y = 10 * np.sin(np.pi * u[0] * u[1]) + 20 * (u[2] - 0.5) ** 2 + 10 * u[3] + 5 * u[4]
        y = (y - y.mean()) / y.std() + 0.2 * rng.normal(size=len(y))
        y[:bad] += rng.uniform(10, 20, bad)
        xs, ys = torch.tensor(2 * u.T - 1).float(), torch.tensor(y).float()[:, None]
        models = [
            train(
                report, lambda: mlp(10, 128, 128, 1), xs[start:ROWS], ys[start:ROWS], seed, callback
            )
            for start, callback in ((0, None), (bad, None), (0, RobustFilter()))
        ]
        runs.append([[(m(xs[ROWS:]) - ys[ROWS:]).square().mean(), t] for m, t in models])
    (plain, best, ours), seconds = np.mean(runs, 0, dtype=float).T
    report.table(
        ["plain", "clean rows", "ours", "ours over clean rows", "cost"],
        [[plain, best, ours, at_most(ours / best, 1.15), at_most(seconds[2] / seconds[0], 1.25)]],
    )


SECTIONS = (label_noise, backdoor, regression)
