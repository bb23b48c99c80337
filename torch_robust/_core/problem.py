"""A batch of weighted, penalised problems, as the algorithms take it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from . import native, select
from .linalg import Factor, factorize
from .moments import median_and_reach
from .rows import Rows, Stream
from .shards import Shards

# Beyond these a problem leaves the cache, and is better served by products on all threads.
_KERNEL_COLUMNS, _KERNEL_ELEMENTS = 160, 2**19


@dataclass(frozen=True)
class Problem:
    """Minimise the weighted mean loss of the kept rows plus ``sum(l2 * theta**2) / 2``.

    Attributes:
        rows: the design.
        y: ``(B, k, n)`` responses.
        weights: ``(B, n)`` frequency weights.
        l2: ``(B, p)`` penalty of each parameter.
        bias: whether the last parameter is an intercept.
        n: the number of rows on all ranks together.
        seed: of every random choice.
        unweighted: a promise that every weight is 1, which allows a faster selection.
        offset: ``(B, n)``, a known part of each row's margin.
        exposure: ``(B, n)``, how many readings each target is the mean of. Only the judges read
            it; solvers get it as part of the weights.
        wide: whether the columns are too many for any ``p`` by ``p`` matrix to be formed.
        rotated: whether the columns are coordinates in the span of longer, standardised rows. An
            automatic penalty then takes them as they are.
    """

    rows: Rows
    y: Tensor
    weights: Tensor
    l2: Tensor
    bias: bool
    n: int
    seed: int = 0
    unweighted: bool = False
    offset: Tensor | None = None
    exposure: Tensor | None = None
    wide: bool = False
    rotated: bool = False

    @property
    def shards(self) -> Shards:
        return self.rows.shards

    @property
    def p(self) -> int:
        return self.rows.p

    @property
    def d(self) -> int:
        return self.rows.p - self.bias

    @property
    def fits_kernel(self) -> bool:
        """Whether a compiled loop can take each problem whole, and is the faster way to."""
        source = self.rows.source
        return (
            self.p <= _KERNEL_COLUMNS
            and self.n * self.p <= _KERNEL_ELEMENTS
            and self.shards.size == 1
            and isinstance(source, Tensor)
            and native.usable(self.y, source, self.weights, self.l2, self.offset)
        )

    def operands(self) -> tuple[Tensor, Tensor, Tensor]:
        """The design, the targets and the penalty, as a kernel for least squares takes them."""
        return self.rows.operand(), self.net_y, self.l2

    @property
    def net_y(self) -> Tensor:
        """The targets less their offset, which are the residuals of a model of zeros."""
        return self.y if self.offset is None else self.y - self.offset[:, None]

    @cached_property
    def total(self) -> Tensor:
        return self.shards.sum(self.weights)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """Each column's weighted mean and mean square."""
        return self.rows.moments(self.weights)

    @cached_property
    def whole_ridge(self) -> Tensor:
        """:meth:`ridge` for all rows."""
        return self.l2 * self.total[:, None]

    @cached_property
    def y_squares(self) -> Tensor:
        return self.y.square().sum(1)

    @cached_property
    def y_location(self) -> tuple[Tensor, Tensor]:
        """The ``(B, k, 1)`` median and spread of the targets, for rows in memory."""
        centre, spread = median_and_reach(self.y, self.weights[:, None])
        return centre[..., None], spread[..., None]

    def zeros(self) -> Tensor:
        """Parameters that are all zero."""
        return self.rows.zeros(self.y.shape[1], self.p)

    def margins(self, theta: Tensor) -> Tensor:
        margins = self.rows.forward(theta)
        return margins if self.offset is None else margins + self.offset[:, None]

    def residuals(self, theta: Tensor) -> Tensor:
        return self.y - self.margins(theta)

    def exposed(self, weights: Tensor) -> Tensor:
        """``weights`` as a solver needs them: a mean of many readings counts as all of them."""
        return weights if self.exposure is None else weights * self.exposure

    def ridge(self, kept: Tensor) -> Tensor:
        """The penalty on the scale of a sum, not a mean, over the ``kept`` rows."""
        return self.l2 * self.shards.sum(kept)[:, None]

    def factor(self, gram: Tensor, ridge: Tensor | None = None) -> Factor:
        return factorize(gram, ridge, self.rows.rough)

    def kept_mass(self, contamination: float | None) -> Tensor:
        """The weight that is left without the ``contamination`` share of rows.

        ``None`` drops as many as a fit can survive, ``(n - p) / 2``; ``p`` counts as at most
        ``n / 2``, since a wider problem has a penalty.
        """
        if contamination is None:
            return self.total - ((self.total - self.p).maximum(self.total / 2) / 2).floor()
        return select.kept_mass(self.total, contamination)

    def keep(self, values: Tensor, contamination: float | None) -> Tensor:
        """The weights of the :meth:`kept_mass` with the smallest ``values``."""
        mass = self.kept_mass(contamination)
        if contamination is None:
            dropped = int(max(self.n - self.p, self.n / 2) / 2)
        else:
            dropped = int(self.n * contamination * (1 + 1e-6))
        if not self.unweighted or self.shards.size > 1 or native.usable(values):
            return select.keep_smallest(values, self.weights, mass, self.shards)
        limit = values.topk(min(dropped + 1, self.n), sorted=False).values.amin(-1)
        return select.keep_below(values, self.weights, mass, limit)

    def with_weights(self, weights: Tensor) -> Problem:
        return replace(self, weights=weights, unweighted=False)

    def to(self, dtype: torch.dtype) -> Problem:
        return replace(
            self,
            rows=self.rows.to(dtype),
            y=self.y.to(dtype),
            weights=self.weights.to(dtype),
            l2=self.l2.to(dtype),
            **self._optional(lambda values: values.to(dtype)),
        )

    def take(self, problems: Tensor) -> Problem:
        return replace(
            self,
            rows=self.rows.take(problems),
            y=self.y[problems],
            weights=self.weights[problems],
            l2=self.l2[problems],
            **self._optional(lambda values: values[problems]),
        )

    def repeat(self, times: int) -> Problem:
        """Each problem ``times`` in a row, to run several starts as one batch."""
        problems = torch.arange(self.rows.batch * times, device=self.y.device)
        return self.take(problems // times)

    def sample(self, size: int) -> Problem:
        """``size`` rows drawn by weight, in memory and the same on every rank.

        A problem with no more rows than that keeps each of them, with its weight.
        """
        if self.n > size:
            return self.at_levels(select.spread_levels(size, self.seed, self.y))
        if self.shards.size == 1 and not isinstance(self.rows.source, Stream):
            return self
        levels = select.spread_levels(self.n, 0, self.y)
        index, mine = select.draw(torch.ones_like(self.weights), levels, self.shards)
        weights = self._collect(self.weights[:, None], index, mine)[:, 0]
        return replace(self.subset(index, mine), weights=weights, unweighted=self.unweighted)

    def bare(self) -> Problem:
        """The problem without its columns, to sample its targets with no pass over the features."""
        return replace(self, rows=Rows(self.y[:, :0].mT, self.y.dtype, shards=self.shards))

    def local(self, values: Tensor) -> Tensor:
        """This rank's part of ``(..., n)`` values for a :meth:`sample` that holds every row."""
        if self.shards.size == 1:
            return values
        start = sum(self.shards.share(self.rows.n)[: self.shards.rank])
        return values[..., start : start + self.rows.n]

    def at_levels(self, levels: Tensor) -> Problem:
        """The rows at ``levels`` of the cumulative weight, each with weight 1."""
        return self.subset(*select.draw(self.weights, levels, self.shards))

    def subset(self, index: Tensor, mine: Tensor) -> Problem:
        """The rows at ``(B, m)`` positions, each from the rank that calls it ``mine``."""
        rows, y = self.rows.subset(index, mine), self._collect(self.y, index, mine)
        weights = rows.zeros(rows.n) + 1
        known = self._optional(lambda values: self._collect(values[:, None], index, mine)[:, 0])
        return replace(
            self, rows=rows, y=y, weights=weights, n=index.shape[1], unweighted=True, **known
        )

    def _optional(self, function: Callable[[Tensor], Tensor]) -> dict[str, Any]:
        """``function`` of each per-row field that is present, by name."""
        fields = {"offset": self.offset, "exposure": self.exposure}
        return {name: function(values) for name, values in fields.items() if values is not None}

    def _collect(self, values: Tensor, index: Tensor, mine: Tensor) -> Tensor:
        padded = values if values.shape[-1] else torch.nn.functional.pad(values, (0, 1))
        found = padded.gather(-1, index[:, None].expand(-1, values.shape[1], -1))
        return found if self.shards.size == 1 else self.shards.add(found * mine[:, None])
