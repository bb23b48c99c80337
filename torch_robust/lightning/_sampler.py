"""Knowing which rows a DataLoader's batch holds, and swapping dropped rows for kept ones."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, IterableDataset


def check_loader(loader: Any) -> DataLoader[Any]:
    """Refuse a loader whose batches cannot be traced to dataset indices."""
    if not isinstance(loader, DataLoader):
        cause = f"a {type(loader).__name__} as the training loader; pass one torch DataLoader"
    elif isinstance(loader.dataset, IterableDataset):
        cause = "an IterableDataset, whose rows have no index; use a map-style dataset"
    elif type(loader.batch_sampler) is not BatchSampler:
        cause = "a custom batch_sampler, or batch_size=None; use batch_size with a sampler"
    elif not getattr(loader, "in_order", True):
        cause = "in_order=False, which hides the order of the batches; leave in_order on"
    else:
        return loader
    raise ValueError(f"RobustFilter cannot work with {cause}")


class TrackingSampler:
    """Stands in for a batch sampler's sampler, and queues the indices that it hands out.

    A dropped row is replaced, never skipped: Lightning caches the number of batches, and a
    shorter epoch would silently lose validation runs and scheduler steps.
    """

    def __init__(self, loader: DataLoader[Any], dropped: Callable[[], tuple[Tensor, int]]) -> None:
        self._batches = cast(Any, loader.batch_sampler)
        self.sampler, self._dropped = self._batches.sampler, dropped
        self._queue: deque[int] = deque()
        self.drawn: list[int] = []
        self._batches.sampler = self

    def detach(self) -> None:
        self._batches.sampler = self.sampler

    def __len__(self) -> int:
        return len(self.sampler)

    def set_epoch(self, epoch: int) -> None:
        if hasattr(self.sampler, "set_epoch"):
            self.sampler.set_epoch(epoch)

    def __iter__(self) -> Iterator[int]:
        self._queue = deque()
        return self._indices(self._queue)

    def _indices(self, queue: deque[int]) -> Iterator[int]:
        # Lazy, like the samplers that it wraps, so the random state is used at the same moment.
        self.drawn = [int(index) for index in self.sampler]
        order = self._replaced(torch.tensor(self.drawn, dtype=torch.long, device="cpu")).tolist()
        queue.extend(order)
        yield from order

    def _replaced(self, order: Tensor) -> Tensor:
        """Stand-ins come from the same draw, so a weighted sampler keeps its proportions."""
        dropped, seed = self._dropped()
        if not bool((gone := dropped[order]).any()):
            return order
        pool = order[~gone] if not bool(gone.all()) else (~dropped).nonzero()[:, 0]
        if len(pool) == 0:
            return order
        generator = torch.Generator(device="cpu").manual_seed(seed)
        pool = pool[torch.randperm(len(pool), generator=generator, device="cpu")]
        return order.masked_scatter(gone, pool.repeat(-(-int(gone.sum()) // len(pool))))

    def next_batch(self) -> Tensor:
        count = min(self._batches.batch_size, len(self._queue))
        return torch.tensor(
            [self._queue.popleft() for _ in range(count)], dtype=torch.long, device="cpu"
        )
