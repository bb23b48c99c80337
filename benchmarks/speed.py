"""Speed and memory

Default arguments in float64 unless a row says otherwise. We and the peers take turns in one
process, and each time is the best of the same two or three runs. We get the raw columns. Huber is
scikit-learn's HuberRegressor, and gets standardised columns, whose preparation is not timed. A pass
is one product of the features with a vector, which is the least that any fit could cost.
"""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import HuberRegressor, LogisticRegression, RidgeCV
from statsmodels.tsa.ar_model import AutoReg

import torch_robust as tr

from . import planted
from .batches import (
    kernels,
    looped,
    milliseconds,
    newton,
    poisson_batches,
    quiet_fit,
    real_batches,
    single_tables,
    standardised,
)
from .harness import MissingError, Report, array, at_least, at_most
from .memory import extra_memory, in_fresh_process, peak_of_fit

_LTS = """
library(robustbase); d <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE)); p <- ncol(d)
set.seed(1); t <- c()
for (i in 1:3) t[i] <- system.time(f <- ltsReg(d[, -p], d[, p], mcd = FALSE))[["elapsed"]]
cat(min(t), coef(f)[-1])
"""


def timing(report: Report, x: torch.Tensor, seconds: float) -> str:
    vector = torch.ones_like(x[..., :1, :])
    (one,) = report.seconds(lambda: vector @ x.mT, runs=10)
    return f"{seconds * 1e3:.0f} ms = {seconds / one:.0f} passes of {one * 1e3:.2g} ms"


def one_problem(report: Report) -> None:
    """One large Gaussian regression

    30% of the targets are corrupt. `lstsq` is `torch.linalg.lstsq` with the gels driver.
    """

    def rows() -> Iterator[list[Any]]:
        for shape, factor in (((100_000, 100), 8), ((20_000, 512), 3)):
            for kind in ("paper", "shift", "opposite"):
                data = planted.regression(report.rng(), shape, kind, 0.3)
                x, y = report.tensors(data.x, data.y)
                ours, plain, huber = report.seconds(
                    partial(quiet_fit, x, y),
                    partial(torch.linalg.lstsq, x, y[:, None], driver="gels"),
                    partial(HuberRegressor().fit, standardised(data.x), data.y),
                    runs=2,
                )
                speed = at_least(huber / ours, factor)
                yield [shape, kind, timing(report, x, ours), speed, ours / plain]

    report.table(["size", "corruption", "ours", "times faster than Huber", "over lstsq"], rows())


def more_columns_than_rows(report: Report) -> None:
    """More columns than rows

    100 Gaussian rows, with 20% of the targets shifted. The peer is scikit-learn's RidgeCV, with
    no defence. Memory is the peak on the CPU beyond the data's own; one matrix of 16,000 by 16,000
    would take 2,048 MB.
    """

    def rows() -> Iterator[list[Any]]:
        for d in (2000, 16_000):
            data = planted.regression(report.rng(), (100, d), "shift", 0.2)
            ours, theirs = report.seconds(
                partial(quiet_fit, *report.tensors(data.x, data.y)),
                partial(RidgeCV().fit, data.x, data.y),
            )
            ratio = at_most(ours / theirs, 50) if d == 2000 else ours / theirs
            memory = in_fresh_process(peak_of_fit, data.x, data.y) / 1e6
            yield [d, milliseconds(ours), ratio, round(data.x.nbytes / 1e6, 1), round(memory)]

    report.table(["columns", "ours", "times RidgeCV's time", "MB of data", "extra MB"], rows())


