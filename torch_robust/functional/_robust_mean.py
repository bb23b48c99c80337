"""A mean that a share of arbitrary rows cannot drag, by filtering the centred second moment."""

from __future__ import annotations

from torch import Generator, Tensor

from .._core.batch import algorithm
from ._cov_filter import QuotaFilter, check_filter_level, filter_to_bound, pose_vectors


@algorithm
def robust_mean(
    x: Tensor,
    bound: float | Tensor | None = None,
    *,
    contamination: float | None = None,
    sample_weight: Tensor | None = None,
    generator: Generator | None = None,
) -> Tensor:
    """The mean of the rows that FastCovFilter leaves, re-centred each round.

    With a true ``bound`` and a corrupt share epsilon, the error is of order
    ``sqrt(epsilon * bound)`` in any dimension.

    Args:
        x: ``(..., n, d)`` finite rows.
        bound: at least the largest eigenvalue of the good rows' covariance.
        contamination: in place of ``bound``, the share of the rows to remove.
        sample_weight: ``(..., n)`` frequency weights.
        generator: seeds the filter.

    Returns:
        ``(..., d)``.
    """
    check_filter_level(bound, contamination)
    vectors, weights, seed, layout = pose_vectors(x, None, sample_weight, generator)
    if bound is not None:
        shares, limit = weights / weights.sum(-1, keepdim=True), layout.per_problem(bound, x)
        weights = filter_to_bound(vectors, shares, limit, seed, recentre=True)
    elif contamination is not None:
        weights = QuotaFilter(contamination, seed, rounds=8, recentre=True)(vectors, weights)
    return layout.restore(vectors.mean(weights)[:, 0])
