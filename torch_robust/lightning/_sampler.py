"""Knowing which rows a DataLoader's batch holds, and swapping dropped rows for kept ones."""

from __future__ import annotations

import copy
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from .._judges.network.sample import ranks_within

_READ_AHEAD = 64  # batches, of a sampler that may never end


def is_stream(loader: Any) -> bool:
    return not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset)


def check_loader(loader: DataLoader[Any]) -> None:
    """Refuse a loader of an indexed dataset whose batches cannot be traced to their indices."""
    if loader.batch_sampler is None:
        cause = "batch_size=None, which hides the rows; use batch_size, or a batch_sampler"
    elif hasattr(loader, "load_state_dict"):
        cause = "a stateful loader, which resumes where it cannot follow; use a plain DataLoader"
    elif not getattr(loader, "in_order", True):
        cause = "in_order=False, which hides the order of the batches; leave in_order on"
    else:
        return
    raise ValueError(f"RobustFilter cannot work with {cause}")


class Batch(NamedTuple):
    """The dataset indices that the user's sampler drew, and those that were loaded instead."""

    drawn: Tensor
    loaded: Tensor


def _as_indices(indices: Iterable[Any]) -> Tensor:
    try:
        return torch.tensor([*map(int, indices)], dtype=torch.long, device="cpu")
    except (TypeError, ValueError):
        raise ValueError(
            "RobustFilter cannot work with a sampler whose indices are not whole numbers"
        ) from None


class Plan(NamedTuple):
    """By dataset index, the rows to drop and their classes, if any; and the epoch's seed."""

    dropped: Tensor
    classes: Tensor
    seed: int


def _replaced(order: Tensor, plan: Plan, generator: torch.Generator) -> Tensor:
    """Stand-ins come from the same draw, so a weighted sampler keeps its proportions.

    They are of the dropped rows' classes as long as those last. Hard classes lose the most rows,
    and would otherwise fall behind.
    """
    gone = plan.dropped[order]
    if not 0 < (count := int(gone.sum())) < len(order):
        return order
    pool = order[~gone][torch.randperm(len(order) - count, generator=generator, device="cpu")]
    wanted, (offered, by_class) = plan.classes[order[gone]], plan.classes[pool].sort(stable=True)
    places = torch.searchsorted(offered, wanted) + ranks_within(wanted, wanted)
    left = places < torch.searchsorted(offered, wanted, right=True)
    anyone = pool.flip(0).repeat(-(-count // len(pool)))[:count]
    return order.masked_scatter(gone, pool[by_class[places * left]].where(left, anyone))


class TrackingSampler:
    """Stands in for a batch sampler, and queues the batches that it hands out.

    A dropped row is replaced, never skipped: Lightning caches the number of batches, and a
    shorter epoch would silently lose validation runs and scheduler steps. A custom sampler may
    group rows by size, so there the stand-ins come from the same batch.

    Args:
        batches: the user's batch sampler.
        begin: called as each epoch begins, and now and then if the sampler has no length.

    Attributes:
        drawn: the epoch's batches, if a plain sampler with a length drew them.
    """

    def __init__(self, batches: Any, begin: Callable[[], Plan]) -> None:
        self._batches, self._begin = batches, begin
        self.plain_size = batches.batch_size if type(batches) is BatchSampler else None
        self.queue: deque[Batch] = deque()
        self.drawn: list[Tensor] = []

    def __getattr__(self, name: str) -> Any:
        """Lightning looks for the sampler, to set its epoch."""
        return getattr(vars(self).get("_batches"), name)

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[list[int]]:
        # Lazy, like the samplers that it wraps, so the random state is used at the same moment.
        queue = self.queue = deque()
        plan, batches = self._begin(), iter(self._batches)
        generator = torch.Generator(device="cpu").manual_seed(plan.seed)
        endless = not isinstance(self._batches.sampler if self.plain_size else self._batches, Sized)
        ahead = (_READ_AHEAD if endless else None) if self.plain_size else 1
        while group := [*islice(batches, ahead)]:
            plan = self._begin() if endless else plan
            drawn, sizes = _as_indices(chain.from_iterable(group)), [*map(len, group)]
            loaded = _replaced(drawn, plan, generator)
            self.drawn = [*drawn.split(sizes)] if ahead is None else []
            for batch in map(Batch, drawn.split(sizes), loaded.split(sizes)):
                queue.append(batch)
                yield batch.loaded.tolist()


def with_sampler(loader: DataLoader[Any], sampler: TrackingSampler) -> DataLoader[Any]:
    """A copy of ``loader`` that Lightning's loop reads through ``sampler``.

    Anyone else who iterates it gets the original, with its own workers and all of its rows.
    """

    def iterate(self: Any) -> Any:
        caller = sys._getframe(1).f_globals.get("__name__", "")
        ours = caller.endswith("utilities.combined_loader")
        return type(loader).__iter__(self) if ours else iter(loader)

    twin = copy.copy(loader)
    vars(twin).update(batch_sampler=sampler, _iterator=None)
    twin.__class__ = type(type(loader).__name__, (type(loader),), {"__iter__": iterate})
    return twin
