"""Peak memory, measured in a fresh process on Linux."""

from __future__ import annotations

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torch_robust as tr

from .harness import MissingError


def status(field: str) -> int:
    """A size from the process's status, in bytes."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    if not Path("/proc/self/clear_refs").exists():
        raise MissingError("measuring memory needs Linux")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_during(work: Callable[[], Any]) -> int:
    """The bytes that it needs beyond what was held before."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status("VmRSS")
    work()
    return status("VmHWM") - before


def _measure(job: str, shape: tuple[int, ...]) -> float:
    torch.manual_seed(0)
    x = torch.randn(shape, dtype=torch.float64 if job == "squared" else torch.float32)
    y = x.sum(-1) + torch.randn(shape[:-1]) + 50 * (torch.rand(shape[:-1]) < 0.2)
    if job == "cross_entropy":
        y, centres = torch.randint(100, shape[:1]), 0.15 * torch.randn(100, shape[-1])
        for rows, labels in zip(x.split(1000), y.split(1000), strict=True):
            rows += centres[labels]
        y = torch.where(torch.rand(len(y)) < 0.2, torch.randint_like(y, 100), y)

    def run(x: torch.Tensor, y: torch.Tensor) -> Any:
        if job == "filter":
            return tr.functional.fast_cov_filter(x, 3.0 * shape[-1], residuals=y)
        return tr.fit(x, y, job)

    return _peak(run, x, y) / x.nbytes


def _peak(run: Callable[..., Any], x: torch.Tensor, y: torch.Tensor) -> int:
    warnings.simplefilter("ignore", tr.RobustWarning)  # the process ends with this measurement
    few = 300 if x.ndim == 2 else 2
    run(x[:few, ..., :8].clone(), y[:few])  # loads the libraries
    return peak_during(partial(run, x, y))


def peak_of_fit(x: Any, y: Any) -> int:
    """The bytes that a fit needs beyond what was held before."""
    return _peak(tr.fit, torch.as_tensor(x), torch.as_tensor(y))


def extra_memory(job: str, shape: tuple[int, ...]) -> float:
    """The peak beyond what was held before, over the size of the features."""
    return float(in_fresh_process(_measure, job, shape))
