"""The outer loop of the batched solvers: one host read per iteration."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from .blas import block_size
from .numeric import choose
from .shards import Shards

_WORTH_SKIPPING = 2**-4  # of a block; on fewer elements, setting problems aside costs more


class Batched(Protocol):
    def take(self, problems: Tensor) -> Self: ...


Data = TypeVar("Data", bound=Batched)
State = TypeVar("State", bound=tuple[Any, ...] | Tensor)


class Progress(NamedTuple):
    """Which problems are ``done``, and a count that the next step needs on the host."""

    done: Tensor
    request: Tensor | None = None


def _each(function: Callable[..., Tensor], *states: Any) -> Any:
    """Apply ``function`` to the matching tensors of nested named tuples."""
    if isinstance(states[0], Tensor):
        return function(*states)
    if not isinstance(states[0], tuple):
        return states[0]
    return type(states[0])(*(_each(function, *parts) for parts in zip(*states, strict=True)))


def _any_tensor(state: Any) -> Tensor:
    return state if isinstance(state, Tensor) else _any_tensor(state[0])


def take(state: State, problems: Tensor) -> State:
    result: State = _each(lambda values: values.index_select(0, problems), state)
    return result


def put(state: State, problems: Tensor, update: State) -> State:
    result: State = _each(lambda old, new: old.index_copy(0, problems, new), state, update)
    return result


def merge(condition: Tensor, yes: State, no: State) -> State:
    result: State = _each(lambda a, b: a if a is b else choose(condition, a, b), yes, no)
    return result


def join(*states: State) -> State:
    result: State = _each(lambda *parts: torch.cat(parts), *states) if states[1:] else states[0]
    return result


def pieces(count: int, elements: int, device: torch.device) -> tuple[Tensor, ...]:
    """Positions of ``count`` tasks of so many ``elements`` each, in pieces that fill a block."""
    return torch.arange(count, device=device).split(max(block_size(device) // elements, 1))


def cast(state: State, dtype: torch.dtype) -> State:
    result: State = _each(lambda v: v.to(dtype) if v.is_floating_point() else v, state)
    return result


def _largest(data: Any) -> float:
    if isinstance(data, Shards) and data.size > 1:  # ranks differ in size, and must decide alike
        return math.inf
    if isinstance(data, Tensor):
        return data.numel()
    parts = vars(data).values() if is_dataclass(data) else data if isinstance(data, tuple) else ()
    return max(map(_largest, parts), default=0)


def _worth_skipping(data: Any, share: float, device: torch.device) -> bool:
    return share * _largest(data) >= _WORTH_SKIPPING * block_size(device)


def first(mask: Tensor, count: int) -> Tensor:
    """The first ``count`` true positions along the last dimension, with no host read."""
    return (~mask).to(torch.uint8).argsort(stable=True)[..., :count]


def revise(
    needed: Tensor, improve: Callable[[Data, State], State], data: Data, state: State
) -> State:
    """Run ``improve`` on the problems that need it, and leave the others as they are."""
    count = int(needed.sum())
    if count == len(needed):
        return improve(data, state)
    if count == 0:
        return state
    problems = first(needed, count)
    return put(state, problems, improve(data.take(problems), take(state, problems)))


def branch(
    condition: Tensor,
    yes: Callable[[Data], State],
    no: Callable[[Data], State],
    data: Data,
    shortcut: bool = False,
) -> State:
    """Run each problem through one of two functions, whose results have the same shapes.

    If ``no`` is only a ``shortcut`` to what ``yes`` would give, it is taken where that pays.
    """
    count, size = int(condition.sum()), len(condition)
    if count == 0:
        return no(data)
    if count == size or (
        shortcut and not _worth_skipping(data, 1 - count / size, condition.device)
    ):
        return yes(data)
    order = first(condition, size)
    return take(join(yes(data.take(order[:count])), no(data.take(order[count:]))), order.argsort())


def iterate(
    step: Callable[[Data, State, int], tuple[State, Progress]],
    data: Data,
    state: State,
    max_iter: int,
    request: int = 0,
) -> tuple[State, Tensor, Tensor]:
    """Repeat ``step`` until every problem is done; return the state, ``converged`` and ``n_iter``.

    A problem that is done keeps its state, so its answer does not depend on its neighbours, and
    the batch shrinks as problems finish. ``step`` receives the largest request of the step before.
    """
    size, device = len(_any_tensor(state)), _any_tensor(state).device
    done = torch.zeros(size, dtype=torch.bool, device=device)
    steps = torch.zeros(size, dtype=torch.long, device=device)
    parked: list[tuple[Tensor, State, Tensor, Tensor]] = []
    remaining = size
    for iteration in range(1, max_iter + 1):
        update, progress = step(data, state, request)
        state = update if remaining == size else merge(done, state, update)
        steps = steps + (1 if remaining == size else ~done)
        done = done | progress.done
        if iteration == max_iter:
            break
        if progress.request is None:
            remaining, request = size - int(done.sum()), 0
        else:
            wanted = progress.request.masked_fill(done, 0).amax()
            remaining, request = torch.stack([size - done.sum(), wanted]).tolist()
        if remaining == 0:
            break
        if remaining <= 0.75 * size and _worth_skipping(data, 1 - remaining / size, device):
            active = first(~done, remaining)
            parked.append((active, state, done, steps))
            data, state = data.take(active), take(state, active)
            done, steps, size = done[active], steps[active], remaining
    for active, outer, outer_done, outer_steps in reversed(parked):
        state = put(outer, active, state)
        done = outer_done.index_copy(0, active, done)
        steps = outer_steps.index_copy(0, active, steps)
    return state, done, steps
