"""Products with one ``(B, rows, d)`` block of a design, arranged as BLAS multiplies fastest."""

from __future__ import annotations

import torch
from torch import Tensor

_PANEL = 128  # columns of a wide Gram matrix that are formed at a time


def block_size(device: torch.device) -> int:
    """Elements per block: cache-sized on a CPU, large enough to fill an accelerator."""
    return 2**19 if device.type == "cpu" else 2**25


def _problems_per_block(block: Tensor) -> int:
    """Many small problems go a few at a time, to keep a working copy in cache."""
    return max(block_size(block.device) // max(block.shape[1] * block.shape[2], 1), 1)


def _halves(block: Tensor, k: int) -> bool:
    """BLAS gives one vector product a single thread, but spreads a batch of them over all."""
    return len(block) == k == 1 and block.shape[1] % 2 == 0 and block.numel() > 2**19


def project(coef: Tensor, block: Tensor) -> Tensor:
    if _halves(block, coef.shape[1]):
        return (coef.expand(2, -1, -1) @ block[0].unflatten(0, (2, -1)).mT).view(1, 1, -1)
    return coef @ block.mT


def combine(values: Tensor, block: Tensor) -> Tensor:
    if _halves(block, values.shape[1]):
        return (values.reshape(2, 1, -1) @ block[0].unflatten(0, (2, -1))).sum(0, keepdim=True)
    return values @ block


def _symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, which is symmetric. A wide one skips most of its upper triangle."""
    d = right.shape[-1]
    if d < 2 * _PANEL:
        return left @ right
    total = left.new_zeros(len(left), d, d)
    for start in range(0, d, _PANEL):
        stop = start + _PANEL
        total[:, start:stop, :stop] = left[:, start:stop] @ right[..., :stop]
        total[:, :start, start:stop] = total[:, start:stop, :start].mT
    return total


def gram(block: Tensor, weights: Tensor, ones: bool) -> Tensor:
    if len(block) > (step := _problems_per_block(block)):
        parts = zip(block.split(step), weights.split(step), strict=True)
        return torch.cat([gram(*part, ones) for part in parts])
    weighted = block.mT * weights
    matrix = _symmetric_product(weighted, block)
    if not ones:
        return matrix
    sums = torch.cat([weighted.sum(-1), weights.sum(-1)], -1)
    return torch.cat([torch.cat([matrix, sums[:, :-1, None]], 2), sums[:, None]], 1)


def squared_images(block: Tensor, matrix: Tensor) -> Tensor:
    """``matrix`` may have a last column for an intercept that ``block`` lacks."""
    if len(block) > (step := _problems_per_block(block)):
        parts = zip(block.split(step), matrix.split(step), strict=True)
        return torch.cat([squared_images(*part) for part in parts])
    image = matrix[..., : block.shape[-1]] @ block.mT
    image = image.add_(matrix[..., -1:]) if matrix.shape[-1] > block.shape[-1] else image
    return image.square_().sum(1, keepdim=True)
