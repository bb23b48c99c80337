"""Losses of a margin ``m`` and a target ``y``, with their derivatives in ``m``.

Binary targets are 0 or 1.
"""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from .._input.options import AMOUNTS, POWERS, Options
from .._ops.newton import LARGEST_LOG_RATE, Loss


def signed(margin: Tensor, y: Tensor) -> Tensor:
    """The margin, positive where it agrees with the label."""
    return (2 * y - 1) * margin


def rate(margin: Tensor) -> Tensor:
    return margin.clamp_max(LARGEST_LOG_RATE).exp()


def mean_of(margin: Tensor, loss: str) -> Tensor:
    """The inverse of the link."""
    return margin.exp() if loss in POWERS else margin.sigmoid() if loss == "logistic" else margin


def _logistic(margin: Tensor, y: Tensor) -> Tensor:
    """Several times faster than ``softplus``, and as exact in absolute terms."""
    return margin.clamp_min(0).addcmul_(margin, y, value=-1).sub_(margin.abs().sigmoid_().log_())


def _logistic_curvature(margin: Tensor) -> Tensor:
    lesser = margin.abs().neg_().sigmoid_()
    return lesser.addcmul_(lesser, lesser, value=-1)


def _half_poisson_deviance(margin: Tensor, y: Tensor) -> Tensor:
    margin = margin.clamp_max(LARGEST_LOG_RATE)
    return margin.exp() - y * (margin + 1) + torch.xlogy(y, y)


def _tweedie(name: str, power: float) -> Loss:
    """Half the deviance of a variance ``mean^power``, for a ``power`` over 1 and up to 2."""

    def mean_to(exponent: float, margin: Tensor) -> Tensor:
        return (exponent * margin.clamp(-LARGEST_LOG_RATE, LARGEST_LOG_RATE)).exp()

    def value(margin: Tensor, y: Tensor) -> Tensor:
        ratio = y * mean_to(1 - power, margin)
        if power == 2:  # a target of 0 is the stand-in of an unusable row
            return ratio - 1 + margin - torch.xlogy(y.sign(), y)
        saturated = y ** (2 - power) / (power - 1)
        return (mean_to(2 - power, margin) - saturated) / (2 - power) + ratio / (power - 1)

    curvature = partial(mean_to, 2 - power)
    return Loss(
        name, value, lambda m, y: curvature(m) - y * mean_to(1 - power, m), curvature, power
    )


LOSSES = {
    loss.name: loss
    for loss in (
        Loss("squared", lambda m, y: (m - y).square() / 2, lambda m, y: m - y, torch.ones_like),
        Loss("logistic", _logistic, lambda m, y: torch.sigmoid(m) - y, _logistic_curvature),
        Loss(
            "hinge",
            lambda m, y: (1 - signed(m, y)).clamp_min(0),
            lambda m, y: (1 - 2 * y) * (signed(m, y) < 1),
            torch.zeros_like,
        ),
        Loss("poisson", _half_poisson_deviance, lambda m, y: rate(m) - y, rate, 1.0),
    )
}


def loss_of(options: Options) -> Loss:
    """The loss of a fit with one margin for each output."""
    if options.loss not in AMOUNTS:
        return LOSSES[options.loss]
    if options.power == 1:
        return LOSSES["poisson"]._replace(name=options.loss)
    return _tweedie(options.loss, options.power)
