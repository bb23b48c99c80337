"""What the judges of a network's rows share: their input's size, and their answer."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import pose
from ..._core.linalg import factorize
from ..._core.numeric import signs, uniform
from ..poison.classes import Standard, standard_of

MOST_FEATURES = 256  # so a row takes 1 kB
_ROWS, _ROWS_PER_CLASS = 4000, 12  # of a subsample
_POWER_STEPS = 3


class Finding(NamedTuple):
    """``(n,)`` scores whose zero is the cut-off, and whether there is evidence of corruption.

    A judge may add its ``(n,)`` guess at the classes, or the rows that it found by their features.
    """

    scores: Tensor
    corrupt: bool
    guess: Tensor | None = None
    poison: Tensor | None = None


@lru_cache(maxsize=1)
def _projection(d: int, device: torch.device) -> Tensor:
    return signs((d, MOST_FEATURES), 0, torch.empty(0, dtype=torch.float32, device=device))


def narrowed(features: Tensor) -> Tensor:
    """Wide float32 features under a fixed random projection, which keeps their clusters."""
    d = features.shape[-1]
    if d <= MOST_FEATURES:
        return features
    return (features @ _projection(d, features.device)).div_(MOST_FEATURES**0.5)


def sample_size(classes: int) -> int:
    return max(_ROWS, _ROWS_PER_CLASS * classes)


def subsample(weights: Tensor, classes: int = 0) -> Tensor:
    """The positions of some of the rows of weight 1, the same on every rank."""
    count = min(int(weights.sum()), sample_size(classes))
    return (uniform((len(weights),), 0, weights) - weights).argsort(stable=True)[:count]


def standard_of_rows(x: Tensor) -> Standard:
    return standard_of(pose(x, x[:, 0], None, 0.0, False)[0])


def leading_components(features: Tensor, index: Tensor, count: int) -> Tensor:
    """The rows' coordinates near the top principal axes of the standardised rows at ``index``."""
    if features.shape[1] <= count:
        return features
    seen = features[None, index]
    standard = standard_of_rows(seen[0])
    z = seen.sub_(standard.centre).div_(standard.scale)
    lengths = torch.linalg.vector_norm(z, dim=-1, keepdim=True)
    z = z.div_(lengths.clamp_min_(z.shape[-1] ** 0.5))  # so that no far row has an axis of its own
    gram, axes = z.mT @ z, signs((1, count, z.shape[-1]), 0, z)
    for _ in range(_POWER_STEPS):
        axes = axes @ gram
        axes = factorize(axes @ axes.mT).whiten(axes.mT).mT
    return features @ (axes / standard.scale)[0].T


def ranks_within(groups: Tensor, scores: Tensor) -> Tensor:
    """How many rows of each row's group have a lower score, or the same and come before it."""
    order = scores.argsort(stable=True)
    ordered, within = groups[order].sort(stable=True)
    ranks = torch.arange(len(order), device=order.device) - torch.searchsorted(ordered, ordered)
    return torch.empty_like(ranks).scatter_(0, order[within], ranks)
