"""Moreau envelopes (Jambulapati, Li, Schramm and Tian 2021, Algorithm 6 and Corollary 3).

The envelope is that of the whole objective in parameter space, not a smoothed per-row loss.
"""

from __future__ import annotations

import math

from torch import Tensor

from .._core.batch import algorithm
from ._accel import column, project
from ._oracle import Oracle


def prox_schedule(accuracy: float) -> tuple[float, int]:
    """The paper's eta over lambda (with ``C_ng = 1``), and a T that shrinks the error enough."""
    if not 0 < accuracy < 1:
        raise ValueError(f"accuracy={accuracy!r} must be between 0 and 1")
    rate = 0.8 * accuracy
    return rate, math.ceil(math.log(2 / accuracy) / rate)


def prox_step(
    point: Tensor,
    gradient: Tensor,
    centre: Tensor,
    smoothing: float,
    rate: float,
    ball: float | Tensor,
) -> Tensor:
    """Lines 5 and 6."""
    return project(point - rate * (smoothing * gradient + point - centre), centre, ball)


@algorithm
def approx_moreau_minimizer(
    oracle: Oracle,
    theta: Tensor,
    smoothing: float,
    *,
    smoothness: float | Tensor,
    accuracy: float = 0.05,
) -> Tensor:
    """Algorithm 6: the minimiser of ``F(u) + |u - theta|^2 / (2 * smoothing)``.

    The error is of order ``smoothing * sqrt(smoothness * accuracy)``.

    Args:
        oracle: a radiusless oracle for F; see :func:`gradient_oracle`.
        theta: ``(..., p)``.
        smoothing: lambda.
        smoothness: L, such that F is ``sqrt(L)``-Lipschitz. For the hinge and logistic losses,
            the largest eigenvalue of the clean rows' second moment.
        accuracy: epsilon, which sets the step and about ``log(1 / epsilon) / epsilon`` oracle
            calls. Going below the corrupt share gains nothing.
    """
    if not smoothing > 0:
        raise ValueError(f"smoothing={smoothing!r} must be positive")
    rate, steps = prox_schedule(accuracy)
    ball = 2 * smoothing * column(smoothness, theta).sqrt()
    point = theta
    for _ in range(steps):
        point = prox_step(point, oracle(point, None), theta, smoothing, rate, ball)
    return point


def moreau_gradient(
    oracle: Oracle,
    theta: Tensor,
    smoothing: float,
    *,
    smoothness: float | Tensor,
    accuracy: float = 0.05,
) -> Tensor:
    """The gradient ``(theta - prox(theta)) / smoothing`` of F's Moreau envelope.

    The envelope is ``1 / smoothing``-smooth even where F has kinks, so :func:`robust_accel` can
    minimise it. The arguments are those of :func:`approx_moreau_minimizer`.
    """
    prox = approx_moreau_minimizer(
        oracle, theta, smoothing, smoothness=smoothness, accuracy=accuracy
    )
    return (theta.detach() - prox) / smoothing
