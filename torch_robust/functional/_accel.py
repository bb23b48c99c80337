"""HalfRadiusAccel and RobustAccel (Jambulapati, Li, Schramm and Tian 2021, Algorithms 4 and 5)."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.batch import algorithm
from .._core.numeric import constant, positive
from ._oracle import Oracle


def project(theta: Tensor, centre: Tensor, radius: float | Tensor) -> Tensor:
    """The nearest point of the ball; a tensor ``radius`` is ``(..., 1)``."""
    offset = theta - centre
    length = torch.linalg.vector_norm(offset, dim=-1, keepdim=True)
    return centre + offset * (radius / positive(length)).clamp_max(1)


def next_weight(total: float) -> float:
    """``a_{t+1}`` from ``A_t``, by the paper's recursion (23)."""
    return (1 + math.sqrt(1 + 12 * total)) / 6


def phase_length(kappa: float) -> int:
    """The least T with ``A_T >= 4 kappa``, which halves the radius under an exact oracle."""
    total, steps = 0.0, 0
    while total < 4 * kappa:
        total, steps = total + next_weight(total), steps + 1
    return steps


class Phase(NamedTuple):
    """Algorithm 4 between two oracle calls: its ball's centre, theta_t, v_t and A_t."""

    centre: Tensor
    theta: Tensor
    mirror: Tensor
    total: float = 0.0

    def query(self) -> Tensor:
        """y_t, where the next gradient is taken."""
        weight = next_weight(self.total)
        return torch.lerp(self.theta, self.mirror, weight / (self.total + weight))

    def advance(self, step: Tensor, radius: float | Tensor) -> Phase:
        """Lines 7 and 8, where ``step`` is the gradient over L."""
        weight = next_weight(self.total)
        theta = project(self.query() - step / 3, self.centre, radius)
        mirror = project(self.mirror - weight * step, self.centre, radius)
        return Phase(self.centre, theta, mirror, self.total + weight)


def column(value: float | Tensor, like: Tensor) -> Tensor:
    """A number or one value per problem, as ``(..., 1)``."""
    return constant(value, like)[..., None]


@algorithm
def half_radius_accel(
    oracle: Oracle,
    theta: Tensor,
    radius: float | Tensor,
    *,
    smoothness: float | Tensor,
    kappa: float,
    n_steps: int | None = None,
) -> Tensor:
    """Algorithm 4: from ``theta`` within ``radius`` of the optimum, to within half of that.

    Args:
        oracle: see :func:`gradient_oracle`.
        theta: ``(..., p)``, the centre of the ball that the iterates stay in.
        radius: R, a number or ``(...)``.
        smoothness: L, of the objective.
        kappa: L over the objective's strong convexity.
        n_steps: T, the number of oracle calls; about ``7 * sqrt(kappa)`` by default.
    """
    if not 1 <= kappa < math.inf:
        raise ValueError(f"kappa={kappa!r} must be finite and at least 1")
    ball, largest = column(radius, theta), column(smoothness, theta)
    phase = Phase(theta, theta, theta)
    for _ in range(phase_length(kappa) if n_steps is None else n_steps):
        phase = phase.advance(oracle(phase.query(), 2 * ball[..., 0]) / largest, ball)
    return phase.theta


@algorithm
def robust_accel(
    oracle: Oracle,
    theta: Tensor,
    radius: float | Tensor,
    *,
    smoothness: float | Tensor,
    kappa: float,
    n_phases: int = 10,
    n_steps: int | None = None,
) -> Tensor:
    """Algorithm 5: accelerated descent on a noisy oracle, restarted in balls of halving radius.

    The paper stops at the radius ``sigma * sqrt(kappa * epsilon / mu)`` that the oracle's error
    allows; choose ``n_phases`` to reach that. See :func:`half_radius_accel` for the rest.

    Example:
        >>> target = torch.tensor([1.0, -2.0])
        >>> oracle = lambda theta, radius: theta - target
        >>> robust_accel(oracle, torch.zeros(2), 4.0, smoothness=1.0, kappa=1.0).round(decimals=3)
        tensor([ 1., -2.])
    """
    for index in range(n_phases):
        theta = half_radius_accel(
            oracle, theta, radius / 2**index, smoothness=smoothness, kappa=kappa, n_steps=n_steps
        )
    return theta
