"""The speed suite's sections on real tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import HuberRegressor, LogisticRegression
from torch import Tensor

import torch_robust as tr

from .harness import Report, at_least, at_most
from .memory import in_fresh_process, peak_of_fit
from .splits import tables

_DRAWS = 10
TABLES = {"squared": "reg_california", "logistic": "bin_phoneme"}


def drawn(
    report: Report, loss: str, problems: int, n: int, share: float, stream: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Random subsets of a table, with a ``share`` of the targets times 10, or flipped."""
    data, rng = np.load(report.file(f"tables/{TABLES[loss]}.npz")), report.rng(stream)
    x, y = data["x"][:, :8].astype(float), data["y"].astype(float)
    rows = np.stack([rng.choice(len(y), n, replace=False) for _ in range(problems)])
    wrong = 10 * y if loss == "squared" else 1 - y
    return x[rows], np.where(rng.random(rows.shape) < share, wrong[rows], y[rows])


def newton(x: Tensor, y: Tensor, loss: str) -> Tensor:
    """The plain fit of a batch: one step for least squares, and six for logistic regression."""
    x = torch.nn.functional.pad(x, (0, 1), value=1.0)
    theta, y = torch.zeros_like(x[:, :1].mT), y[..., None].to(x.dtype)
    for _ in range(1 if loss == "squared" else 6):
        mean = x @ theta if loss == "squared" else (x @ theta).sigmoid()
        weighted = x if loss == "squared" else x * (mean * (1 - mean))
        theta = theta + torch.linalg.solve_ex(weighted.mT @ x, x.mT @ (y - mean)).result
    return theta


def looped(fit: Callable[..., Any], *arrays: np.ndarray) -> Callable[[], Any]:
    return lambda: [fit(*problem) for problem in zip(*arrays, strict=True)]


def _scaled_huber(x: np.ndarray, y: np.ndarray) -> HuberRegressor:
    return HuberRegressor().fit((x - x.mean(0)) / (x.std(0) + (x.std(0) == 0)), y / y.std())


def real_batches(report: Report) -> None:
    """Batches of real problems

    500 random subsets of California housing (8 columns) or of phoneme (5), in one call. The peer is
    a loop of scikit-learn's HuberRegressor or LogisticRegression with default arguments. Huber is
    much faster on standardised data, so that is timed too. The floor is a plain batched Newton fit
    in torch, which has no defence.
    """

    def row(name: str, loss: str, n: int, share: float, target: float | None) -> list[Any]:
        x, y = drawn(report, loss, 500, n, share)
        fits = (
            [HuberRegressor().fit, _scaled_huber]
            if loss == "squared"
            else [LogisticRegression().fit]
        )
        batched = (partial(fit, *report.tensors(x, y), loss) for fit in (tr.fit, newton))
        ours, floor, *peers = report.seconds(*batched, *(looped(f, x, y) for f in fits), runs=2)
        first, scaled = [*(peer / ours for peer in peers), ""][:2]
        first = first if target is None else at_least(first, target)
        return [
            f"{n} rows, {name}",
            ours,
            first,
            scaled,
            f"{floor * 1e3:.2g} ms",
            round(ours / floor),
        ]

    cases = [
        ("20% of targets times 10", "squared", 200, 0.2, 10),
        ("20% of targets times 10", "squared", 80, 0.2, 10),
        ("targets untouched", "squared", 200, 0, None),
        ("labels untouched", "logistic", 500, 0, 3),
        ("20% of labels flipped", "logistic", 500, 0.2, 3),
    ]
    header = ["problems", "our seconds", "times faster than the loop", "standardised Huber"]
    report.table([*header, "floor", "ours over the floor"], (row(*case) for case in cases))


def batch_memory(report: Report) -> None:
    """Memory of a batch

    The corrupted regressions above. The peak beyond what the process held before, result included.
    """

    def row(n: int) -> list[Any]:
        small, large = (
            in_fresh_process(peak_of_fit, *drawn(report, "squared", problems, n, 0.2)) / 1e6
            for problems in (500, 5000)
        )
        return [n, at_most(small, 300), large, at_most(large / small, 10)]

    report.table(["rows", "MB for 500", "MB for 5,000", "growth"], map(row, (200, 80)))


def single_tables(report: Report) -> None:
    """One table at a time

    The 14 regression tables of the [field suite](field.md), whole and untouched.
    """
    times = []
    for path in tables(report, "reg"):
        x, y = (np.load(path)[key].astype(float) for key in "xy")
        peers = (partial(fit, x, y) for fit in (HuberRegressor().fit, _scaled_huber))
        times.append(report.seconds(partial(tr.fit, *report.tensors(x, y)), *peers))
    ours, huber, scaled = np.transpose(times)
    speeds = [at_least(np.median(huber / ours), 0.5), np.median(scaled / ours)]
    report.table(
        ["our median time", "median speed over Huber's", "over standardised Huber's"],
        [[f"{np.median(ours) * 1e3:.0f} ms", *speeds]],
    )


def _counted(loss: str, draws: list[tuple[np.ndarray, np.ndarray]]) -> list[tuple[float, ...]]:
    from tests import simulated

    results = []
    for data in draws:
        with simulated.device() as counts:
            tr.fit(*(torch.tensor(part).float().to(simulated.DEVICE) for part in data), loss)
        results.append((counts.kernels, counts.reads, 100 * counts.in_float64 / counts.kernels))
    return results


def kernels(report: Report) -> None:
    """What a GPU would be asked to do

    Counts, not times, on the tests' simulated device: 64 of those problems with 200 rows in
    float32. Cells give the median and the most over 10 draws. A draw costs more if any of its
    problems has a group that must be held out as possible poison, or noisy labels to relearn.
    """

    def rows() -> Iterator[list[Any]]:
        for loss, share in (("squared", 0), ("squared", 0.2), ("logistic", 0), ("logistic", 0.2)):
            draws = [drawn(report, loss, 64, 200, share, stream) for stream in range(_DRAWS)]
            counts = np.transpose(in_fresh_process(_counted, loss, draws))
            cells = (
                f"{at_most(round(np.median(values)), target)} / {values.max():.0f}"
                for values, target in zip(counts, (4000, 40, 30), strict=True)
            )
            yield [loss, f"{share:.0%}", *cells]

    report.table(["loss", "corrupt", "kernels", "host reads", "% of kernels in float64"], rows())
