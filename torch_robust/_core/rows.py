"""The design matrix, and every product that runs over its rows.

Algorithms see the features only through :class:`Rows`, so the same code runs on a tensor, on
chunks read from disk, and on rows spread over ranks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .shards import LOCAL, Shards


def block_size(device: torch.device) -> int:
    """Elements per block: cache-sized on a CPU, large enough to fill an accelerator."""
    return 2**19 if device.type == "cpu" else 2**25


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
        rough: whether Gram matrices may be formed in float32. They then only precondition.
    """

    source: Tensor | Stream
    dtype: torch.dtype
    ones: bool = False
    shards: Shards = LOCAL
    shift: Tensor | None = None
    unusable: Tensor | None = None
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

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(self.batch, *shape, dtype=self.dtype, device=self.source.device)

    def blocks(self, whole: bool = False) -> Iterator[tuple[slice, Tensor]]:
        """Prepared blocks of rows, without the column of ones.

        With ``whole``, a tensor that needs no preparation comes in one piece.
        """
        source = self.source
        ready = isinstance(source, Tensor) and source.dtype == self.dtype
        ready = ready and self.shift is None and self.unusable is None
        step = max(block_size(source.device) // max(source.shape[2], 1), 2048)
        start = 0
        for chunk in [source] if isinstance(source, Tensor) else source.chunks():
            for block in [chunk] if whole and ready else chunk.split(step, 1):
                span = slice(start, start + block.shape[1])
                start = span.stop
                block = block.to(self.dtype)
                if self.shift is not None:
                    block = block - self.shift
                if self.unusable is not None:
                    block = block.masked_fill(self.unusable[:, span, None], 0)
                yield span, block

    def forward(self, theta: Tensor) -> Tensor:
        """``theta @ X.T``: ``(B, k, p)`` to ``(B, k, n)``."""
        coef = theta[..., :-1] if self.ones else theta
        out = self._per_row(lambda block: coef @ block.mT, theta.shape[1], whole=True)
        return out.add_(theta[..., -1:]) if self.ones else out

    def adjoint(self, values: Tensor) -> Tensor:
        """``values @ X`` over all rows: ``(B, k, n)`` to ``(B, k, p)``."""
        total = self.zeros(values.shape[1], self.source.shape[2])
        for span, block in self.blocks(whole=True):
            total = total + values[..., span] @ block
        if self.ones:
            total = torch.cat([total, values.sum(-1, keepdim=True)], -1)
        return self.shards.add(total)

    def gram(self, weights: Tensor) -> Tensor:
        """``X.T @ diag(weights) @ X`` over all rows: ``(B, p, p)``."""
        d = self.source.shape[2]
        dtype = torch.float32 if self.rough else self.dtype
        total = self.zeros(self.p, self.p)
        for span, block in self.blocks():
            # Many small problems go a few at a time, to keep the weighted copy in cache.
            step = max(block_size(block.device) // max(block.shape[1] * d, 1), 1)
            for start in range(0, self.batch, step):
                some = slice(start, start + step)
                part, share = block[some].to(dtype), weights[some, None, span].to(dtype)
                _add_lower_product(total[some], part.mT * share, part)
                if self.ones:
                    total[some, d:, :d] += share @ part
        if self.ones:
            total[:, d, d] = weights.sum(-1)
        return self.shards.add(total.tril() + total.tril(-1).mT)

    def gram_of_few(self, weights: Tensor, count: int) -> Tensor:
        """:meth:`gram` for weights with at most ``count`` non-zero entries per problem."""
        index = weights.abs().topk(min(count, self.n), sorted=False).indices
        few = Rows(self.gather(index), self.dtype, shards=self.shards)
        return few.gram(weights.gather(-1, index))

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each column's weighted mean and mean square: ``(B, p)`` each."""
        share = (weights / self.shards.sum(weights)[:, None])[:, None]
        squares = self.zeros(1, self.source.shape[2])
        for span, block in self.blocks():
            squares = squares + share[..., span] @ block.square()
        squares = self._with_ones(self.shards.add(squares))
        return self.adjoint(share)[:, 0], squares[:, 0]

    def norms(self, transform: Tensor | None = None) -> Tensor:
        """Each row's length, or that of its image under a ``(B, q, p)`` matrix: ``(B, n)``."""

        def lengths(block: Tensor) -> Tensor:
            if transform is None:
                length = torch.linalg.vector_norm(block, dim=-1)
                return (length.hypot(length.new_ones(())) if self.ones else length)[:, None]
            image = transform[..., : block.shape[-1]] @ block.mT
            if self.ones:
                image = image.add_(transform[..., -1:])
            return image.square_().sum(1, keepdim=True).sqrt_()

        return self._per_row(lengths, 1, whole=transform is None)[:, 0]

    def scaled_squares(self, scale: Tensor, centre: Tensor | None = None) -> Tensor:
        """Each row's squared distance from ``centre``, the columns multiplied by ``(B, 1, q)``."""
        q = min(scale.shape[-1], self.source.shape[2])

        def squares(block: Tensor) -> Tensor:
            block = block[..., :q] if centre is None else block[..., :q] - centre
            return scale[..., :q].square() @ block.square().mT

        return self._per_row(squares, 1)[:, 0]

    def finite(self) -> Tensor:
        """Whether each row is free of NaN and infinity: ``(B, n)``."""
        return self._per_row(lambda block: (block * 0).sum(-1)[:, None], 1)[:, 0] == 0

    def gather(self, index: Tensor) -> Tensor:
        """This rank's rows at ``(B, m)`` positions, ones included: ``(B, m, p)``."""
        problems = torch.arange(self.batch, device=index.device)[:, None]
        if isinstance(self.source, Tensor) and self.n:
            unusable = None if self.unusable is None else self.unusable.gather(-1, index)
            chosen = replace(self, source=self.source[problems, index], unusable=unusable)
            return chosen.dense()
        out = self.zeros(index.shape[1], self.source.shape[2])
        for span, block in self.blocks():
            if block.shape[1]:
                inside = (index >= span.start) & (index < span.stop)
                local = (index - span.start).clamp(0, block.shape[1] - 1)
                out = torch.where(inside[..., None], block[problems, local], out)
        return self._with_ones(out)

    def columns(self, index: Tensor) -> Rows:
        """The design restricted to ``(B, s)`` of the source's columns, held in memory."""

        def chosen(block: Tensor) -> Tensor:
            return block.gather(-1, index[:, None].expand(-1, block.shape[1], -1)).mT

        source = self._per_row(chosen, index.shape[1], whole=True).mT
        return Rows(source, self.dtype, self.ones, self.shards)

    def dense(self) -> Tensor:
        """The prepared design as one tensor."""
        out = self.zeros(self.n, self.p)
        for span, block in self.blocks(whole=True):
            out[:, span, : block.shape[-1]] = block
        if self.ones:
            out[..., -1] = 1
        return out

    def take(self, problems: Tensor) -> Rows:
        """Some of the problems. A stream holds one problem and is never split."""
        assert isinstance(self.source, Tensor)
        return replace(
            self,
            source=self.source.index_select(0, problems),
            shift=None if self.shift is None else self.shift[problems],
            unusable=None if self.unusable is None else self.unusable[problems],
        )

    def _with_ones(self, block: Tensor) -> Tensor:
        return torch.nn.functional.pad(block, (0, 1), value=1.0) if self.ones else block

    def _per_row(self, apply: Callable[[Tensor], Tensor], k: int, whole: bool = False) -> Tensor:
        out = None
        for span, block in self.blocks(whole):
            if block.shape[1] == self.n:
                out = apply(block)
            else:
                out = self.zeros(k, self.n) if out is None else out
                out[..., span] = apply(block)
        return self.zeros(k, self.n) if out is None else out


def _add_lower_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    """Add the lower triangle of the symmetric ``left @ right``; wide ones skip most of the rest."""
    d = right.shape[-1]
    width = 128 if d >= 256 else max(d, 1)
    for start in range(0, d, width):
        stop = min(start + width, d)
        total[:, start:stop, :stop] += left[:, start:stop] @ right[..., :stop]
