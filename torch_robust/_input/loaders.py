"""Reading a user's DataLoader in an order that identifies its rows."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

_WHOLE_DATASET = (SequentialSampler, RandomSampler, WeightedRandomSampler)


def start_reading(loader: Iterable[Any]) -> Iterator[Any]:
    """``iter(loader)``. A DataLoader draws a seed for that, from the default device's state."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        return iter(loader)


def covered_indices(loader: DataLoader[Any]) -> Sequence[int]:
    """The dataset indices that ``loader`` draws from, once each and in ascending order."""
    size = len(loader.dataset)  # type: ignore[arg-type]
    custom = loader.batch_size is None and loader.batch_sampler is not None
    sampler = loader.sampler
    if not custom and isinstance(sampler, DistributedSampler):
        wrapped = getattr(
            sampler.dataset, "_sampler", None
        )  # as Lightning shards any other sampler
        everyone = range(size) if wrapped is None else _drawn_by(wrapped, size)
        return everyone[sampler.rank :: sampler.num_replicas]  # its shard, without the padding
    return _drawn_by(
        (i for batch in loader.batch_sampler or () for i in batch) if custom else sampler, size
    )


def _drawn_by(sampler: Iterable[Any], size: int) -> Sequence[int]:
    if isinstance(sampler, _WHOLE_DATASET):
        return range(size)
    with torch.random.fork_rng(devices=[]):
        drawn = sampler.indices if isinstance(sampler, SubsetRandomSampler) else sampler
        return sorted({int(index) for index in drawn})


def _as_its_own_kind(loader: DataLoader[Any], plain: DataLoader[Any]) -> DataLoader[Any]:
    """A copy of ``loader`` with the settings of ``plain``, if its ``__iter__`` heeds them."""
    if type(loader).__iter__ is DataLoader.__iter__ or hasattr(loader, "load_state_dict"):
        return plain
    twin, trial, asked = copy.copy(loader), copy.copy(loader), []

    def collate(rows: Any) -> Any:
        asked.append(True)
        return plain.collate_fn(rows)

    vars(twin).update(vars(plain))
    vars(trial).update(
        vars(plain), collate_fn=collate, num_workers=0, timeout=0, prefetch_factor=None
    )
    with torch.random.fork_rng(devices=[]):
        next(start_reading(trial), None)
    return twin if asked else plain


def _like(loader: DataLoader[Any], **order: Any) -> DataLoader[Any]:
    """A loader like ``loader`` in another ``order``, with its own random state."""
    plain = DataLoader(
        loader.dataset,
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        pin_memory=loader.pin_memory,
        timeout=loader.timeout,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        generator=torch.Generator(device="cpu").manual_seed(0),
        **order,
    )
    return _as_its_own_kind(loader, plain)


def over_indices(loader: DataLoader[Any], indices: Sequence[int]) -> DataLoader[Any]:
    size = getattr(loader.batch_sampler, "batch_size", None) or 64
    return _like(loader, batch_size=None if loader.batch_sampler is None else size, sampler=indices)


def over_batches(loader: DataLoader[Any], batches: list[list[int]]) -> DataLoader[Any]:
    return _like(loader, batch_sampler=batches)


def in_dataset_order(loader: DataLoader[Any]) -> DataLoader[Any]:
    """``loader`` without shuffling and without dropping its last batch."""
    if isinstance(loader.dataset, IterableDataset):
        return loader
    return over_indices(loader, covered_indices(loader))
