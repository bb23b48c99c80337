"""The variance of Gaussian noise among residuals of which some are wild.

Only rows whose standardised mean square is within a window count. Their mean square is divided by
the share of a Gaussian's variance that such a window sees, so rows far out have no effect at all.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .._core import native
from .._core.numeric import positive
from .._core.problem import Problem
from .._core.shards import LOCAL, Shards

_ROUNDS = 2  # of estimating the variance inside the window of the one before


class Window(NamedTuple):
    """The ``(B,)`` limit on a row's mean square, the share of the variance that is ``seen`` within
    it, and the ``(B, k)`` least variance."""

    limit: Tensor
    seen: Tensor
    floor: Tensor


class Inliers(NamedTuple):
    """``(B, n)`` weights of the rows within the cut-off, and ``(B, k, n)`` squared residuals, with
    their ``(B, k)`` sums over the inliers and over the kept rows."""

    weights: Tensor
    squares: Tensor
    inlying_sum: Tensor
    kept_sum: Tensor


def mean_square(squares: Tensor, variance: Tensor) -> Tensor:
    """Each row's squared residual in units of the variance, averaged over the outputs."""
    ratio = squares / variance[..., None]
    return ratio[:, 0] if ratio.shape[1] == 1 else ratio.mean(1)


def root_mean_square(squares: Tensor, variance: Tensor) -> Tensor:
    """Each row's residual in standard deviations, as a root mean square over the outputs."""
    if native.usable(squares, variance):
        return native.run("root_mean_square", squares, variance)[0]
    return mean_square(squares, variance).sqrt()


def variance_within(
    squares: Tensor, weights: Tensor, variance: Tensor, window: Window, shards: Shards = LOCAL
) -> Tensor:
    """Improve each output's ``(B, k)`` noise variance from ``(B, k, n)`` squared residuals."""
    for _ in range(_ROUNDS):
        inside = (weights * (mean_square(squares, variance) <= window.limit[:, None]))[:, None]
        mean = shards.sum(squares * inside) / positive(shards.sum(inside))
        variance = (mean / window.seen[:, None]).maximum(window.floor)
    return variance


def find_inliers(
    problem: Problem, theta: Tensor, kept: Tensor, spare: Tensor, window: Window, cutoff: Tensor
) -> Inliers:
    """The rows whose mean square under ``theta`` is within the ``(B,)`` ``cutoff``.

    The variance starts as the ``kept`` rows' sum of squares over ``spare`` degrees of freedom.
    """
    if problem.fits_kernel and native.usable(theta, kept):
        data = *problem.operands(), problem.weights, theta, kept
        return Inliers(*native.run("find_inliers", *data, spare, *window, cutoff, _ROUNDS))
    shards, squares = problem.shards, problem.residuals(theta).square()
    kept_sum = shards.sum(squares * kept[:, None])
    variance = (kept_sum / spare[:, None]).maximum(window.floor)
    variance = variance_within(squares, problem.weights, variance, window, shards)
    weights = problem.weights * (mean_square(squares, variance) <= cutoff[:, None])
    return Inliers(weights, squares, shards.sum(squares * weights[:, None]), kept_sum)
