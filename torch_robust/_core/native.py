"""The compiled CPU kernels: whether they can serve a call, and the checked way to call them."""

from __future__ import annotations

import importlib
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

_REAL = (torch.float32, torch.float64)
_CPU = torch.device("cpu")
_PLAIN = (Tensor, torch.nn.Parameter)
_WORTH_THREADS = 2048  # elements in the largest tensor of a call


def instruction_sets() -> list[str]:
    """Those that this processor runs, best first. ``ATEN_CPU_CAPABILITY`` can lower the best."""
    best = torch.backends.cpu.get_cpu_capability()
    return ["avx512", "avx2", "baseline"][{"AVX512": 0, "AVX2": 1}.get(best, 2) :]


def _load(instructions: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"{__package__}._kernels_{instructions}")
    except ModuleNotFoundError:
        return None
    except ImportError as error:
        warnings.warn(f"torch_robust cannot load its {instructions} kernels: {error}", stacklevel=2)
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


def has_wide_vectors() -> bool:
    """Whether the kernels in use have AVX2 or better, without which BLAS multiplies faster."""
    return _module is not None and not _module.__name__.endswith("baseline")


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


class _Plan(NamedTuple):
    """What follows from the shapes and dtypes of a call."""

    in_double: bool
    batch: int
    worth_threads: bool
    outputs: list[tuple[tuple[int, ...], torch.dtype | None]]


@lru_cache(maxsize=4096)
def _plan(module: ModuleType, kernel: str, forms: tuple[Any, ...]) -> _Plan:
    """Check a call. A tensor's form is its dtype and its shape, and an integer's is its value."""
    inputs, outputs = _parameters(module, kernel)
    given = [(p, form) for p, form in zip(inputs, forms, strict=True) if form is not None]
    sizes = {p.name: form for p, form in given if p.role == "number"}
    tensors = [(p, form[0], form[1]) for p, form in given if p.role == "input"]
    in_double = next(
        (dtype is torch.float64 for p, dtype, _ in tensors if p.dtypes == _REAL), False
    )

    def size_of(symbol: str) -> int:
        return int(symbol) if symbol.isdigit() else sizes[symbol]

    for parameter, dtype, shape in tensors:
        name, symbols = f"{kernel}: {parameter.name}", ("batch", *parameter.shape)
        if dtype is not parameter.dtypes[in_double]:
            raise TypeError(f"{name} has dtype {dtype}, but must be {parameter.dtypes[in_double]}")
        pairs = list(zip(symbols, shape, strict=False))[shape[:1] == (1,) :]
        sizes = dict(pairs) | sizes
        if len(shape) != len(symbols) or any(size != size_of(symbol) for symbol, size in pairs):
            raise ValueError(f"{name} has shape {tuple(shape)}, but must be {symbols} with {sizes}")
    batch, largest = sizes.get("batch", 1), max(shape.numel() for _, _, shape in tensors)
    results = [((batch, *map(size_of, p.shape)), p.dtypes[in_double]) for p in outputs]
    return _Plan(in_double, batch, largest >= _WORTH_THREADS, results)


def run(kernel: str, *arguments: Any) -> tuple[Tensor, ...]:
    """Run a kernel on each problem of a batch, and return its outputs.

    ``arguments`` follow the kernel's signature. Every tensor has the batch as an extra first
    dimension, where a size of 1 serves all problems, and may have any strides. An integer
    argument also fixes the size that has its name.
    """
    if _module is None:
        raise RuntimeError("the kernels are not in use; ask usable() first")
    inputs = _parameters(_module, kernel)[0]
    if len(arguments) != len(inputs):
        raise TypeError(f"{kernel} takes {', '.join(parameter.name for parameter in inputs)}")
    values: list[Any] = []
    forms: list[Any] = []
    for (name, role, _, optional, dtypes), value in zip(inputs, arguments, strict=True):
        form: Any = None
        if role == "number":
            form, value = int(value) if dtypes[0] is torch.int64 else None, float(value)
        elif role == "settings":
            named = value._asdict() if hasattr(value, "_asdict") else value
            value = {key: float(number) for key, number in named.items()}
        elif isinstance(value, Tensor) and value.is_cpu:
            form = value.dtype, value.shape
            value = to_dlpack(value.resolve_neg() if value.is_neg() else value)
        elif not (optional and value is None):
            found = f"on {value.device}" if isinstance(value, Tensor) else repr(value)
            raise TypeError(f"{kernel}: {name} must be a tensor on the CPU, but is {found}")
        values.append(value)
        forms.append(form)
    in_double, batch, worth_threads, outputs = _plan(_module, kernel, tuple(forms))
    results = tuple(torch.empty(shape, dtype=dtype, device=_CPU) for shape, dtype in outputs)
    threads = torch.get_num_threads() if worth_threads else 1
    _module.run(kernel, in_double, batch, threads, [*values, *map(to_dlpack, results)])
    return results