def against_r(report: Report) -> None:
    """Beside R's ltsReg

    20,000 Gaussian rows by 20, with 30% of the targets shifted. R runs in its own process, and its
    time leaves out reading the data and the optional robust distances.
    """
    if shutil.which("Rscript") is None:
        raise MissingError("R is not installed")
    data = planted.regression(report.rng(), (20_000, 20), "shift", 0.3)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "data.csv", np.c_[data.x, data.y], delimiter=",")
        run = subprocess.run(["Rscript", "-e", _LTS, path], capture_output=True, text=True)
    if run.returncode:
        raise MissingError("R's robustbase did not run")
    theirs, *coef = map(float, run.stdout.split())
    x, y = report.tensors(data.x, data.y)
    (ours,) = report.seconds(partial(tr.fit, x, y))
    ratio = data.error(array(tr.fit(x, y).coef)) / data.error(np.array(coef))
    report.table(
        ["ours", "times faster", "error over R's"],
        [[timing(report, x, ours), at_least(theirs / ours, 10), at_most(ratio, 1.1)]],
    )


def gaussian_batches(report: Report) -> None:
    """Batches of Gaussian problems

    The peer loops over all of the problems. The floor is the plain batched Newton fit.
    """

    def row(
        case: str, peer: str, target: float | None, x: torch.Tensor, *works: Callable[[], Any]
    ) -> list[Any]:
        ours, theirs, floor = report.seconds(*works, runs=2)
        speed = theirs / ours if target is None else at_least(theirs / ours, target)
        return [case, timing(report, x, ours), peer, speed, round(ours / floor)]

    def rows() -> Iterator[list[Any]]:
        data = planted.regression(report.rng(), (2000, 200, 8), "paper", 0.2)
        x, y = report.tensors(data.x, data.y)
        huber = looped(HuberRegressor().fit, standardised(data.x), data.y)
        others = huber, partial(newton, x, y, "squared")
        for name, target, options in (
            ("default", None, {}),
            ("`torrent_hyb` at rate 0.2", 80, {"method": "torrent_hyb", "contamination": 0.2}),
        ):
            case = f"2,000 regressions of 200 by 8, 20% corrupt, {name}"
            yield row(case, "Huber", target, x, partial(quiet_fit, x, y, **options), *others)
        for share in (0, 0.1):
            data = planted.classification(report.rng(), (1000, 500, 10), share)
            x, y = report.tensors(data.x, data.y)
            ours, floor = (partial(fit, x, y, "logistic") for fit in (tr.fit, newton))
            peer = looped(LogisticRegression().fit, data.x, data.y)
            case = f"1,000 logistic fits of 500 by 10, {share:.0%} poison"
            yield row(case, "LogisticRegression", 5, x, ours, peer, floor)
        series = planted.autoregression(report.rng(), 1000, 500, 3, 0.5, 25)[1]
        (x,) = report.tensors(series)
        peer = looped(lambda values: AutoReg(values, 3).fit(), series)
        floor = partial(newton, x.unfold(1, 3, 1)[:, :-1], x[:, 3:], "squared")
        case = "1,000 series of 500 points, 5% outliers"
        yield row(case, "AutoReg", 10, x, partial(tr.fit_ar, x, 3), peer, floor)

    report.table(["case", "ours", "peer", "times faster", "ours over the floor"], rows())


def growth(report: Report) -> None:
    """Ten times the data

    Gaussian regression with 20% of the targets corrupt. Memory is the peak beyond the
    data's own, over the size of the features, at the larger size, on the CPU, result included.
    """

    def rows() -> Iterator[list[Any]]:
        for shape in ((100_000, 100), (2000, 200, 8)):
            larger, times = (10 * shape[0], *shape[1:]), []
            for size in (shape, larger):
                x, y = report.tensors(*planted.regression(report.rng(), size, "paper", 0.2)[:2])
                times += report.seconds(partial(quiet_fit, x, y), runs=2)
            memory = extra_memory("squared", larger)
            yield [shape, larger, at_most(times[1] / times[0], 12), at_most(memory, 1)]

    report.table(["from", "to", "times the time", "extra memory"], rows())


SECTIONS = (
    real_batches,
    poisson_batches,
    single_tables,
    gaussian_batches,
    one_problem,
    more_columns_than_rows,
    against_r,
    kernels,
    growth,
)
