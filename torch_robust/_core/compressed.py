"""A matrix that holds only its non-zero entries, in ordinary tensors.

Torch's own sparse tensors lack kernels on some devices. ``embedding_bag`` is the same product, and
exists on all of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

_CHUNK = 2**20  # entries of a dense block of rows, which is a few megabytes


@dataclass(frozen=True)
class Compressed:
    """An ``n`` by ``d`` matrix in compressed sparse rows, with at most one entry in each place.

    Attributes:
        starts: ``(n + 1,)``; row ``i`` has the entries from ``starts[i]`` up to ``starts[i + 1]``.
        columns: of each entry.
        values: of each entry.
        d: the number of columns.
    """

    starts: Tensor
    columns: Tensor
    values: Tensor
    d: int

    @classmethod
    def from_entries(
        cls, rows: Tensor, columns: Tensor, values: Tensor, n: int, d: int
    ) -> Compressed:
        """From entries in distinct places, in any order."""
        rows, order = rows.sort(stable=True)
        starts = torch.searchsorted(rows, torch.arange(n + 1, device=rows.device))
        return cls(starts, columns[order], values[order], d)

    @classmethod
    def from_dense(cls, x: Tensor) -> Compressed:
        rows, columns = x.nonzero().unbind(1)
        return cls.from_entries(rows, columns, x[rows, columns], *x.shape)

    @property
    def n(self) -> int:
        return len(self.starts) - 1

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, self.n, self.d

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def rows(self) -> Tensor:
        """Of each entry."""
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.values))

    @cached_property
    def transposed(self) -> Compressed:
        return Compressed.from_entries(self.columns, self.rows, self.values, self.d, self.n)

    @cached_property
    def squared(self) -> Compressed:
        return replace(self, values=self.values.square())

    def to(self, dtype: torch.dtype) -> Compressed:
        return self if dtype == self.values.dtype else replace(self, values=self.values.to(dtype))

    def times(self, vectors: Tensor) -> Tensor:
        """``vectors @ X.T``: ``(..., d)`` to ``(..., n)``."""
        # Unlike contiguous(), this gives one vector the strides that the fast kernel asks for.
        table = vectors.reshape(-1, self.d).T.clone(memory_format=torch.contiguous_format)
        sums = torch.nn.functional.embedding_bag(
            self.columns, table, self.starts[:-1], mode="sum", per_sample_weights=self.values
        )
        return sums.T.contiguous().view(*vectors.shape[:-1], self.n)

    def select(self, index: Tensor) -> Compressed:
        """The rows at ``(m,)`` positions, which may repeat."""
        lengths = self.starts.diff()[index]
        starts = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
        jumps = torch.repeat_interleave(self.starts[index] - starts[:-1], lengths)
        entries = jumps + torch.arange(len(jumps), device=self.device)
        return Compressed(starts, self.columns[entries], self.values[entries], self.d)

    def less(self, centre: Tensor) -> Compressed:
        """Each row minus a ``(d,)`` centre. Columns in which that is not zero become full."""
        full = centre.nonzero()[:, 0]
        if len(full) == 0:
            return self
        rows, moved = self.rows, centre[self.columns] != 0
        block = -centre[full].repeat(self.n, 1)
        block[rows[moved], torch.searchsorted(full, self.columns[moved])] += self.values[moved]
        block_rows, slots = block.nonzero().unbind(1)
        return Compressed.from_entries(
            torch.cat([rows[~moved], block_rows]),
            torch.cat([self.columns[~moved], full[slots]]),
            torch.cat([self.values[~moved], block[block_rows, slots]]),
            self.n,
            self.d,
        )

    def dense(self) -> Tensor:
        """``(n, d)``, for a matrix of few rows."""
        out = self.values.new_zeros(self.n, self.d)
        out[self.rows, self.columns] = self.values
        return out

    def chunks(self) -> Iterator[Tensor]:
        """Dense ``(1, rows, d)`` blocks of all rows, one at a time."""
        for index in torch.arange(self.n, device=self.device).split(max(_CHUNK // self.d, 1)):
            yield self.select(index).dense()[None]
