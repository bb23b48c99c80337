"""Class prototypes: a classifier that wrong labels hardly move.

This is linear discriminant analysis with Student's tails. With ``D_c`` a row's squared Mahalanobis
distance from the mean of the ``n_c`` rows of class ``c``, in ``q`` columns, its score is

    -log(q + D_c / (1 + 1 / n_c))

A softmax learns flips from one class to another as if they were signal. A mean moves only part of
the way, so the flipped rows still lie nearer to their own. They are trimmed, as in Torrent, and the
means are taken again.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import loop
from ..._core.linalg import factorize
from ..._core.moments import shares_of, weighted_mean
from ..._core.numeric import positive, ramp
from ..._solvers.folds import FOLDS
from .noise import class_sizes, of_label

_TRIMMINGS = 2
_TRIMMED = 0.4  # a label has no weight if it scores so far under the best, in units of the reach
_LEAST_TRUST = 0.02  # so that no class loses its mean
_LEAST_SHRINKAGE = 0.05  # of the covariance, towards the identity


def _scores(z: Tensor, labels: Tensor, weights: Tensor, k: int) -> Tensor:
    """``(B, k, n)``. Each row is left out of its own class's mean."""
    q, sizes = z.shape[-1], class_sizes(weights, labels, k)
    slots = labels[..., None].expand_as(z)
    sums = z.new_zeros(len(z), k, q).scatter_add(1, slots, z * weights[..., None])
    means = sums / positive(sizes)[..., None]
    deviations = z - means.gather(1, slots)
    within = (deviations * shares_of(weights)[..., None]).mT @ deviations
    scarcity = 2 * q / weights.sum(-1, keepdim=True).clamp_min(1)
    variance = positive(within.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True))
    factor = factorize(within, variance * scarcity.clamp_min(_LEAST_SHRINKAGE))
    u, means = factor.whiten(z), factor.whiten(means)
    squares = means.square().sum(-1, keepdim=True) + u.square().sum(-1)[:, None]
    distances = squares.baddbmm_(means, u.mT, alpha=-2).clamp_min_(0)

    own = sizes.gather(-1, labels)
    others = (own - weights.clamp_max(1)).clamp_min(_LEAST_TRUST)
    left_out = of_label(distances, labels) * own.square() / (others * (others + 1))
    distances = distances.div_(1 + 1 / sizes.clamp_min(1)[..., None])
    left_out = torch.where(others < 1, of_label(distances, labels), left_out)
    scores = distances.scatter_(1, labels[:, None], left_out[:, None]).add_(q).log_().neg_()
    return torch.where(sizes[..., None] > 0, scores, scores.amin(1, keepdim=True))


def _trimmed_scores(z: Tensor, labels: Tensor, weights: Tensor, k: int) -> Tensor:
    """Scores below each row's best, in units of the *reach*: the usual lead of the best over the
    mean."""
    trust = torch.ones_like(weights)
    for _ in range(_TRIMMINGS + 1):
        scores = _scores(z, labels, weights * trust, k)
        best = scores.amax(1)
        reach = positive(weighted_mean(best - scores.mean(1), weights))
        behind = (of_label(scores, labels) - best) / reach
        trust = ramp(behind, -_TRIMMED, 0).clamp_min(_LEAST_TRUST)
    return (scores - best[:, None]) / reach[..., None]


def prototype_scores(z: Tensor, labels: Tensor, weights: Tensor, folds: Tensor, k: int) -> Tensor:
    """The ``(B, n, q)`` rows' ``(B, k, n)`` scores, each by the prototypes of the other folds."""
    (size, n, q), scores = z.shape, z.new_zeros(())
    for some in loop.pieces(FOLDS, size * n * max(q, k), z.device):
        fold = some[:, None, None]
        rows, seen = (part.expand(len(some), *part.shape).flatten(0, 1) for part in (z, labels))
        fitted = _trimmed_scores(rows, seen, (weights * (folds != fold)).flatten(0, 1), k)
        inside = (folds % FOLDS == fold)[:, :, None]
        scores = scores + (fitted.unflatten(0, (len(some), -1)) * inside).sum(0)
    return scores
