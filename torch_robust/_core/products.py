"""The products of :class:`Rows` through ``csrc/kernels/products.cpp``, for tensors on a CPU.

The kernels prepare rows in cache, and skip the half of a symmetric or triangular product that a
general one would compute. A batch is shared among the threads by problems. A single problem is cut
into parts by its shape alone, so the thread count cannot change the order of a sum.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import native

_MOST_PARTS, _LEAST_PART = 64, 2**15  # elements
_ROWS_PER_COLUMN = 8  # in a part, so that the parts' p by p results are small beside the design
_TILE_ROWS = 6  # of the Gram kernel


class Products(NamedTuple):
    """The design ``source * scale - shift``, as :class:`Rows` describes it, with ``p`` columns."""

    source: Tensor
    scale: Tensor | None
    shift: Tensor | None
    unusable: Tensor | None
    p: int

    def forward(self, theta: Tensor, centre: Tensor | None = None) -> Tensor:
        """With a ``(B, p)`` ``centre``, each entry counts as its squared distance from that."""
        return self._joined(self._run("rows_forward", self._parts(1), theta, centre)[0])

    def adjoint(self, values: Tensor, centre: Tensor | None = None) -> Tensor:
        return self._summed(self._run("rows_adjoint", self._parts(1), values, centre)[0])

    def gram(self, weights: Tensor, rough: bool) -> Tensor:
        """Where the parts are fewer than the threads, each is split into strips of the result."""
        parts, p = self._parts(_ROWS_PER_COLUMN * self.p), self.p
        wanted = math.ceil(torch.get_num_threads() / parts) if len(self.source) == 1 else 1
        strips = max(min(wanted, p // 64), 1)
        height = p if strips == 1 else _TILE_ROWS * math.ceil(p / (_TILE_ROWS * strips))
        (lower,) = self._run("rows_gram", parts, weights, rough, strips, height, strips=strips)
        if strips > 1:
            tiles = lower.view(parts, strips, -1, _TILE_ROWS, p).transpose(1, 2)
            lower = tiles.reshape(parts, -1, p)[:, :p]
        lower = self._summed(lower)
        return lower + lower.tril(-1).mT

    def squares(self, transform: Tensor, rough: bool) -> Tensor:
        parts, none = self._parts(_ROWS_PER_COLUMN * self.p), self.source.mT[:, :0]
        lengths = self._run("rows_images", parts, transform, none, rough)[0]
        return self._joined(lengths[:, None])[:, 0]

    def sum_of_squares(self, transform: Tensor, weights: Tensor) -> Tensor:
        parts = self._parts(_ROWS_PER_COLUMN * self.p)
        return self._summed(self._run("rows_images", parts, transform, weights, False)[1])

    def _parts(self, least_rows: int) -> int:
        """A power of two, which most thread counts divide."""
        batch, n, d = self.source.shape
        most = min(n // least_rows, n * d // _LEAST_PART, _MOST_PARTS)
        return 2 ** (most.bit_length() - 1) if batch == 1 and most else 1

    def _run(self, kernel: str, parts: int, *others: Any, strips: int = 1) -> tuple[Tensor, ...]:
        scale, shift = (None if v is None else v[:, 0] for v in (self.scale, self.shift))
        tasks, rows = torch.arange(parts * strips, device="cpu"), -(-self.source.shape[1] // parts)
        return native.run(
            kernel, self.source, scale, shift, self.unusable, self.p, tasks, rows, *others
        )

    def _summed(self, parts: Tensor) -> Tensor:
        split = len(parts) > len(self.source)
        return (parts.cumsum_(0)[-1:] if split else parts).to(self.source.dtype, copy=split)

    def _joined(self, parts: Tensor) -> Tensor:
        if len(parts) == len(self.source):
            return parts
        return parts.transpose(0, 1).flatten(1)[None, :, : self.source.shape[1]].contiguous()
