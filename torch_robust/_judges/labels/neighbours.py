"""The votes of each row's nearest neighbours.

A linear classifier is sure and wrong wherever the boundary bends. The neighbours share such a
row's label, and they do not share a flipped one.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.numeric import positive
from ..._core.rows import block_size
from .classes import Classes

_VOTERS = 40
_NEAR = 4  # the first few neighbours count about alike


def held_out_votes(classes: Classes, folds: Tensor) -> Tensor:
    """``(B, k, n)`` shares of the votes from the other folds.

    The j-th nearest row has about ``1 / (j + _NEAR)`` votes. A weight of 2 takes two places.
    """
    z, weights = classes.z, classes.weights
    batch, n, _ = z.shape
    lengths = z.square().sum(-1).masked_fill_(weights == 0, torch.inf)[:, None]
    step, votes = max(4 * block_size(z.device) // (batch * n), 16), []
    for part, fold in zip(z.split(step, 1), folds.split(step, 1), strict=True):
        distances = torch.baddbmm(lengths, part, z.mT, alpha=-2)
        distances.masked_fill_(fold[..., None] == folds[:, None], torch.inf)
        distances, index = distances.topk(min(_VOTERS, n), largest=False)
        counts = weights.gather(-1, index.flatten(1)).view_as(index) * distances.isfinite()
        ranks = torch.nn.functional.pad(counts.cumsum(-1).clamp_max_(_VOTERS), (1, 0))
        labels = classes.labels.gather(-1, index.flatten(1)).view_as(index)
        tally = part.new_zeros(batch, part.shape[1], classes.k)
        votes.append(tally.scatter_add_(-1, labels, ranks.add_(_NEAR).log_().diff()))
    tally = torch.cat(votes, 1).mT
    return tally / positive(tally.sum(1, keepdim=True))
