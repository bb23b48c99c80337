"""The step of a filter: rows lose weight by their scores, until a weighted sum meets a limit."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import native
from .._core.numeric import positive
from .._core.shards import LOCAL, Shards

_SEARCH_STEPS = 12
_MOST_DOUBLINGS = 60.0


def _by_one_score(weights: Tensor, scores: Tensor, limit: Tensor, shards: Shards) -> Tensor:
    scores = scores * weights.sign()
    top = positive(shards.max(scores))[:, None]
    decay = torch.log1p(-(scores / top).clamp_max(1)).clamp_min(-1e4)
    mass = weights * scores
    low, high = torch.full_like(limit, -1), torch.full_like(limit, _MOST_DOUBLINGS)
    for _ in range(_SEARCH_STEPS):  # a binary search on log K
        middle = (low + high) / 2
        over = shards.sum((decay * middle.exp2().floor()[:, None]).exp() * mass) > limit
        low, high = torch.where(over, middle, low), torch.where(over, high, middle)
    count = (low.exp2().floor() + 1) * (shards.sum(mass) > limit)
    return weights * (decay * count[:, None]).exp()


def downweight(weights: Tensor, scores: Tensor, limit: Tensor, shards: Shards = LOCAL) -> Tensor:
    """For each of the ``(B, J, n)`` scores in turn, ``w * (1 - score / top score) ** K``, with
    about the least ``K`` for which ``sum(w * score)`` is at most ``limit``, and never a larger one.

    Each of the ``K`` steps takes more weight from bad rows than from good ones, as long as the
    good rows' sum is at most half the limit.
    """
    alike = weights.dtype == scores.dtype == limit.dtype
    if alike and shards.size == 1 and native.usable(weights, scores, limit):
        return native.run("downweight", weights, scores, limit, _SEARCH_STEPS, _MOST_DOUBLINGS)[0]
    for score in scores.unbind(1):
        weights = _by_one_score(weights, score, limit, shards)
    return weights
