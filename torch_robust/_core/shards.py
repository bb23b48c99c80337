"""Reductions of per-row vectors, within one process or across ranks."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Shards:
    """Combines what each rank holds. Without a group there is one shard and nothing is sent."""

    def __init__(self, group: dist.ProcessGroup | None = None) -> None:
        self.group = group
        self.size = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)

    @cached_property
    def device(self) -> torch.device:
        """The CPU, unless the group cannot send from there, as NCCL cannot."""
        backends = "cpu" if self.group is None else dist.get_backend_config(self.group)
        kinds = [pair.split(":")[0] for pair in backends.split(",")]
        if "cpu" in kinds:
            return torch.device("cpu")
        return (
            getattr(self.group, "bound_device_id", None) or torch.empty(0, device=kinds[0]).device
        )

    def placed(self, device: torch.device) -> torch.device:
        return self.device if device.type == "cpu" else device

    def add(self, partial: Tensor) -> Tensor:
        """The sum over ranks of a result computed on each rank's rows."""
        return self._reduce(partial, "SUM")

    def sum(self, values: Tensor) -> Tensor:
        """The sum over all rows, which are the last dimension."""
        return self.add(values.sum(-1))

    def max(self, values: Tensor) -> Tensor:
        """The largest of non-negative ``values`` over all rows."""
        return self._reduce(values.amax(-1) if values.shape[-1] else values.sum(-1), "MAX")

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """All inner products over rows of ``(..., a, n)`` with ``(..., b, n)``."""
        return self.add(left @ right.mT)

    def stack(self, value: Tensor) -> Tensor:
        """Every rank's ``value``, along a new first dimension."""
        slots = value.new_zeros(self.size, *value.shape)
        slots[self.rank] = value
        return self.add(slots)

    def share(self, value: Any) -> list[Any]:
        """Every rank's small Python object."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.group)
        return values

    def _reduce(self, partial: Tensor, operation: str) -> Tensor:
        if self.size == 1:
            return partial
        device = self.placed(partial.device)
        total = partial.to(device, copy=True, memory_format=torch.contiguous_format)
        dist.all_reduce(total, getattr(dist.ReduceOp, operation), group=self.group)
        return total.to(partial.device)


LOCAL = Shards()


def default_shards() -> Shards:
    """All ranks of the running ``torch.distributed`` job, or this process alone."""
    return Shards(dist.group.WORLD) if dist.is_available() and dist.is_initialized() else LOCAL
