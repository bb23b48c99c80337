"""A head that is applied at each position of a sample, such as each token: one row a position."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


def longest(shapes: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """The least shape that holds each of ``shapes``."""
    if len({len(shape) for shape in shapes}) > 1:
        raise ValueError(
            f"the head received samples with positions {sorted({tuple(s) for s in shapes})}; "
            "give every batch the same number of dimensions"
        )
    return tuple(map(max, zip(*shapes, strict=True)))


@dataclass(frozen=True)
class Positions:
    """Where the fitted rows lie in a table with one entry for each sample and position.

    Attributes:
        shape: ``(samples, *longest)``, which is ``(samples,)`` for one row a sample.
        index: ``(rows,)`` places in the flattened table.
    """

    shape: tuple[int, ...]
    index: Tensor

    @classmethod
    def of(cls, batches: Sequence[torch.Size], samples: Tensor, shape: Sequence[int]) -> Positions:
        """For batches of ``(samples, ...)`` rows, whose samples have the numbers ``samples``."""
        each = math.prod(shape[1:])
        within = torch.arange(each, device=samples.device).reshape(tuple(shape[1:]))
        places = [
            (each * some[:, None] + within[tuple(map(slice, batch[1:]))].flatten()).flatten()
            for batch, some in zip(batches, samples.split([b[0] for b in batches]), strict=True)
        ]
        return cls(tuple(shape), torch.cat(places))

    def gather(self, name: str, values: Tensor) -> Tensor:
        """The rows' values, from one for each sample or a whole table."""
        if values.shape not in (self.shape[:1], self.shape):
            wanted = " or ".join(map(str, dict.fromkeys([self.shape[:1], self.shape])))
            raise ValueError(f"{name} has shape {tuple(values.shape)}, not {wanted}")
        index = self.index if values.ndim > 1 else self.index // math.prod(self.shape[1:])
        return values.to(index.device).flatten()[index]

    def scatter(self, values: Tensor) -> Tensor:
        """The table of ``(rows, ...)`` values, with 0 where there is no row."""
        table = values.new_zeros(math.prod(self.shape), *values.shape[1:])
        return table.index_copy_(0, self.index, values).unflatten(0, self.shape)
