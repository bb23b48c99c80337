"""The design matrix, and every product that runs over its rows.

Algorithms see the features only through :class:`Rows`, so the same code runs on a tensor, on
chunks read from disk, and on rows spread over ranks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

import torch
from torch import Tensor

from . import blas, native
from .blas import block_size
from .compressed import Compressed
from .products import Products
from .shards import LOCAL, Shards

NARROW = 32  # columns; so few are multiplied faster when each is contiguous
# Kernels beat BLAS at Gram matrices up to this many columns, and at passes with a few vectors over
# long rows that do not fit in cache.
_KERNEL_COLUMNS = 1100
_PASS_VECTORS, _PASS_COLUMNS, _PASS_ELEMENTS = 16, 24, 2**18


@dataclass(frozen=True)
class Stream:
    """Features read one ``(B, rows, d)`` chunk at a time, in the same order on every pass."""

    chunks: Callable[[], Iterator[Tensor]]
    shape: tuple[int, int, int]
    device: torch.device


@dataclass(frozen=True)
class Rows:
    """A ``(B, n, p)`` design, prepared block by block so that the source is never copied.

    Attributes:
        source: the features.
        dtype: what the arithmetic is done in.
        ones: whether a column of ones follows the source's columns.
        shards: the ranks that hold the other rows.
        shift: ``(B, 1, d)``, subtracted from every row.
        unusable: ``(B, n)`` rows that read as zero, because ``0 * nan`` is not zero.
        scale: ``(B, 1, d)``, which multiplies every row before the shift.
        rough: whether Gram matrices, and lengths in their metric, may be formed in float32. A
            solver then uses them only to precondition.
    """

    source: Tensor | Stream | Compressed
    dtype: torch.dtype
    ones: bool = False
    shards: Shards = LOCAL
    shift: Tensor | None = None
    unusable: Tensor | None = None
    scale: Tensor | None = None
    rough: bool = False

    @property
    def batch(self) -> int:
        return self.source.shape[0]

    @property
    def n(self) -> int:
        """Rows on this rank."""
        return self.source.shape[1]

    @property
    def p(self) -> int:
        return self.source.shape[2] + self.ones

    @property
    def _is_ready(self) -> bool:
        as_it_is = self.shift is None and self.scale is None and self.unusable is None
        return as_it_is and isinstance(self.source, Tensor) and self.source.dtype == self.dtype

    @property
    def _gram_dtype(self) -> torch.dtype:
        return torch.float32 if self.rough else self.dtype

    def _products(self, *operands: Tensor) -> Products | None:
        """The kernels' view of the design, if they can multiply it by ``(B, ...)`` operands."""
        source, parts = self.source, (self.scale, self.shift, *operands)
        if not (isinstance(source, Tensor) and native.usable(source, self.unusable, *parts)):
            return None
        alike = all(
            part is None or (part.dtype == self.dtype and len(part) in (1, self.batch))
            for part in (source, *parts)
        )
        if alike and native.has_wide_vectors() and source.numel() and self.p <= _KERNEL_COLUMNS:
            return Products(source, self.scale, self.shift, self.unusable, self.p)
        return None

    def _pass(self, vectors: Tensor) -> Products | None:
        """:meth:`_products`, where they also pay for one pass with ``(B, k, ...)`` vectors."""
        _, n, d = self.source.shape
        long = d >= _PASS_COLUMNS and n * d >= _PASS_ELEMENTS
        if long and vectors.ndim == 3 and vectors.shape[1] <= _PASS_VECTORS:
            products = self._products(vectors)
            return products if products and products.source.stride(2) == 1 else None
        return None

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(self.batch, *shape, dtype=self.dtype, device=self.source.device)

    def blocks(self, whole: bool = False) -> Iterator[tuple[slice, Tensor]]:
        """Prepared blocks of rows, without the column of ones.

        With ``whole``, a tensor that needs no preparation comes in one piece.
        """
        source = self.source
        step = max(block_size(source.device) // max(source.shape[2], 1), 2048)
        start = 0
        for chunk in [source] if isinstance(source, Tensor) else source.chunks():
            for block in [chunk] if whole and self._is_ready else chunk.split(step, 1):
                span = slice(start, start + block.shape[1])
                start = span.stop
                block = block.to(self.dtype)
                if self.scale is not None:
                    block = block * self.scale
                if self.shift is not None:
                    block = block - self.shift
                if self.unusable is not None:
                    block = block.masked_fill(self.unusable[:, span, None], 0)
                yield span, block

    def forward(self, theta: Tensor) -> Tensor:
        """``theta @ X.T``: ``(B, k, p)`` to ``(B, k, n)``."""
        if products := self._pass(theta):
            return products.forward(theta)
        coef = theta[..., :-1] if self.ones else theta
        out = self.per_row(lambda block: blas.project(coef, block), theta.shape[1], whole=True)
        return out.add_(theta[..., -1:]) if self.ones else out

    def adjoint(self, values: Tensor) -> Tensor:
        """``values @ X`` over all rows: ``(B, k, n)`` to ``(B, k, p)``."""
        if products := self._pass(values):
            return self.shards.add(products.adjoint(values))
        parts = (blas.combine(values[..., span], block) for span, block in self.blocks(whole=True))
        total = self._sum(parts, values.shape[1], self.source.shape[2])
        if self.ones:
            total = torch.cat([total, values.sum(-1, keepdim=True)], -1)
        return self.shards.add(total)

    def gram(self, weights: Tensor) -> Tensor:
        """``X.T @ diag(weights) @ X`` over all rows: ``(B, p, p)``."""
        if products := self._products(weights):
            return self.shards.add(products.gram(weights, self.rough))
        dtype = self._gram_dtype
        parts = (
            blas.gram(block.to(dtype), weights[:, None, span].to(dtype), self.ones).to(self.dtype)
            for span, block in self.blocks()
        )
        return self.shards.add(self._sum(parts, self.p, self.p))

    def gram_of_few(self, weights: Tensor, count: int) -> Tensor:
        """:meth:`gram` for weights with at most ``count`` non-zero entries per problem."""
        if self.p > 32 and self._products(weights):  # the kernel skips rows without weight
            return self.gram(weights)
        index = weights.abs().topk(min(count, self.n), sorted=False).indices
        few = Rows(self.gather(index), self.dtype, shards=self.shards)
        return few.gram(weights.gather(-1, index))

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each column's weighted mean and mean square: ``(B, p)`` each."""
        share = (weights / self.shards.sum(weights)[:, None])[:, None]
        if products := self._pass(share):
            mean, squares = (
                products.adjoint(share, centre) for centre in (None, self.zeros(self.p))
            )
            return self.shards.add(mean)[:, 0], self.shards.add(squares)[:, 0]
        parts = (share[..., span] @ block.square() for span, block in self.blocks())
        squares = self._with_ones(self.shards.add(self._sum(parts, 1, self.source.shape[2])))
        return self.adjoint(share)[:, 0], squares[:, 0]

    def squares(self, transform: Tensor | None = None) -> Tensor:
        """Each row's squared length, or that of its image under ``(B, q, p)``: ``(B, n)``."""

        def of_rows(block: Tensor) -> Tensor:
            if block.stride(-1) == 1:  # needs no copy, but is very slow across strides
                squares = torch.linalg.vector_norm(block, dim=-1).square_()[:, None]
            else:
                squares = block.mT.square().sum(1, keepdim=True)
            return squares.add_(1) if self.ones else squares

        if transform is None:
            return self.per_row(of_rows, 1)[:, 0]
        if transform.shape[-1] == self.p and (products := self._products(transform)):
            return products.squares(transform, self.rough)
        matrix = transform.to(self._gram_dtype)
        squares = self.per_row(lambda block: blas.squared_images(block.to(matrix.dtype), matrix), 1)
        return squares[:, 0].to(self.dtype)

    def norms(self, transform: Tensor | None = None) -> Tensor:
        return self.squares(transform).sqrt_()

    def sum_of_squares(self, transform: Tensor, weights: Tensor) -> Tensor:
        """The rows' squared images under ``(B, q, p)``, summed by ``(B, k, n)``: ``(B, k, q)``."""
        if products := self._products(transform, weights):
            return self.shards.add(products.sum_of_squares(transform, weights))
        total = self.zeros(weights.shape[1], transform.shape[1])
        for span, block in self.blocks():
            total += weights[..., span] @ (self._with_ones(block) @ transform.mT).square_()
        return self.shards.add(total)

    def sums_by(self, groups: Tensor, values: Tensor) -> Tensor:
        """This rank's rows times ``(B, n)`` values, summed in their ``groups``: ``(B, g, p)``."""
        total = self.zeros(int(groups.amax()) + 1, self.p)
        for span, block in self.blocks():
            terms = self._with_ones(block) * values[:, span, None]
            total.scatter_add_(1, groups[:, span, None].expand_as(terms), terms)
        return total

    def scaled_squares(self, scale: Tensor, centre: Tensor | None = None) -> Tensor:
        """Each row's squared distance from ``centre``, the columns multiplied by ``(B, 1, q)``."""
        q = min(scale.shape[-1], self.source.shape[2])
        if products := self._pass(scale):
            factors, origin = self.zeros(1, self.p), self.zeros(self.p)
            factors[..., :q] = scale[..., :q].square()
            origin[:, :q] = 0 if centre is None else centre[:, 0, :q]
            return products.forward(factors, origin)[:, 0]

        def squares(block: Tensor) -> Tensor:
            block = block[..., :q] if centre is None else block[..., :q] - centre[..., :q]
            return scale[..., :q].square() @ block.square().mT

        return self.per_row(squares, 1)[:, 0]

    def finite(self) -> Tensor:
        """Whether each row is free of NaN and infinity: ``(B, n)``."""
        return self.per_row(lambda block: (block * 0).sum(-1)[:, None], 1)[:, 0] == 0

    def gather(self, index: Tensor) -> Tensor:
        """This rank's rows at ``(B, m)`` positions, ones included: ``(B, m, p)``."""
        problems = torch.arange(self.batch, device=index.device)[:, None]
        if isinstance(self.source, Tensor) and self.n:
            unusable = None if self.unusable is None else self.unusable.gather(-1, index)
            chosen = replace(self, source=self.source[problems, index], unusable=unusable)
            return chosen.dense()
        # Each row is written to a slot that asks for it, or to a spare one at the end.
        count = index.shape[1]
        slots = index.new_full((self.batch, self.n + 1), count)
        slots.scatter_(1, index, torch.arange(count, device=index.device).expand_as(index))
        out = self.zeros(count + 1, self.source.shape[2])
        for span, block in self.blocks():
            out[problems, slots[:, span]] = block
        return self._with_ones(out[problems, slots.gather(1, index)])

    def subset(self, index: Tensor, mine: Tensor) -> Rows:
        """The rows at ``(B, m)`` positions, in memory. Each comes from the rank that calls it
        ``mine``."""
        x = self.gather(index)
        if self.shards.size > 1:
            x = self.shards.add(x * mine[..., None])
        return Rows(x, self.dtype, rough=self.rough)

    def blanked(self, rows: Tensor) -> Rows:
        """The same design, in which the ``(B, n)`` marked ``rows`` read as zero."""
        return replace(self, unusable=rows)

    def columns(self, index: Tensor) -> Rows:
        """The design restricted to ``(B, s)`` of the source's columns, held in memory."""

        def chosen(block: Tensor) -> Tensor:
            return block.gather(-1, index[:, None].expand(-1, block.shape[1], -1)).mT

        source = self.per_row(chosen, index.shape[1], whole=True).mT
        return Rows(source, self.dtype, self.ones, self.shards)

    def dense(self) -> Tensor:
        """The prepared design as one tensor. It may be the source, so it is not to be changed."""
        narrow = self.p <= NARROW
        as_it_is = self._is_ready and not self.ones
        if (
            isinstance(self.source, Tensor)
            and as_it_is
            and (self.source.stride(1) == 1 or not narrow)
        ):
            return self.source
        empty = partial(torch.empty, self.batch, dtype=self.dtype, device=self.source.device)
        out = empty(self.p, self.n).mT if narrow else empty(self.n, self.p)
        features = out[..., : self.source.shape[2]]
        for span, block in replace(self, shift=None, unusable=None).blocks(whole=True):
            features[:, span] = block
        if self.shift is not None:
            features.sub_(self.shift)
        if self.unusable is not None:
            features.masked_fill_(self.unusable[..., None], 0)
        if self.ones:
            out[..., -1] = 1
        return out

    def operand(self) -> Tensor:
        """:meth:`dense`, except that the column of ones may be missing, to save a copy."""
        return self.source if isinstance(self.source, Tensor) and self._is_ready else self.dense()

    def to(self, dtype: torch.dtype) -> Rows:
        """The same design, with its arithmetic in ``dtype``."""
        source = (
            self.source.to(dtype)
            if isinstance(self.source, Tensor) and self._is_ready
            else self.source
        )
        shift, scale = (None if v is None else v.to(dtype) for v in (self.shift, self.scale))
        return replace(self, source=source, dtype=dtype, shift=shift, scale=scale)

    def take(self, problems: Tensor) -> Rows:
        """Some of the problems. A stream holds one problem and is never split."""
        assert isinstance(self.source, Tensor)
        flip = self.source.mT.is_contiguous()
        chosen = (self.source.mT if flip else self.source).index_select(0, problems)
        return replace(
            self,
            source=chosen.mT if flip else chosen,
            shift=None if self.shift is None else self.shift[problems],
            scale=None if self.scale is None else self.scale[problems],
            unusable=None if self.unusable is None else self.unusable[problems],
        )

    def _sum(self, parts: Iterator[Tensor], *shape: int) -> Tensor:
        """Of each block's result. A rank may have no blocks."""
        first = next(parts, None)
        return self.zeros(*shape) if first is None else reduce(Tensor.add_, parts, first)

    def _with_ones(self, block: Tensor) -> Tensor:
        return torch.nn.functional.pad(block, (0, 1), value=1.0) if self.ones else block

    def per_row(self, apply: Callable[[Tensor], Tensor], k: int, whole: bool = False) -> Tensor:
        """``(B, k, n)``, from a function of each of the :meth:`blocks`."""
        out = None
        for span, block in self.blocks(whole):
            if block.shape[1] == self.n:
                out = apply(block)
            else:
                out = self.zeros(k, self.n) if out is None else out
                out[..., span] = apply(block)
        return self.zeros(k, self.n) if out is None else out
