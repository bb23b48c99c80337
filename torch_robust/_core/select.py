"""Order statistics under row weights, where a weight of 2 is the row twice.

In torch they come from a sort. On a CPU, ``csrc/kernels/select.cpp`` finds them by quickselect.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from . import native
from .numeric import host_uniform, positive, widest
from .shards import LOCAL, Shards

_DIGIT = 8  # bits settled per round of the search across ranks


def _just_under(device: torch.device) -> float:
    return 1 - 4 * torch.finfo(widest(device)).eps


def _by_sorting(values: Tensor, weights: Tensor, targets: Tensor, relative: bool) -> Tensor:
    ordered, order, weights = torch.broadcast_tensors(*values.sort(-1), weights)
    below = weights.gather(-1, order).cumsum(-1, dtype=targets.dtype)
    total, targets = below[..., -1:], targets * _just_under(values.device)
    masses = total * targets if relative else targets.minimum(total)
    return ordered.gather(-1, torch.searchsorted(below, masses).clamp_max_(below.shape[-1] - 1))


def _compiled(values: Tensor, weights: Tensor, targets: Tensor, relative: bool) -> Tensor:
    if weights.shape != values.shape:
        values, weights = torch.broadcast_tensors(values, weights)
    weights, (*leading, n), m = weights.to(values.dtype), values.shape, targets.shape[-1]
    if len(leading) == 1:
        targets = targets if targets.ndim == 2 else targets[None]
        return native.run("order_statistics", values, weights, targets, relative)[0]
    if len(leading) == 2 and leading[0] > 1 and targets.ndim == 1:  # needs no copy of the weights
        return native.run("order_statistics_of_rows", values, weights, targets[None], relative)[0]
    count = math.prod(leading)
    flat = values.reshape(count, n), weights.reshape(count, n)
    targets = targets[None] if targets.ndim == 1 else targets.expand(*leading, m).reshape(count, m)
    return native.run("order_statistics", *flat, targets, relative)[0].view(*leading, m)


def _order_statistics(values: Tensor, weights: Tensor, targets: Tensor, relative: bool) -> Tensor:
    """The least values at or below which lie the ``(..., m)`` ``targets`` of the weight.

    Targets are masses, or if ``relative``, shares of the whole weight. NaN is the largest value.
    """
    path = (
        _compiled if native.usable(values, weights, targets) and values.shape[-1] else _by_sorting
    )
    return path(values, weights, targets, relative)


def kth(values: Tensor, weights: Tensor, mass: Tensor, shards: Shards = LOCAL) -> Tensor:
    """The least value at or below which lies ``mass`` of the weight.

    ``values`` and ``weights`` broadcast to ``(..., n)``; ``mass`` and the result are ``(...)``.
    """
    mass = mass.to(widest(values.device))[..., None]
    if shards.size > 1:
        values, weights = torch.broadcast_tensors(values, weights.to(mass.dtype))
        return _kth_across_ranks(values, weights, mass * _just_under(values.device), shards)
    return _order_statistics(values, weights, mass, relative=False)[..., 0]


def _kth_across_ranks(values: Tensor, weights: Tensor, mass: Tensor, shards: Shards) -> Tensor:
    """Settle the answer's bits from the top, exchanging one small histogram per digit."""
    integer = torch.int64 if values.dtype == torch.float64 else torch.int32
    bits, magnitude = torch.iinfo(integer).bits, torch.iinfo(integer).max

    def flip(pattern: Tensor) -> Tensor:  # makes the bit patterns sort as the floats do
        return torch.where(pattern < 0, pattern ^ magnitude, pattern)

    keys = flip(values.contiguous().view(integer)).long()
    found = keys.new_zeros(*keys.shape[:-1], 1)
    for position in range(bits - _DIGIT, -1, -_DIGIT):
        offset = 2 ** (_DIGIT - 1) if position == bits - _DIGIT else 0  # the sign's digit
        digits = ((keys >> position) + offset) & (2**_DIGIT - 1)
        counts = weights.new_zeros(*keys.shape[:-1], 2**_DIGIT).scatter_add_(-1, digits, weights)
        counts = shards.add(counts)
        below = counts.cumsum(-1)
        digit = (below < mass.minimum(below[..., -1:])).sum(-1, keepdim=True)
        mass = mass - (below - counts).gather(-1, digit)
        weights = weights * (digits == digit)
        found = found * 2**_DIGIT + digit - offset
    return flip(found.to(integer)).view(values.dtype)[..., 0]


