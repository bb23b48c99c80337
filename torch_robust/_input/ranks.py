"""Agreement between ranks before a sharded fit, so that bad input raises on all of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist

from .._core.shards import LOCAL, Shards

Value = TypeVar("Value")


def shards_of(group: Any) -> Shards:
    if group is None:
        return LOCAL
    if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(
            f"group={group!r} must be a torch.distributed process group that this rank is in, "
            "such as torch.distributed.group.WORLD"
        )
    return Shards(group)


def on_all_ranks(shards: Shards, work: Callable[[], Value]) -> Value:
    """Run ``work``, which must not communicate. If it fails on any rank, raise on every rank."""
    try:
        value = work()
    except Exception as error:
        shards.share((isinstance(error, TypeError), f"{type(error).__name__}: {error}"))
        raise
    for rank, failure in enumerate(shards.share(None)):
        if failure is not None:
            raise (TypeError if failure[0] else ValueError)(f"rank {rank} raised {failure[1]}")
    return value


def require_same(shards: Shards, **facts: Any) -> None:
    everyone = shards.share(facts)
    for name in facts:
        values = [theirs[name] for theirs in everyone]
        if any(value != values[0] for value in values):
            raise ValueError(f"the ranks disagree on {name}: {values}; make it the same on all")
