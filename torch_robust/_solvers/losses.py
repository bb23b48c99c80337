"""Losses of a margin ``m`` and a target ``y``, with their derivatives in ``m``.

Binary targets are 0 or 1.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._ops.newton import LARGEST_LOG_RATE, Loss


def signed(margin: Tensor, y: Tensor) -> Tensor:
    """The margin, positive where it agrees with the label."""
    return (2 * y - 1) * margin


def rate(margin: Tensor) -> Tensor:
    return margin.clamp_max(LARGEST_LOG_RATE).exp()


def _logistic(margin: Tensor, y: Tensor) -> Tensor:
    """Several times faster than ``softplus``, and as exact in absolute terms."""
    return margin.clamp_min(0).addcmul_(margin, y, value=-1).sub_(margin.abs().sigmoid_().log_())


def _logistic_curvature(margin: Tensor) -> Tensor:
    lesser = margin.abs().neg_().sigmoid_()
    return lesser.addcmul_(lesser, lesser, value=-1)


def _half_poisson_deviance(margin: Tensor, y: Tensor) -> Tensor:
    margin = margin.clamp_max(LARGEST_LOG_RATE)
    return margin.exp() - y * (margin + 1) + torch.xlogy(y, y)


LOSSES = {
    "squared": Loss(lambda m, y: (m - y).square() / 2, lambda m, y: m - y, torch.ones_like),
    "logistic": Loss(_logistic, lambda m, y: torch.sigmoid(m) - y, _logistic_curvature, "logistic"),
    "hinge": Loss(
        lambda m, y: (1 - signed(m, y)).clamp_min(0),
        lambda m, y: (1 - 2 * y) * (signed(m, y) < 1),
        torch.zeros_like,
    ),
    "poisson": Loss(_half_poisson_deviance, lambda m, y: rate(m) - y, rate, "poisson"),
}
