"""A wide design that is mostly zeros, as word counts are. Its products skip the zeros."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .compressed import Compressed
from .rows import Rows

_DENSEST = 0.08  # share of non-zero entries, beyond which dense products are as fast


@dataclass(frozen=True)
class SparseRows(Rows):
    """A design on one rank, with no dense copy behind it. All ``problems`` of a batch share it.

    Its entries are held as they are used, so it has no ``shift``, ``scale`` or ``unusable``. The
    methods that it inherits, such as ``gram``, go through dense blocks of rows.
    """

    source: Compressed
    problems: int = 1

    def __post_init__(self) -> None:
        assert self.shift is None and self.scale is None and self.unusable is None

    @property
    def batch(self) -> int:
        return self.problems

    def blocks(self, whole: bool = False) -> Iterator[tuple[slice, Tensor]]:
        return ((span, x.expand(self.batch, -1, -1)) for span, x in super().blocks(whole))

    def forward(self, theta: Tensor) -> Tensor:
        products = self.source.times(theta[..., : self.source.d])
        return products.add_(theta[..., -1:]) if self.ones else products

    def adjoint(self, values: Tensor) -> Tensor:
        sums = self.source.transposed.times(values)
        return torch.cat([sums, values.sum(-1, keepdim=True)], -1) if self.ones else sums

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        share = weights / weights.sum(-1, keepdim=True)
        return self.adjoint(share), self._with_ones(self.source.transposed.squared.times(share))

    def squares(self, transform: Tensor | None = None) -> Tensor:
        if transform is not None:
            return super().squares(transform)
        return self.source.squared.times(self.zeros(self.source.d) + 1) + self.ones

    def scaled_squares(self, scale: Tensor, centre: Tensor | None = None) -> Tensor:
        x = self.source
        factors = pad(scale[:, 0].square(), (0, x.d - scale.shape[-1]))
        squares = x.squared.times(factors)
        if centre is None:
            return squares
        origin = pad(centre[:, 0], (0, x.d - centre.shape[-1]))
        constant = (factors * origin.square()).sum(-1, keepdim=True)
        return (squares - 2 * x.times(factors * origin) + constant).clamp_min(0)

    def finite(self) -> Tensor:
        return self.source.times(self.zeros(self.source.d)) == 0

    def blanked(self, rows: Tensor) -> SparseRows:
        x = self.source
        return replace(self, source=replace(x, values=x.values.masked_fill(rows[0, x.rows], 0)))

    def subset(self, index: Tensor, mine: Tensor) -> Rows:
        if self.batch > 1:  # each problem has rows of its own, so they share no matrix
            return super().subset(index, mine)
        return replace(self, source=self.source.select(index[0]))

    def commonest(self, count: int) -> Tensor:
        """The positions of the ``count`` columns with the most entries."""
        return self.source.transposed.starts.diff().argsort(descending=True, stable=True)[:count]

    def only(self, index: Tensor) -> SparseRows:
        """The design with only the columns at ``(s,)`` positions."""
        return replace(self, source=self.source.transposed.select(index).transposed)

    def to(self, dtype: torch.dtype) -> SparseRows:
        return replace(self, source=self.source.to(dtype), dtype=dtype)

    def take(self, problems: Tensor) -> SparseRows:
        return replace(self, problems=len(problems))


def compressed(rows: Rows) -> Rows:
    """Rows that need no preparation, in whichever form is faster."""
    x = rows.source
    if isinstance(x, Tensor) and len(x) == 1 and rows.shards.size == 1:
        x = Compressed.from_dense(x[0]) if int(x.count_nonzero()) <= _DENSEST * x.numel() else x
    return (
        SparseRows(x.to(rows.dtype), rows.dtype, rows.ones) if isinstance(x, Compressed) else rows
    )
