"""Label noise that depends on the features, as people's mistakes do.

When annotators favour some classes, their errors are predictable, so any classifier learns them
and nothing looks wrong. The features still cluster by true class, though. A Gaussian mixture with
a noise matrix lets the clusters move the boundaries back.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numeric import positive
from . import noise as noise
from .classes import Classes

_STEPS = 15
_SHRINKAGE = 0.3
_LEAST_SHIFT = 0.03  # of the rows; the overlap of sound classes moves labels both ways equally


class Mixture(NamedTuple):
    """Logits ``linear @ z + offsets``, the noise matrix, and the true-class chances."""

    linear: Tensor
    offsets: Tensor
    transition: Tensor
    truth: Tensor


def discriminant(
    classes: Classes, members: Tensor, total: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Linear discriminant analysis on soft ``members``."""
    means = classes.means(members)
    linear = classes.factor(classes.within(members, total), _SHRINKAGE).solve(means)
    return linear, positive(members.sum(-1)).log() - (linear * means).sum(-1) / 2


def fit_mixture(classes: Classes) -> Mixture:
    labels, weights = classes.labels, classes.weights[:, None]
    truth = classes.members(torch.ones_like(classes.weights))
    for step in range(_STEPS):
        linear, offsets = discriminant(classes, truth * weights, classes.covariance)
        logits = classes.rows.forward(linear).add_(offsets[..., None])
        counts = noise.sum_by_class(
            (truth if step else logits.softmax(1)) * weights, labels, classes.k
        )
        transition = counts / positive(counts.sum(-1, keepdim=True))
        truth = noise.posterior(logits, labels, transition)
    return Mixture(linear, offsets, transition, truth)


def shows_bias(classes: Classes, mixture: Mixture) -> Tensor:
    """Whether the mixture's class sizes are far from those of the labels."""
    change = (mixture.truth * classes.weights[:, None] - classes.members(classes.weights)).sum(-1)
    return change.abs().sum(-1) / 2 > _LEAST_SHIFT * classes.weights.sum(-1)
