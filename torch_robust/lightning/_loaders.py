"""A run's training loaders, whose datasets are numbered one after the other."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from .._core.shards import default_shards
from .._training.batches import Unpack
from ._identity import source_indices
from ._sampler import Batch, Plan, TrackingSampler, check_loader, is_stream, with_sampler

_COMPARED = 16  # rows of each dataset, whose targets tell whether the ranks have the same one


def batches_in(batch: Any, loaders: Any) -> list[Any]:
    """Each loader's batch, where ``loaders`` may be nested lists and dicts. One that has run out
    gives ``None``."""
    if isinstance(loaders, Mapping):
        return [one for key in loaders for one in batches_in(batch[key], loaders[key])]
    if isinstance(loaders, list | tuple) and any(
        isinstance(v, DataLoader | list | Mapping) for v in loaders
    ):
        return [one for pair in zip(batch, loaders, strict=True) for one in batches_in(*pair)]
    return [batch]


def targets_of(targets: Any, indices: Tensor | None) -> Tensor | None:
    """``None`` for a batch that is empty, or whose loader lost some of its rows."""
    if not isinstance(targets, Tensor) or targets.ndim == 0:
        raise ValueError(
            f"RobustFilter found a {type(targets).__name__} as the targets; pass "
            "unpack=lambda batch: (inputs, targets), with a tensor that has one entry a row"
        )
    rows = len(targets if indices is None else indices)
    if len(targets) > rows:
        raise ValueError(
            f"RobustFilter found targets of shape {tuple(targets.shape)} in a batch of "
            f"{rows} rows; it needs one row for each, in the first dimension"
        )
    return targets if 0 < len(targets) == rows else None


def _fingerprint(loader: DataLoader[Any], unpack: Unpack) -> tuple[int, str]:
    size, targets = len(loader.dataset), None  # type: ignore[arg-type]
    rows = range(0, size, max(size // _COMPARED, 1))
    # A batch may take its shape only on the way to the device.
    with suppress(Exception), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        targets = unpack(loader.collate_fn([loader.dataset[row] for row in rows]))[1].tolist()
    return size, repr(targets)


class Loaders:
    """Collects the loaders as Lightning prepares them, which it may do again for each epoch.

    Args:
        begin: gives the plan for the loader at a place, as its epoch begins.

    Attributes:
        given: the user's own loaders.
        samplers: those that stand in for their batch samplers, unless they are streams.
    """

    def __init__(self, begin: Callable[[int], Plan]) -> None:
        self.given: list[Any] = []
        self.samplers: list[TrackingSampler] = []
        self._begin, self._in_use, self._replaced = begin, False, None

    def add(self, loader: Any, replaced: Any) -> Any:
        """The loader for Lightning to read. Those that come together have ``replaced`` the same."""
        if self._in_use or replaced is not self._replaced:
            self.given, self.samplers, self._in_use, self._replaced = [], [], False, replaced
        self.given.append(loader)
        if is_stream(loader):
            return loader
        check_loader(loader)
        begin = partial(self._begin, len(self.samplers))
        self.samplers.append(TrackingSampler(loader.batch_sampler, begin))
        return with_sampler(loader, self.samplers[-1])

    @property
    def streamed(self) -> bool:
        """Whether any rows have no index, in which case all are taken as they come."""
        return len(self.samplers) < len(self.given)

    @property
    def size(self) -> int:
        return self.span(len(self.samplers) - 1).stop

    def span(self, place: int) -> slice:
        """The indices of a dataset's rows."""
        sizes = [len(loader.dataset) for loader in self.given if not is_stream(loader)]
        return slice(sum(sizes[:place]), sum(sizes[: place + 1]))

    def sources(self) -> Tensor | None:
        return source_indices(self.given[0].dataset) if len(self.given) == 1 else None

    def next(self, place: int) -> Batch | None:
        """The indices of a loader's next batch."""
        self._in_use = True
        if self.streamed:
            return None
        if not self.samplers[place].queue:
            raise ValueError("RobustFilter lost track of the batches; use a plain torch DataLoader")
        start = self.span(place).start
        return Batch(*(indices + start for indices in self.samplers[place].queue.popleft()))

    def are_shared(self, unpack: Unpack) -> bool:
        """Whether an index means the same row on every rank. If in doubt it does not, which is
        safe: each rank then judges the rows that it sees."""
        if (shards := default_shards()).size == 1:
            return True
        samplers = (getattr(one.batch_sampler, "sampler", one.sampler) for one in self.given)
        split = all(isinstance(sampler, DistributedSampler) for sampler in samplers)
        facts = shards.share((split, [_fingerprint(loader, unpack) for loader in self.given]))
        return all(theirs == (True, facts[0][1]) for theirs in facts)
