"""Order statistics under row weights, where a weight of 2 is the row twice."""

from __future__ import annotations

import torch
from torch import Tensor

from .numeric import host_uniform, positive, widest
from .shards import LOCAL, Shards

_DIGIT = 8  # bits settled per round of the search across ranks


def _ordered(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The sorted values, and the weight at or below each."""
    ordered, order, weights = torch.broadcast_tensors(*values.sort(-1), weights)
    return ordered, weights.gather(-1, order).cumsum(-1, dtype=widest(values.device))


def _at_mass(ordered: Tensor, below: Tensor, mass: Tensor) -> Tensor:
    position = torch.searchsorted(below, mass).clamp_max_(below.shape[-1] - 1)
    return ordered.gather(-1, position)[..., 0]


def _just_under(device: torch.device) -> float:
    return 1 - 4 * torch.finfo(widest(device)).eps


def kth(values: Tensor, weights: Tensor, mass: Tensor, shards: Shards = LOCAL) -> Tensor:
    """The least value at or below which lies ``mass`` of the weight.

    ``values`` and ``weights`` broadcast to ``(..., n)``; ``mass`` and the result are ``(...)``.
    """
    mass = mass.to(widest(values.device))[..., None] * _just_under(values.device)
    if shards.size > 1:
        values, weights = torch.broadcast_tensors(values, weights.to(mass.dtype))
        return _kth_across_ranks(values, weights, mass, shards)
    ordered, below = _ordered(values, weights)
    return _at_mass(ordered, below, mass.minimum(below[..., -1:]))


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
    ordered, below = _ordered(values, weights)
    return _at_mass(ordered, below, below[..., -1:] * (level * _just_under(values.device)))


def median(values: Tensor) -> Tensor:
    """The plain median of an odd number of values. Unlike ``torch.median`` it needs no indices."""
    return values.topk(values.shape[-1] // 2 + 1, sorted=False).values.amin(-1)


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
