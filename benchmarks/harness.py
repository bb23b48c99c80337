"""What every suite shares: settings, timing, and writing a page of results."""

from __future__ import annotations

import platform
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

_PAUSE = 0.2  # seconds; one library's idle threads spin for a while, and would slow the next


class MissingError(Exception):
    """A data set or a peer is not on this machine."""


def best_seconds(device: torch.device, *works: Callable[[], Any], runs: int) -> list[float]:
    """The best time of each. They take turns, so all meet the same load on the machine.

    NumPy's and SciPy's pools of threads can slow each other tenfold. So in a comparison each work
    has one more run, with one thread in those pools, and goes on with the faster setting.
    """

    def timed(work: Callable[[], Any], threads: int | None) -> tuple[float, int | None]:
        time.sleep(_PAUSE if works[1:] else 0)
        with threadpool_limits(threads, "blas") if threads else nullcontext():
            start = time.perf_counter()
            work()
            if device.type != "cpu":
                torch.get_device_module(device).synchronize()
            return time.perf_counter() - start, threads

    best = [timed(work, None) for work in works]
    for run in range(0 if works[1:] else 1, runs):
        for index, work in enumerate(works):
            again = timed(work, best[index][1] if run else 1)
            best[index] = min(best[index], again, key=itemgetter(0))
    return [seconds for seconds, _ in best]


@dataclass
class Report:
    """One suite's settings, the Markdown that it has written, and results for later sections."""

    device: torch.device
    data: Path
    fashion: Path
    out: Path
    seed: int
    lines: list[str] = field(default_factory=list)
    results: dict[Any, Any] = field(default_factory=dict)

    def file(self, name: str) -> Path:
        if not (self.data / name).exists():
            raise MissingError(f"{name} is not in the data folder")
        return self.data / name

    def tensors(self, *arrays: Any) -> list[torch.Tensor]:
        return [torch.as_tensor(array, device=self.device) for array in arrays]

    def rng(self, stream: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def seconds(self, *works: Callable[[], Any], runs: int = 3) -> list[float]:
        return best_seconds(self.device, *works, runs=runs)

    def say(self, text: str) -> None:
        print(text, flush=True)
        self.lines.append(text)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        self.say("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
        for row in rows:
            cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
            self.say("| " + " | ".join(cells) + " |")

    def figure(self, figure: Any, name: str, caption: str) -> None:
        figure.savefig(self.out / f"{name}.png", dpi=90)
        self.say(f"\n![{caption}]({name}.png)")

    def machine(self) -> str:
        name = platform.machine()
        if self.device.type == "cuda":
            name = torch.cuda.get_device_name(self.device)
        elif (info := Path("/proc/cpuinfo")).exists():
            models = [line for line in info.read_text().splitlines() if "model name" in line]
            name = models[0].split(": ")[1] if models else name
        return f"{name}, {torch.get_num_threads()} CPU threads, torch {torch.__version__}"


def _shown(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:.3g}"


def at_most(value: float, target: float) -> str:
    return f"{_shown(value)} (target ≤ {target:g}{'' if value <= target else ', **missed**'})"


def at_least(value: float, target: float) -> str:
    return f"{_shown(value)} (target ≥ {target:g}{'' if value >= target else ', **missed**'})"


def array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def f1(flagged: np.ndarray, bad: np.ndarray) -> float:
    return float(2 * (flagged & bad).sum() / max(flagged.sum() + bad.sum(), 1))
