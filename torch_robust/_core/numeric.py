"""Floating-point policy and private random streams."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor


@cache
def widest(device: torch.device) -> torch.dtype:
    """The most precise dtype that ``device`` has."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def eps(value: Tensor) -> float:
    return torch.finfo(value.dtype).eps


def positive(value: Tensor) -> Tensor:
    """``value`` raised just enough that it, and its square, can be divided by."""
    return value.clamp_min(torch.finfo(value.dtype).tiny ** 0.5)


def ramp(values: Tensor, start: float, end: float) -> Tensor:
    """0 at ``start`` and 1 at ``end``, linear between them and constant beyond."""
    return ((values - start) / (end - start)).clamp(0, 1)


def unit(vectors: Tensor) -> Tensor:
    """Unit length along the last dimension; zero stays zero."""
    return vectors / positive(torch.linalg.vector_norm(vectors, dim=-1, keepdim=True))


def largest_of_outputs(values: Tensor) -> Tensor:
    """``values.amax(1)``, which for a single output needs no pass."""
    return values[:, 0] if values.shape[1] == 1 else values.amax(1)


def constant(value: float | Tensor, like: Tensor) -> Tensor:
    """A number or a tensor, on ``like``'s device and in its dtype."""
    return value.to(like) if isinstance(value, Tensor) else like.new_full((), value)


def choose(condition: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    """``torch.where`` with a condition on the leading dimensions."""
    return torch.where(condition[(...,) + (None,) * (yes.ndim - condition.ndim)], yes, no)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """``values[b, index[b]]`` for every problem ``b``."""
    return values[torch.arange(len(index), device=index.device), index]


class _Override:
    """A setting of the whole process, held at ``value`` while any thread is inside.

    The first thread to enter saves the caller's value, and the last to leave restores it.
    """

    def __init__(self, owner: Any, name: str, value: Any) -> None:
        self.owner, self.name, self.value, self.saved = owner, name, value, value
        self.lock, self.inside = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if self.inside == 0:
                self.saved = getattr(self.owner, self.name)
                setattr(self.owner, self.name, self.value)
            self.inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.inside -= 1
            if self.inside == 0:
                setattr(self.owner, self.name, self.saved)


if hasattr(torch.backends, "fp32_precision"):
    _EXACT_ON_CPU = _Override(torch.backends.mkldnn.matmul, "fp32_precision", "ieee")  # type: ignore[attr-defined]
    _EXACT_ON_GPU = _Override(torch.backends.cuda.matmul, "fp32_precision", "ieee")
else:  # torch before 2.9
    _EXACT_ON_CPU = _EXACT_ON_GPU = _Override(torch.backends.cuda.matmul, "allow_tf32", False)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Keep autocast and TF32 away from the products inside; restore both afterwards."""
    kind = device.type
    casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    uncast = torch.autocast(kind, enabled=False) if casting else nullcontext()
    with uncast, _EXACT_ON_CPU if kind == "cpu" else _EXACT_ON_GPU:
        yield


def seed_from(generator: torch.Generator | None) -> int:
    """One draw from the caller's generator, or a fixed seed without one."""
    if generator is None:
        return 0
    return int(torch.randint(2**31, (), generator=generator, device=generator.device))


def host_uniform(shape: tuple[int, ...], seed: int) -> Tensor:
    """Uniform numbers on the CPU that depend on ``seed`` alone.

    Every problem of a batch gets the same numbers, so a batch equals its problems solved alone.
    """
    stream = torch.Generator(device="cpu").manual_seed(seed)
    return torch.rand(shape, generator=stream, dtype=torch.float32, device="cpu")


def uniform(shape: tuple[int, ...], seed: int, like: Tensor) -> Tensor:
    """:func:`host_uniform`, on ``like``'s device and in its dtype."""
    return host_uniform(shape, seed).to(like)


def shuffled(values: Tensor) -> Tensor:
    """In an order that depends on their number alone."""
    return values[host_uniform((len(values),), 0).argsort().to(values.device)]


def signs(shape: tuple[int, ...], seed: int, like: Tensor) -> Tensor:
    """The same for entries of plus or minus one."""
    return host_uniform(shape, seed).lt_(0.5).mul_(2).sub_(1).to(like)


def normal_quantile(levels: Tensor) -> Tensor:
    """MPS has ``erfinv``, but no ``ndtri``."""
    return (2 * levels - 1).erfinv_().mul_(2**0.5)


def asinh(values: Tensor) -> Tensor:
    """Several times faster than ``torch.asinh`` on a CPU, and as exact in absolute terms."""
    size = values.abs()
    return size.square().add_(1).sqrt_().add_(size).log_().copysign_(values)
