"""Class means and covariances of standardised features held in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._core.linalg import Factor, factorize
from ..._core.numeric import positive, unit
from ..._core.problem import Problem
from ..._core.rows import Rows
from ..._ops.columns import columns_of
from ..labels.noise import labels_of, one_hot
from ..labels.sketch import scales_of


@dataclass(frozen=True)
class Standard:
    """The map ``(x - centre) / scale``, with ``(B, 1, d)`` each."""

    centre: Tensor
    scale: Tensor

    def on_raw_rows(self, linear: Tensor) -> Tensor:
        """``(B, q, d)`` functions of standardised rows as ``(B, q, d + 1)`` affine ones of raw."""
        linear = linear / self.scale
        return torch.cat([linear, -(linear * self.centre).sum(-1, keepdim=True)], -1)


def standard_of(sample: Problem) -> Standard:
    """The sketch's means and scales, from the rows that are not wildly far out."""
    columns = columns_of(sample)
    return Standard(*scales_of(sample.with_weights(sample.weights * columns.near), columns))


@dataclass(frozen=True)
class Classes:
    """``(B, n, d)`` standardised features with their ``(B, n)`` labels, out of ``k``."""

    z: Tensor
    labels: Tensor
    weights: Tensor
    k: int

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.z, self.z.dtype)

    @cached_property
    def covariance(self) -> Tensor:
        return self.rows.gram(self.weights / positive(self.weights.sum(-1, keepdim=True)))

    @cached_property
    def shrinkage(self) -> Tensor:
        """What is added to a covariance's diagonal; more as the rows per column run out."""
        scarcity = 2 * self.z.shape[-1] / self.weights.sum(-1, keepdim=True).clamp_min(1)
        return scarcity.maximum(scarcity.square()).clamp_min(0.05)

    def members(self, weights: Tensor) -> Tensor:
        return one_hot(self.labels, weights, self.k)

    def means(self, members: Tensor) -> Tensor:
        return self.rows.adjoint(members) / positive(members.sum(-1, keepdim=True))

    def within(self, members: Tensor, total: Tensor | None = None) -> Tensor:
        """The covariance about the class means; ``total`` is that about zero, if known."""
        share = members / positive(members.sum((1, 2), True))
        means = self.means(members)
        total = self.rows.gram(share.sum(1)) if total is None else total
        return total - (means * share.sum(-1, keepdim=True)).mT @ means

    def factor(self, covariance: Tensor, shrinkage: float = 0.0) -> Factor:
        return factorize(covariance, self.shrinkage.clamp_min(shrinkage))

    def nearest(self, members: Tensor, shrinkage: float) -> Tensor:
        """The class whose mean each row points towards, with little or no whitening."""
        factor = self.factor(self.covariance, shrinkage)
        scores = self.rows.forward(factor.unwhiten(unit(factor.whiten(self.means(members)))))
        return scores.masked_fill_(members.sum(-1, keepdim=True) == 0, -torch.inf).max(1).indices

    def with_weights(self, weights: Tensor) -> Classes:
        return replace(self, weights=weights)


def standardized_classes(sample: Problem, k: int) -> tuple[Classes, Standard]:
    """Standardised rows about the middle of the classes. A dominant class would otherwise sit on
    the origin, and have no direction."""
    x, standard = sample.rows.operand()[..., : sample.d], standard_of(sample)
    z = (x - standard.centre).div_(standard.scale)
    classes = Classes(z, labels_of(sample, k), sample.weights, k)
    members = classes.members(sample.weights)
    votes = members.sum(-1).clamp_max(20)[:, None]
    middle = votes / votes.sum(-1, keepdim=True) @ classes.means(members)
    centre = standard.centre + middle * standard.scale
    return replace(classes, z=classes.z.sub_(middle)), replace(standard, centre=centre)
