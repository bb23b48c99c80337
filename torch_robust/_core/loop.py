"""The outer loop of the batched solvers: one host read per iteration."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from .numeric import choose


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
    if states[0] is None:
        return None
    if isinstance(states[0], Tensor):
        return function(*states)
    return type(states[0])(*(_each(function, *parts) for parts in zip(*states, strict=True)))


def _any_tensor(state: Any) -> Tensor:
    return state if isinstance(state, Tensor) else _any_tensor(state[0])


def take(state: State, problems: Tensor) -> State:
    result: State = _each(lambda part: part.index_select(0, problems), state)
    return result


def put(state: State, problems: Tensor, update: State) -> State:
    result: State = _each(lambda old, new: old.index_copy(0, problems, new), state, update)
    return result


def merge(condition: Tensor, yes: State, no: State) -> State:
    result: State = _each(lambda a, b: a if a is b else choose(condition, a, b), yes, no)
    return result


def first(mask: Tensor, count: int) -> Tensor:
    """The positions of the ``count`` true entries of ``mask``, with no host read."""
    return (~mask).to(torch.uint8).argsort(stable=True)[:count]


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
    condition: Tensor, yes: Callable[[Data], State], no: Callable[[Data], State], data: Data
) -> State:
    """Run each problem through one of two functions, whose results have the same shapes."""
    count = int(condition.sum())
    if count in (0, len(condition)):
        return (yes if count else no)(data)
    order = first(condition, len(condition))
    parts = yes(data.take(order[:count])), no(data.take(order[count:]))
    joined: State = _each(lambda a, b: torch.cat([a, b]), *parts)
    return take(joined, order.argsort())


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
        steps = steps + ~done
        done = done | progress.done
        if iteration == max_iter:
            break
        wanted = steps * 0 if progress.request is None else progress.request * ~done
        remaining, request = torch.stack([(~done).sum(), wanted.amax()]).tolist()
        if remaining == 0:
            break
        if remaining <= 0.75 * size:
            active = first(~done, remaining)
            parked.append((active, state, done, steps))
            data, state = data.take(active), take(state, active)
            done, steps, size = done[active], steps[active], remaining
    for active, outer, outer_done, outer_steps in reversed(parked):
        state = put(outer, active, state)
        done = outer_done.index_copy(0, active, done)
        steps = outer_steps.index_copy(0, active, steps)
    return state, done, steps
