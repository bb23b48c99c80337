"""Faster products with a design that is mostly zeros, as word counts are."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .rows import Rows

_DENSEST = 0.08  # share of non-zero entries, beyond which dense products are as fast


class _Bags(NamedTuple):
    """A matrix by rows: each entry's column and value, and where each row begins."""

    columns: Tensor
    values: Tensor
    starts: Tensor

    def times(self, vectors: Tensor, squared: bool = False) -> Tensor:
        """Each row's products with ``(1, k, columns)`` vectors. Unlike torch's sparse tensors,
        this kernel exists on every device."""
        values = self.values.square() if squared else self.values
        # Unlike contiguous(), this gives one vector the strides that the fast kernel asks for.
        table = vectors[0].T.clone(memory_format=torch.contiguous_format)
        sums = torch.nn.functional.embedding_bag(
            self.columns, table, self.starts, mode="sum", per_sample_weights=values
        )
        return sums.T.contiguous()[None]


def _bags(rows: Tensor, columns: Tensor, values: Tensor, count: int) -> _Bags:
    rows, order = rows.sort(stable=True)
    starts = torch.searchsorted(rows, torch.arange(count, device=rows.device))
    return _Bags(columns[order], values[order], starts)


@dataclass(frozen=True)
class SparseRows(Rows):
    """One problem in memory, whose non-zero entries are also held by rows and by columns."""

    by_rows: _Bags = field(kw_only=True)
    by_columns: _Bags = field(kw_only=True)

    def forward(self, theta: Tensor) -> Tensor:
        products = self.by_rows.times(theta)
        return products if self.shift is None else products.sub_(theta @ self.shift.mT)

    def adjoint(self, values: Tensor) -> Tensor:
        sums = self.by_columns.times(values)
        return sums if self.shift is None else sums.sub_(values.sum(-1, True) * self.shift)

    def squares(self, transform: Tensor | None = None) -> Tensor:
        if transform is not None:
            return super().squares(transform)
        return self.scaled_squares(self.zeros(1, self.p) + 1)

    def scaled_squares(self, scale: Tensor, centre: Tensor | None = None) -> Tensor:
        def padded(values: Tensor) -> Tensor:
            return torch.nn.functional.pad(values, (0, self.p - values.shape[-1]))

        factors = padded(scale.square())
        centre = sum((padded(c) for c in (centre, self.shift) if c is not None), factors * 0)
        squares = self.by_rows.times(factors, squared=True) - 2 * self.by_rows.times(
            factors * centre
        )
        return squares.add_(factors @ centre.square().mT).clamp_min_(0)[:, 0]

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        if self.shift is not None:
            return super().moments(weights)
        share = (weights / weights.sum(-1, keepdim=True))[:, None]
        return self.adjoint(share)[:, 0], self.by_columns.times(share, squared=True)[:, 0]


def compressed(rows: Rows) -> Rows:
    """Rows that need no preparation, in whichever form is faster."""
    x = rows.dense()
    if len(x) > 1 or rows.shards.size > 1 or int(x.count_nonzero()) > _DENSEST * x.numel():
        return rows
    row, column = x[0].nonzero().unbind(1)
    values = x[0, row, column]
    by_rows, by_columns = _bags(row, column, values, rows.n), _bags(column, row, values, rows.p)
    return SparseRows(x, rows.dtype, by_rows=by_rows, by_columns=by_columns)


def standardized(rows: Rows, centre: Tensor, scale: Tensor, kept: Tensor) -> Rows:
    """The first ``d`` columns less ``centre``, over ``scale``, both ``(B, 1, d)``. Rows that are
    not ``kept`` read as if they had been zero."""
    d, shift = scale.shape[-1], centre / scale
    if not isinstance(rows, SparseRows):
        x = rows.dense()[..., :d].div(scale).masked_fill_(~kept[..., None], 0)
        return Rows(x.sub_(shift), x.dtype)
    factors, by_rows = torch.nn.functional.pad(1 / scale[0, 0], (0, rows.p - d)), rows.by_rows
    owners = torch.arange(len(by_rows.values), device=kept.device)
    row = torch.searchsorted(by_rows.starts, owners, right=True) - 1
    values = (by_rows.values * factors[by_rows.columns]).masked_fill_(~kept[0, row], 0)
    by_rows = by_rows._replace(columns=by_rows.columns.clamp_max(d - 1), values=values)
    return replace(
        rows,
        source=rows.dense()[..., :d],
        scale=1 / scale,
        shift=shift,
        by_rows=by_rows,
        by_columns=_bags(by_rows.columns, row, values, d),
    )
