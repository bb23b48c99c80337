"""Data larger than memory

A float32 regression with 30% of the targets shifted, read from a memory-mapped file. The fit runs
on the CPU in a process whose private memory (`RLIMIT_DATA`) may grow by no more than the cap.
"""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import numpy as np

import torch_robust as tr

from .harness import Report, at_least
from .memory import in_fresh_process, status
from .planted import unit

ROWS, COLUMNS, CAP = 1_000_000, 256, 300 * 2**20


def _fit_under_cap(path: Path, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, bool]:
    import resource

    x = np.load(path, mmap_mode="r")
    tr.fit(np.array(x[:20_000]), y[:20_000])  # loads the libraries and starts their threads
    resource.setrlimit(resource.RLIMIT_DATA, (status("VmData") + CAP, resource.RLIM_INFINITY))
    try:
        enforced = np.array(x) is None
    except MemoryError:
        enforced = True
    start = time.perf_counter()
    fit = tr.fit(x, y)
    return fit.coef.numpy(), fit.outliers.numpy(), time.perf_counter() - start, enforced


def under_a_cap(report: Report) -> None:
    """A fit under a memory cap

    The error ratio is against the expected error of least squares on the clean rows.
    """
    rng = report.rng()
    truth, bad = unit(rng.normal(size=COLUMNS)), rng.random(ROWS) < 0.3
    y = (0.1 * rng.normal(size=ROWS) + bad * rng.uniform(10, 20, ROWS)).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "x.npy"
        x = np.lib.format.open_memmap(path, "w+", np.float32, (ROWS, COLUMNS))
        for start in range(0, ROWS, 50_000):
            rows = slice(start, start + 50_000)
            x[rows] = rng.standard_normal((50_000, COLUMNS), np.float32)
            y[rows] += x[rows] @ truth
        x.flush()
        coef, flagged, seconds, enforced = in_fresh_process(_fit_under_cap, path, y)
    expected = 0.1 * (COLUMNS / (~bad).sum()) ** 0.5
    report.table(
        ["data", "over the cap", "loading it whole", "seconds", "error ratio", "bad rows found"],
        [[
            f"{x.nbytes / 2**20:.0f} MiB", at_least(x.nbytes / CAP, 3),
            "fails" if enforced else "**works: the cap is not enforced here**", seconds,
            np.linalg.norm(coef - truth) / expected, f"{flagged[bad].mean():.1%}",
        ]],
    )  # fmt: skip


SECTIONS = (under_a_cap,)
