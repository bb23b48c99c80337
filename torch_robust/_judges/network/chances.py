"""Class probabilities in a fixed space for each row, however many classes there are."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.blas import block_size

_KEPT = 16  # classes


def packed(chances: Tensor, labels: Tensor) -> Tensor:
    """``(n, k)`` probabilities as they are, or if many, those of each row's own label and of its
    likeliest classes, followed by those classes."""
    if chances.shape[1] <= 2 * _KEPT:
        return chances
    classes = chances.scatter(1, labels[:, None], 2).topk(_KEPT).indices
    return torch.cat([chances.gather(1, classes), classes.to(chances.dtype)], 1)


def unpacked(table: Tensor, k: int) -> Tensor:
    """``(n, k)`` probabilities. The classes that were left out share the remainder."""
    if k <= 2 * _KEPT:
        return table
    chances, classes = table.chunk(2, 1)
    rest = (1 - chances.sum(1, keepdim=True)).clamp_min_(0) / (k - _KEPT)
    return rest.repeat(1, k).scatter_(1, classes.long(), chances)


def rows_per_block(k: int, device: torch.device) -> int:
    return max(2 * block_size(device) // k, 1)


def blended(new: Tensor, old: Tensor, momentum: Tensor, labels: Tensor, k: int) -> Tensor:
    """The packed running mean of two packed tables, with ``(n, 1)`` weights on the old one."""
    step = rows_per_block(k, new.device)
    blocks = zip(*(part.split(step) for part in (new, old, momentum, labels)), strict=True)
    return torch.cat([packed(unpacked(a, k).lerp(unpacked(b, k), m), y) for a, b, m, y in blocks])
