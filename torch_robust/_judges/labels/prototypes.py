"""Label noise from class prototypes that leave each row out.

Rows are whitened by the within-class covariance and set to unit length, and a class's prototype
is the mean of its trusted rows. Taking one row out of a mean is a closed form, so every row gets
a score from a classifier that never saw its label, with no cross-validation.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numeric import positive
from ..._core.rows import Rows
from . import noise as noise
from .classes import Classes

_ROUNDS = 4


class Prototypes(NamedTuple):
    """A ``(B, d, d)`` whitening, the scores' calibration, and ``(B, k, n)`` true-class chances."""

    root: Tensor
    calibration: noise.Calibration
    truth: Tensor


def left_out_scores(
    rows: Rows, basis: Tensor, labels: Tensor, weights: Tensor, trust: Tensor, k: int
) -> Tensor:
    """``(B, k, n)`` cosines with each prototype, scaled so that a row's best is about 1."""
    shards, inverse = rows.shards, 1 / rows.norms(basis).clamp_min(1e-6)
    sums = rows.adjoint(noise.one_hot(labels, weights * trust * inverse, k)) @ basis.mT
    products = rows.forward(sums @ basis).mul_(inverse[:, None])
    squares, own = sums.square().sum(-1), weights.clamp_max(1) * trust
    product = noise.of_label(products, labels)
    rest = squares.gather(-1, labels) - 2 * own * product + own.square()
    scores = products.mul_(positive(squares).rsqrt()[..., None])
    scores.scatter_(1, labels[:, None], ((product - own) * rest.clamp_min(1e-3).rsqrt())[:, None])
    reach = shards.sum((scores.amax(1) - scores.mean(1)) * weights) / shards.sum(weights)
    return scores.div_(reach.clamp_min(1e-6)[:, None, None])


def fit_prototypes(classes: Classes) -> Prototypes:
    """Alternate scoring the rows and estimating the noise."""
    labels, weights, k = classes.labels, classes.weights, classes.k
    calibration = noise.first_guess(noise.class_sizes(weights, labels, k), sharpness=k**0.25 * 3)
    trust, covariance = torch.ones_like(weights), classes.covariance
    for index in range(_ROUNDS):
        if index < _ROUNDS - 1:
            if index:
                covariance = classes.within(classes.members(weights * trust))
            root = classes.factor(covariance).root(classes.z.dtype)
        scores = left_out_scores(classes.rows, root, labels, weights, trust, k)
        calibration = noise.calibrate(scores, labels, weights, calibration, steps=4)
        truth = noise.posterior(calibration.logits(scores), labels, calibration.transition)
        trust = noise.of_label(truth, labels)
    return Prototypes(root, calibration, truth)
