"""Class prototypes: a classifier that wrong labels hardly move.

Rows are whitened by the within-class covariance and set to unit length, and a class's prototype
is the mean of its trusted rows. Taking one row out of a mean is a closed form, so trust comes from
scores that leave the row out. The covariance and the others' trust have still seen its label, so
the scores that a test may rest on come from folds.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.numeric import positive
from ..._core.rows import Rows
from ..._solvers.folds import FOLDS
from ..._solvers.probe import MANY_COLUMNS
from . import noise
from .classes import Classes

_ROUNDS, _STEPS = 3, 3


class Cosines(NamedTuple):
    """A whitening, the calibrated ``(B, k, d)`` prototypes on raw rows, and ``(B, k)`` offsets."""

    basis: Tensor
    directions: Tensor
    offsets: Tensor

    def logits(self, rows: Rows) -> Tensor:
        """For rows that the prototypes have not seen."""
        lengths = rows.norms(self.basis).clamp_min(1e-6)[:, None]
        return rows.forward(self.directions).div_(lengths).add_(self.offsets[..., None])


class Prototypes(NamedTuple):
    """``(B, k, n)`` calibrated logits and true-class chances, and the classifier of one fold."""

    logits: Tensor
    truth: Tensor
    cosines: Cosines


def left_out_scores(
    rows: Rows, basis: Tensor, labels: Tensor, weights: Tensor, trust: Tensor, k: int
) -> tuple[Tensor, Tensor]:
    """``(B, k, n)`` cosines with each prototype, scaled so that a row's best is about 1, and the
    prototypes on that scale."""
    shards, inverse = rows.shards, 1 / rows.norms(basis).clamp_min(1e-6)
    sums = rows.adjoint(noise.one_hot(labels, weights * trust * inverse, k)) @ basis.mT
    directions = sums @ basis
    products = rows.forward(directions).mul_(inverse[:, None])
    squares, own = sums.square().sum(-1), weights.clamp_max(1) * trust
    product = noise.of_label(products, labels)
    rest = squares.gather(-1, labels) - 2 * own * product + own.square()
    shortening = positive(squares).rsqrt()[..., None]
    scores = products.mul_(shortening)
    scores.scatter_(1, labels[:, None], ((product - own) * rest.clamp_min(1e-3).rsqrt())[:, None])
    reach = shards.sum((scores.amax(1) - scores.mean(1)) * weights) / shards.sum(weights)
    reach = reach.clamp_min(1e-6)[:, None, None]
    return scores.div_(reach), directions * shortening / reach


def _fit(classes: Classes) -> Prototypes:
    """Alternate scoring the rows and estimating the noise."""
    labels, weights, k = classes.labels, classes.weights, classes.k
    calibration = noise.first_guess(noise.class_sizes(weights, labels, k), sharpness=k**0.25 * 3)
    trust = torch.ones_like(weights)
    # Flips between two classes shorten the line through their means; only many columns turn it.
    for index in range(_ROUNDS if k > 2 or classes.z.shape[-1] >= MANY_COLUMNS else 1):
        if index < _ROUNDS - 1:
            covariance = (
                classes.within(classes.members(weights * trust)) if index else classes.covariance
            )
            root = classes.factor(covariance).root
        scores, directions = left_out_scores(classes.rows, root, labels, weights, trust, k)
        calibration = noise.calibrate(scores, labels, weights, calibration, _STEPS)
        truth = noise.posterior(calibration.logits(scores), labels, calibration.transition)
        trust = noise.of_label(truth, labels)
    cosines = Cosines(root, directions * calibration.sharpness[:, None, None], calibration.offsets)
    return Prototypes(calibration.logits(scores), truth, cosines)


def held_out_prototypes(classes: Classes, folds: Tensor) -> Prototypes:
    """Each row's logits and chances under the prototypes of the other folds."""
    (size, n, d), result = classes.z.shape, None
    for some in loop.pieces(FOLDS, size * n * max(d, classes.k), folds.device):
        fold, count = some[:, None, None], len(some)
        z, labels = (v.expand(count, *v.shape).flatten(0, 1) for v in (classes.z, classes.labels))
        fitted = _fit(
            Classes(z, labels, (classes.weights * (folds != fold)).flatten(0, 1), classes.k)
        )
        inside = (folds % FOLDS == fold)[:, :, None]
        logits, truth = (
            torch.where(inside, v.unflatten(0, (count, -1)), 0).sum(0) for v in fitted[:2]
        )
        if result is not None:
            logits, truth = logits.add_(result.logits), truth.add_(result.truth)
        result = Prototypes(logits, truth, Cosines(*(part[-size:] for part in fitted.cosines)))
    assert result is not None
    return result
