"""Between leading batch dimensions and the flat batch that the algorithms use."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from .numeric import constant, full_precision, seed_from
from .problem import Problem
from .rows import Rows

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Layout:
    """The caller's leading dimensions, and whether the result has a dimension of outputs."""

    batch: tuple[int, ...]
    outputs: bool = False

    def flatten(self, value: Tensor, trailing: int) -> Tensor:
        tail = value.shape[value.ndim - trailing :]
        return value.expand((*self.batch, *tail)).reshape(math.prod(self.batch), *tail)

    def per_problem(self, value: float | Tensor, like: Tensor) -> Tensor:
        return self.flatten(constant(value, like), 0)

    def restore(self, value: Tensor) -> Tensor:
        return value.reshape((*self.batch, *value.shape[1:]))

    def restore_outputs(self, value: Tensor) -> Tensor:
        return self.restore(value if self.outputs else value[:, 0])

    def responses(self, y: Tensor) -> Tensor:
        """``y`` as ``(B, k, n)``."""
        return self.flatten(y.mT if self.outputs else y[..., None, :], 2)


def broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """``torch.broadcast_shapes`` imports sympy on first use, which takes as long as many fits."""
    point = torch.empty((), device="cpu")
    return tuple(torch.broadcast_tensors(*(point.expand(shape) for shape in shapes))[0].shape)


def layout_of(x: tuple[int, ...], y: tuple[int, ...], **per_row: tuple[int, ...]) -> Layout:
    """Read the shapes as ``torch.linalg.lstsq`` does, or say why they do not go together."""
    if len(x) < 2:
        raise ValueError(f"x has shape {x}, but must be (..., n, d); use x[:, None] for one column")
    n = x[-2]
    as_vector, as_matrix = y[-1:] == (n,), len(y) > 1 and y[-2] == n
    outputs = as_matrix and (len(y) >= len(x) or not as_vector)
    if not (outputs or as_vector):
        raise ValueError(
            f"y has shape {y}, but x of shape {x} needs (..., {n}) or (..., {n}, k): "
            "give one target per row"
        )
    for name, shape in per_row.items():
        if shape[-1:] != (n,):
            raise ValueError(f"{name} has shape {shape}; give one per row, as (..., {n})")
    leading = [x[:-2], y[: -2 if outputs else -1], *(shape[:-1] for shape in per_row.values())]
    try:
        return Layout(broadcast(*leading), outputs)
    except RuntimeError:
        shapes = ", ".join(
            f"{name} {shape}" for name, shape in ({"x": x, "y": y} | per_row).items()
        )
        raise ValueError(
            f"the leading dimensions of {shapes} do not broadcast; make them equal, or 1"
        ) from None


def pose(
    x: Tensor,
    y: Tensor,
    weights: Tensor | None,
    l2: float,
    bias: bool,
    generator: torch.Generator | None = None,
) -> tuple[Problem, Layout]:
    """The problem that the tensors describe, as they are: no screening and no centring."""
    if x.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"x has dtype {x.dtype}; pass float32 or float64, or use torch_robust.fit")
    if not l2 >= 0:
        raise ValueError(f"l2={l2!r} must be at least 0")
    per_row = {} if weights is None else {"sample_weight": tuple(weights.shape)}
    layout = layout_of(tuple(x.shape), tuple(y.shape), **per_row)
    rows = Rows(layout.flatten(x, 2), x.dtype, ones=bias)
    penalty = rows.zeros(rows.p)
    penalty[:, : x.shape[-1]] = l2
    flat = rows.zeros(rows.n) + (1 if weights is None else layout.flatten(weights.to(x.dtype), 1))
    responses = layout.responses(y.to(x.dtype))
    seed = seed_from(generator)
    return Problem(rows, responses, flat, penalty, bias, rows.n, seed, weights is None), layout


def split(theta: Tensor, bias: bool) -> tuple[Tensor, Tensor]:
    """Coefficients and intercepts; the intercepts are zero without a bias."""
    return (theta[..., :-1], theta[..., -1]) if bias else (theta, theta.new_zeros(theta.shape[:-1]))


def check_fraction(name: str, value: float) -> None:
    if not 0 <= value < 1:
        raise ValueError(f"{name}={value!r} must be a fraction of the rows, in [0, 1)")


def algorithm(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a public tensor function without autograd and at full precision."""

    @wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        tensors = [v for v in (*args, *kwargs.values()) if isinstance(v, Tensor)]
        if not tensors:
            raise TypeError(f"{function.__name__} takes tensors; convert with torch.as_tensor")
        with torch.no_grad(), full_precision(tensors[0].device):
            return function(*args, **kwargs)

    return run
