"""The votes of each row's nearest neighbours, and its near copies.

Let ``D_ij`` be the squared distance between rows ``i`` and ``j``, and ``H_i`` the least one within
which row ``i`` has ``voters`` other rows. With ``S`` the mean squared distance between rows, ``j``
has the vote

    w_j (H_i + tie S - D_ij)^2        where that difference is positive,

and is a near copy of ``i`` if ``D_ij <= max(gap H_i, near S)``. One unit of a row's own weight is
left out, so a weight of 2 is the row and a copy of it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop, native
from .._core.blas import block_size
from .._core.moments import shares_of

_PART_ROWS = 256  # that one thread takes at a time, of a single problem


class Settings(NamedTuple):
    voters: int  # at most 32
    tie: float
    gap: float
    near: float


class Neighbours(NamedTuple):
    """Of each row.

    Attributes:
        votes: ``(B, k, n)`` of the rows that are not its copies, by class.
        copy_votes: ``(B, k, n)`` of its copies.
        copies: ``(B, n)`` weight of its copies.
        agreeing: ``(B, n)`` weight of those with its own label.
        least_key: ``(B, n)``, the least key among the row and its copies.
    """

    votes: Tensor
    copy_votes: Tensor
    copies: Tensor
    agreeing: Tensor
    least_key: Tensor


def find_neighbours(
    z: Tensor, labels: Tensor, weights: Tensor, keys: Tensor, k: int, settings: Settings
) -> Neighbours:
    """For centred ``(B, n, q)`` rows, with ``(B, n)`` labels out of ``k``, weights and keys."""
    size, n, _ = z.shape
    squares = z.square().sum(-1)
    spread = 2 * (shares_of(weights) * squares).sum(-1)
    if native.usable(z, weights, keys):
        rows = min(_PART_ROWS, n) if size == 1 else n
        parts = torch.arange(-(-n // rows), device="cpu")
        data = z.contiguous(), squares, labels, weights, keys, spread
        found = native.run("find_neighbours", *data, settings, k, parts, rows)
        if size == 1:
            found = tuple(part.movedim(0, -2).flatten(-2)[None, ..., :n] for part in found)
        return Neighbours(*found)

    def of(rows: Tensor) -> Neighbours:
        """Each of the five has the rows first."""
        distances = (squares[:, rows, None] + squares[:, None]).baddbmm(z[:, rows], z.mT, alpha=-2)
        own = rows[:, None] == torch.arange(n, device=z.device)
        others = (weights[:, None] - own.to(z.dtype)).clamp_min(0)
        distances = distances.clamp_min(0).masked_fill(others == 0, torch.inf)
        nearest, index = distances.topk(min(settings.voters, n), largest=False)
        needed = others.gather(-1, index).ceil()
        counted = (needed.cumsum(-1) - needed < settings.voters) & (needed > 0)
        reach, scale = nearest.where(counted, 0).amax(-1, keepdim=True), spread[:, None, None]
        votes = others * (reach + settings.tie * scale - distances).clamp_min(0).square()
        copy = distances <= (settings.gap * reach).maximum(settings.near * scale)
        empty, classes = z.new_zeros(size, len(rows), k), labels[:, None].expand_as(votes)
        found = (
            empty.scatter_add(-1, classes, votes * ~copy),
            empty.scatter_add(-1, classes, votes * copy),
            (others * copy).sum(-1),
            (others * (copy & (classes == labels[:, rows, None]))).sum(-1),
            keys[:, None].where(copy | own, torch.inf).amin(-1),
        )
        return Neighbours(*(part.movedim(1, 0) for part in found))

    step = max(block_size(z.device) // (size * n), 16)
    joined = loop.join(*map(of, torch.arange(n, device=z.device).split(step)))
    return Neighbours(*(part.movedim(0, -1) for part in joined))