def quantile(values: Tensor, weights: Tensor, level: float, shards: Shards = LOCAL) -> Tensor:
    if shards.size > 1:
        return kth(values, weights, level * shards.sum(weights.to(widest(values.device))), shards)
    return quantiles(values, weights, [level])[..., 0]


def quantiles(values: Tensor, weights: Tensor, levels: Sequence[float]) -> Tensor:
    """Several quantiles of ``(..., n)`` values in memory, along a new last dimension.

    That is NumPy's ``quantile`` with ``weights`` and ``method="inverted_cdf"``.
    """
    shares = [values.new_full((1,), level, dtype=widest(values.device)) for level in levels]
    targets = shares[0] if len(shares) == 1 else torch.cat(shares)
    return _order_statistics(values, weights, targets, relative=True)


def median(values: Tensor) -> Tensor:
    """The plain median of an odd number of values. Unlike ``torch.median`` it needs no indices.

    Of an even number it is the lower of the two in the middle.
    """
    if native.usable(values):
        return quantile(values, values.new_ones(()), 0.5)
    return values.topk(values.shape[-1] // 2 + 1, sorted=False).values.amin(-1)


def argsort(values: Tensor) -> Tensor:
    """The positions of ``(..., n)`` values in increasing order. Ties keep their order."""
    if native.usable(values) and values.numel():
        return native.run("stable_order", values.reshape(-1, values.shape[-1]))[0].view(
            values.shape
        )
    return values.argsort(dim=-1, stable=True)


def keep_below(
    values: Tensor, weights: Tensor, mass: Tensor, limit: Tensor, shards: Shards = LOCAL
) -> Tensor:
    """Weights of the rows under ``limit``. Rows at it share what remains of ``mass`` evenly.

    Sharing makes the result independent of the row order, of the device and of the sharding.
    """
    under, tied = both = values.new_empty(2, *values.shape)
    torch.lt(values, limit[..., None], out=under)  # on a CPU, much faster than through booleans
    torch.eq(values, limit[..., None], out=tied)
    taken, available = shards.sum(both.mul_(weights))
    share = ((mass - taken) / positive(available)).clamp(0, 1)
    return torch.addcmul(under, tied, share[..., None])


def keep_smallest(values: Tensor, weights: Tensor, mass: Tensor, shards: Shards = LOCAL) -> Tensor:
    """Torrent's hard thresholding: the weights of the ``mass`` smallest ``values``."""
    flat = values.ndim == 2 and weights.shape == values.shape and mass.shape == values.shape[:1]
    if flat and shards.size == 1 and native.usable(values, weights, mass):
        return native.run("smallest_weights", values, weights.to(values), mass.double())[0]
    return keep_below(values, weights, mass, kth(values, weights, mass, shards), shards)


def kept_mass(total: Tensor, contamination: float | Tensor) -> Tensor:
    """What is left of ``total`` rows when at most a ``contamination`` share of whole rows goes."""
    return total - (total * contamination * (1 + 1e-6)).floor()


def draw(weights: Tensor, levels: Tensor, shards: Shards = LOCAL) -> tuple[Tensor, Tensor]:
    """The rows found at ``levels`` (in (0, 1]) of the cumulative weight.

    Returns their ``(B, m)`` positions on this rank, and whether this rank holds them. A row of
    weight 2 is drawn exactly where its two copies would be, and one of weight 0 never.
    """
    below = torch.nn.functional.pad(weights, (1, 0)).cumsum(-1, dtype=levels.dtype)
    if shards.size == 1:
        index = torch.searchsorted(below[:, 1:-1].contiguous(), levels * below[:, -1:])
        return index, torch.ones_like(index, dtype=torch.bool)
    ends = shards.stack(below[:, -1]).cumsum(0).T.contiguous()
    targets = levels * ends[:, -1:]
    mine = torch.searchsorted(ends, targets) == shards.rank
    if shards.rank:
        targets = (targets - ends[:, shards.rank - 1, None]).minimum(below[:, -1:])
    return (torch.searchsorted(below, targets) - 1).clamp(0, max(weights.shape[-1] - 1, 0)), mine


def spread_levels(count: int, seed: int, like: Tensor) -> Tensor:
    """One random level in each of ``count`` equal strata, so sorted rows are covered evenly."""
    strata = torch.arange(1, count + 1, dtype=widest(like.device), device="cpu")
    return strata.sub_(host_uniform((count,), seed)).div_(count).to(like.device)
