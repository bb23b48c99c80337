"""The noise level of the clean rows, and the cut-off beyond which a residual is corrupt."""

from __future__ import annotations

from statistics import NormalDist

import torch
from torch import Tensor

from .._core.numeric import normal_quantile, positive
from .._core.select import quantile
from .._core.shards import LOCAL, Shards
from .._ops.noise_level import Window, variance_within
from .._ops.noise_level import mean_square as mean_square

WINDOW = 2.5  # standard deviations; the scale is estimated inside it


def cutoff(count: Tensor, spare: Tensor) -> Tensor:
    """Standard deviations beyond which a Gaussian residual is corrupt, among ``count`` rows.

    A clean sample has about a quarter of a row out there, from 2.9 to 3.5. The bound widens as
    Student's does when the scale rests on few ``spare`` degrees of freedom.
    """
    return as_student(-normal_quantile(0.125 / count.clamp_min(60)).clamp_min(-3.5), spare)


def window(spare: Tensor) -> Tensor:
    """Standard deviations within which the scale is estimated; wider when rows are few."""
    return as_student(WINDOW, spare / 2)


def as_student(z: Tensor | float, spare: Tensor) -> Tensor:
    """The quantile of Student's t that is as rare as a Gaussian ``z``, to first order."""
    return z + (z**3 + z) / (4 * spare.clamp_min(1))


def mean_square_limit(z: Tensor | float, freedom: Tensor) -> Tensor:
    """The mean of ``freedom`` squared Gaussians that is as rare as one beyond ``z``.

    The cube root of a chi-squared variable is nearly Gaussian (Wilson and Hilferty). Matching
    the standardised cube roots makes this exactly ``z**2`` for one degree of freedom.
    """
    level = (z ** (2 / 3) - 7 / 9) / (2 / 9) ** 0.5
    variance = 2 / (9 * freedom)
    return (1 - variance + level * variance.sqrt()) ** 3


def truncated_share(limit: Tensor, freedom: Tensor) -> Tensor:
    """The share of the variance that is seen when mean squares above ``limit`` are left out."""
    half, bound = freedom / 2, limit * freedom / 2
    return torch.special.gammainc(half + 1, bound) / positive(torch.special.gammainc(half, bound))


def windowed_variance(
    squares: Tensor,
    weights: Tensor,
    variance: Tensor,
    window: Tensor,
    freedom: Tensor,
    floor: Tensor,
    shards: Shards = LOCAL,
) -> Tensor:
    """Improve each output's ``(B, k)`` noise variance from ``(B, k, n)`` squared residuals.

    Only rows whose mean standardised square is within ``window`` count, and the result is
    corrected for that truncation, so rows far out have no effect at all.
    """
    limits = Window(window, truncated_share(window, freedom), floor)
    return variance_within(squares, weights, variance, limits, shards)


def output_freedom(residuals: Tensor, kept: Tensor, shards: Shards = LOCAL) -> Tensor:
    """How many independent outputs the correlated ``residuals`` amount to (Satterthwaite)."""
    k = residuals.shape[1]
    if k == 1:
        return residuals.new_ones(len(residuals))
    covariance = shards.inner(residuals * kept[:, None], residuals)
    scale = positive(covariance.diagonal(dim1=-2, dim2=-1)).rsqrt()[:, None]
    correlation = covariance * scale * scale.mT
    varying = correlation.diagonal(dim1=-2, dim2=-1).sum(-1)
    return (varying.square() / positive(correlation.square().sum((1, 2)))).clamp_min(1)


def variance_of_best(squares: Tensor, weights: Tensor, share: float) -> Tensor:
    """The ``(B, k)`` variance of Gaussian noise with this quantile of its squares."""
    z = NormalDist().inv_cdf(0.5 + share / 2)
    return quantile(squares, weights[:, None], share) / z**2
