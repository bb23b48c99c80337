"""The speed suite's sections on real tables."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import statsmodels.api as sm
import torch
from sklearn.linear_model import HuberRegressor
from torch import Tensor

import torch_robust as tr

from .corruptions import wrong_values
from .harness import MissingError, Report, at_least, at_most
from .memory import in_fresh_process
from .splits import tables

_DRAWS, _PROBLEMS = 5, 500
TABLES = {"squared": "reg_california", "logistic": "bin_phoneme", "poisson": "count_doctor_de"}


def drawn(
    report: Report, loss: str, problems: int, n: int, share: float, stream: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Random subsets of a table, with a ``share`` of the targets times 10, or flipped."""
    data, rng = np.load(report.file(f"tables/{TABLES[loss]}.npz")), report.rng(stream)
    x, y = data["x"][:, :8].astype(float), data["y"].astype(float)
    rows = np.stack([rng.choice(len(y), n, replace=False) for _ in range(problems)])
    wrong = 1 - y if loss == "logistic" else 10 * y
    return x[rows], np.where(rng.random(rows.shape) < share, wrong[rows], y[rows])


def standardised(x: np.ndarray) -> np.ndarray:
    """Each problem's columns with mean 0 and variance 1, on which the peers converge sooner."""
    spread = x.std(-2, keepdims=True)
    return (x - x.mean(-2, keepdims=True)) / np.where(spread > 0, spread, 1)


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


def quiet_fit(*arguments: Any, **options: Any) -> tr.Fit:
    """``fit`` without printing its warnings, which are still composed and so are timed."""
    with warnings.catch_warnings(action="ignore", category=tr.RobustWarning):
        return tr.fit(*arguments, **options)


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:.{1 if seconds < 0.02 else 0}f} ms"


def real_batches(report: Report) -> None:
    """Batches of real regressions

    500 random subsets of California housing (8 columns), in one call. The peer is a loop of
    scikit-learn's HuberRegressor. The plain fit is ours with `contamination=0`, which still reads,
    screens and reports. Logistic fits are in the [labels suite](labels.md).
    """

    def row(name: str, n: int, share: float, target: float | None) -> list[Any]:
        x, y = drawn(report, "squared", _PROBLEMS, n, share)
        fit = partial(quiet_fit, *report.tensors(x, y))
        peer = looped(HuberRegressor().fit, standardised(x), y)
        ours, plain, theirs = report.seconds(fit, partial(fit, contamination=0), peer, runs=2)
        speed = theirs / ours if target is None else at_least(theirs / ours, target)
        return [f"{n} rows, {name}", *map(milliseconds, (ours, plain, theirs)), speed]

    cases = [
        ("20% of targets times 10", 200, 0.2, 25),
        ("20% of targets times 10", 80, 0.2, 25),
        ("targets untouched", 200, 0, None),
    ]
    header = ["problems", "ours", "our plain fit", "the loop", "times faster"]
    report.table(header, (row(*case) for case in cases))


def poisson_batches(report: Report) -> None:
    """Batches of real Poisson fits

    500 random subsets of 200 rows of the German doctor visits, with up to 8 columns. The peers are
    loops of glum's GeneralizedLinearRegressor and of statsmodels' GLM, on standardised columns.
    They are plain fits, with no defence. glum gets the weak ridge that our plain fit has.
    """
    try:
        from glum import GeneralizedLinearRegressor
    except ImportError:
        raise MissingError("glum is not installed") from None

    def with_statsmodels(x: np.ndarray, y: np.ndarray) -> Any:
        return sm.GLM(y, sm.add_constant(x), sm.families.Poisson()).fit()

    def row(name: str, share: float) -> list[Any]:
        x, y = drawn(report, "poisson", _PROBLEMS, 200, share)
        fit = partial(quiet_fit, *report.tensors(x, y), "poisson")
        glum = GeneralizedLinearRegressor(family="poisson", alpha=0.125 / 200, l1_ratio=0)
        loops = (looped(peer, standardised(x), y) for peer in (glum.fit, with_statsmodels))
        ours, plain, *peers = report.seconds(fit, partial(fit, contamination=0), *loops, runs=2)
        return [name, milliseconds(ours), milliseconds(plain), *(peer / ours for peer in peers)]

    report.table(
        ["counts", "ours", "our plain fit", "times faster than glum", "than statsmodels"],
        (row(*case) for case in (("untouched", 0), ("20% times 10", 0.2))),
    )


def single_tables(report: Report) -> None:
    """One table at a time

    The 14 regression tables of the [field suite](field.md), whole, with 20% of the targets times
    10. Cells are medians over the tables.
    """
    times = []
    for path in tables(report, "reg"):
        x, y = (np.load(path)[key].astype(float) for key in "xy")
        y = wrong_values(report.rng(), x, y, "wrong units", counts=False)[0]
        peer = partial(HuberRegressor().fit, standardised(x), y)
        times.append(report.seconds(partial(quiet_fit, *report.tensors(x, y)), peer, runs=2))
    ours, huber = np.transpose(times)
    medians = (milliseconds(np.median(seconds)) for seconds in (ours, huber))
    report.table(
        ["ours", "Huber", "times faster"], [[*medians, at_least(np.median(huber / ours), 2)]]
    )


def _counted(jobs: list[tuple[str, list[Any]]]) -> list[list[tuple[float, ...]]]:
    # By its folder, since some wheels install a package named "tests" that would hide ours.
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    import simulated

    def count(loss: str, data: Any) -> tuple[float, ...]:
        with simulated.device() as counts:
            quiet_fit(*(torch.tensor(part).float().to(simulated.DEVICE) for part in data), loss)
        return counts.kernels, counts.reads, 100 * counts.in_float64 / counts.kernels

    return [[count(loss, data) for data in draws] for loss, draws in jobs]


def kernel_counts(report: Report, loss: str, targets: tuple[int, int, int]) -> None:
    """The table of kernels, host reads and float64's share, for 64 problems of 200 rows."""
    shares = (0, 0.2)
    jobs = [
        (loss, [drawn(report, loss, 64, 200, share, stream) for stream in range(_DRAWS)])
        for share in shares
    ]

    def rows() -> Iterator[list[Any]]:
        for share, counts in zip(shares, in_fresh_process(_counted, jobs), strict=True):
            cells = (
                f"{at_most(round(np.median(values)), target)} / {values.max():.0f}"
                for values, target in zip(np.transpose(counts), targets, strict=True)
            )
            yield [f"{share:.0%}", *cells]

    report.table(["corrupt", "kernels", "host reads", "% of kernels in float64"], rows())


def kernels(report: Report) -> None:
    """What a GPU would be asked to do

    Counts, not times, on the tests' simulated device, which takes the torch path: 64 of those
    regressions with 200 rows in float32. Cells give the median and the most over 5 draws.
    """
    kernel_counts(report, "squared", (3000, 25, 30))
