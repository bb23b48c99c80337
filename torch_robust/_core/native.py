"""The compiled CPU kernels: whether they can serve a call, and the checked way to call them."""

from __future__ import annotations

import importlib
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

_REAL = (torch.float32, torch.float64)
_PLAIN = (Tensor, torch.nn.Parameter)
_WORTH_THREADS = 2048  # elements in the largest tensor of a call


def instruction_sets() -> list[str]:
    """Those that this processor runs, best first. ``ATEN_CPU_CAPABILITY`` can lower the best."""
    best = torch.backends.cpu.get_cpu_capability()
    return ["avx512", "avx2", "baseline"][{"AVX512": 0, "AVX2": 1}.get(best, 2) :]


def _load(instructions: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"{__package__}._kernels_{instructions}")
    except ImportError:
        return None


def _best() -> ModuleType | None:
    if os.environ.get("TORCH_ROBUST_NATIVE") == "0":
        return None
    return next(filter(None, map(_load, instruction_sets())), None)


_module = _best()


def native_available() -> bool:
    """Whether CPU tensors go through the compiled kernels.

    They do unless the package was installed without a C++ compiler, or ``TORCH_ROBUST_NATIVE=0``
    was set before it was imported. Plain torch then computes the same, more slowly.
    """
    return _module is not None


@contextmanager
def using(path: str) -> Iterator[None]:
    """For tests and benchmarks: run the whole process on ``"torch"``, or on one instruction set."""
    global _module
    chosen = _load(path) if path in instruction_sets() else None
    if chosen is None and path != "torch":
        raise ValueError(f"path={path!r} is not built, or this processor cannot run it")
    before, _module = _module, chosen
    try:
        yield
    finally:
        _module = before


def usable(*tensors: Tensor | None) -> bool:
    """Whether a kernel may read these tensors, of which the first sets the precision.

    They must be plain CPU tensors that hold values, and nothing may be watching torch's
    operators: no dispatch mode, tracer, function transform or autograd.
    """
    if (
        _module is None
        or torch.compiler.is_compiling()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._are_functorch_transforms_active()
        or torch._C._get_tracing_state()
    ):
        return False
    for tensor in tensors:
        if tensor is not None and not (
            type(tensor) in _PLAIN
            and tensor.is_cpu
            and tensor.layout is torch.strided
            and not (tensor.requires_grad and torch.is_grad_enabled())
        ):
            return False
    return tensors[0] is not None and tensors[0].dtype in _REAL


class _Parameter(NamedTuple):
    """``dtypes`` are those of the kernel in single and in double precision."""

    name: str
    role: str
    shape: tuple[str, ...]
    optional: bool
    dtypes: tuple[torch.dtype | None, ...]


@cache
def _parameters(module: ModuleType, kernel: str) -> tuple[list[_Parameter], list[_Parameter]]:
    """The inputs and the outputs of a signature such as ``x[n,p] offset[n]? steps -> theta[p]``."""
    signature, declared = module.describe()[kernel]
    inputs: list[_Parameter] = []
    outputs: list[_Parameter] = []
    words = re.findall(r"(\w+)(?:\[(.*?)\])?(\??)", signature)
    for (name, sizes, optional), (role, rank, *names) in zip(words, declared, strict=True):
        shape = tuple(re.findall(r"\w+", sizes))
        if len(shape) != rank or (outputs and role != "output"):
            raise TypeError(f"{kernel}: the signature does not match the parameter {name}")
        dtypes = tuple(getattr(torch, dtype, None) for dtype in names)
        group = outputs if role == "output" else inputs
        group.append(_Parameter(name, role, shape, bool(optional), dtypes))
    return inputs, outputs


def _check(kernel: str, parameter: _Parameter, value: Any, twice: bool, sizes: dict) -> None:
    """Raise unless the tensor suits ``parameter`` and the ``sizes`` so far, which it adds to."""
    name, dtype = f"{kernel}: {parameter.name}", parameter.dtypes[twice]
    if not (isinstance(value, Tensor) and value.is_cpu and value.dtype is dtype):
        found = f"{value.dtype} on {value.device}" if isinstance(value, Tensor) else repr(value)
        raise TypeError(f"{name} must be a CPU tensor of {dtype}, but is {found}")
    shape = value.shape
    fits = len(shape) == len(parameter.shape) + 1
    if fits and shape[0] != 1:
        fits = sizes.setdefault("batch", shape[0]) == shape[0]
    for symbol, size in zip(parameter.shape, shape[1:], strict=False):
        fits &= size == (int(symbol) if symbol.isdigit() else sizes.setdefault(symbol, size))
    if not fits:
        wanted = ", ".join(("batch", *parameter.shape))
        raise ValueError(f"{name} has shape {tuple(shape)}, but must be ({wanted}) with {sizes}")


def run(kernel: str, *arguments: Any) -> tuple[Tensor, ...]:
    """Run a kernel on each problem of a batch, and return its outputs.

    ``arguments`` follow the kernel's signature. Every tensor has the batch as an extra first
    dimension, where a size of 1 serves all problems, and may have any strides. An integer
    argument also fixes the size that has its name.
    """
    if _module is None:
        raise RuntimeError("the kernels are not in use; ask usable() first")
    inputs, outputs = _parameters(_module, kernel)
    if len(arguments) != len(inputs):
        raise TypeError(f"{kernel} takes {', '.join(parameter.name for parameter in inputs)}")
    pairs = list(zip(inputs, arguments, strict=True))
    sizes = {p.name: int(v) for p, v in pairs if p.role == "number" and p.dtypes[0] is torch.int64}
    real = (v for p, v in pairs if p.role == "input" and p.dtypes == _REAL and v is not None)
    twice = getattr(next(real, None), "dtype", None) is torch.float64
    values: list[Any] = []
    largest = 0
    for parameter, value in pairs:
        if parameter.role == "number":
            values.append(float(value))
        elif parameter.role == "settings":
            named = value if isinstance(value, Mapping) else value._asdict()
            values.append({name: float(number) for name, number in named.items()})
        elif value is None and parameter.optional:
            values.append(None)
        else:
            _check(kernel, parameter, value, twice, sizes)
            largest = max(largest, value.numel())
            values.append(to_dlpack(value.resolve_neg() if value.is_neg() else value))
    batch = sizes.get("batch", 1)
    results = tuple(
        torch.empty(
            (batch, *(int(size) if size.isdigit() else sizes[size] for size in output.shape)),
            dtype=output.dtypes[twice],
            device="cpu",
        )
        for output in outputs
    )
    threads = torch.get_num_threads() if largest >= _WORTH_THREADS else 1
    _module.run(kernel, twice, batch, threads, [*values, *map(to_dlpack, results)])
    return results
