"""Order statistics under row weights, where a weight of 2 is the row twice."""

from __future__ import annotations

import torch
from torch import Tensor

from .numeric import positive, uniform, widest
from .shards import LOCAL, Shards

_DIGIT = 8  # bits settled per round of the search across ranks


def kth(values: Tensor, weights: Tensor, mass: Tensor, shards: Shards = LOCAL) -> Tensor:
    """The least value at or below which lies ``mass`` of the weight.

    ``values`` and ``weights`` broadcast to ``(..., n)``; ``mass`` and the result are ``(...)``.
    """
    values, weights = torch.broadcast_tensors(values, weights)
    wide = widest(values.device)
    mass = mass.to(wide)[..., None] * (1 - 4 * torch.finfo(wide).eps)
    if shards.size > 1:
        return _kth_across_ranks(values, weights.to(wide), mass, shards)
    ordered, order = values.sort(-1)
    below = weights.gather(-1, order).cumsum(-1, dtype=wide)
    position = (below < mass.minimum(below[..., -1:])).sum(-1, keepdim=True)
    return ordered.gather(-1, position)[..., 0]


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
    return kth(values, weights, level * shards.sum(weights), shards)


def median(values: Tensor) -> Tensor:
    """The plain median of an odd number of values. Unlike ``torch.median`` it needs no indices."""
    return values.topk(values.shape[-1] // 2 + 1, sorted=False).values.amin(-1)


def keep_below(
    values: Tensor, weights: Tensor, mass: Tensor, limit: Tensor, shards: Shards = LOCAL
) -> Tensor:
    """Weights of the rows under ``limit``. Rows at it share what remains of ``mass`` evenly.

    Sharing makes the result independent of the row order, of the device and of the sharding.
    """
    under = values.clone().lt_(limit[..., None]).mul_(weights)
    tied = values.clone().eq_(limit[..., None]).mul_(weights)
    taken, available = shards.add(torch.stack([under.sum(-1), tied.sum(-1)]))
    share = ((mass - taken) / positive(available)).clamp(0, 1)
    return under.addcmul_(tied, share[..., None])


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
    ends = shards.stack(below[:, -1]).cumsum(0).T.contiguous()
    targets = levels * ends[:, -1:]
    mine = torch.searchsorted(ends, targets) == shards.rank
    if shards.rank:
        targets = (targets - ends[:, shards.rank - 1, None]).minimum(below[:, -1:])
    return (torch.searchsorted(below, targets) - 1).clamp(0, max(weights.shape[-1] - 1, 0)), mine


def spread_levels(count: int, seed: int, like: Tensor) -> Tensor:
    """One random level in each of ``count`` equal strata, so sorted rows are covered evenly."""
    strata = torch.arange(1, count + 1, dtype=widest(like.device), device=like.device)
    return (strata - uniform((count,), seed, strata)) / count
