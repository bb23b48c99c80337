"""Weighted centres and spreads over rows."""

from __future__ import annotations

from torch import Tensor

from .numeric import positive
from .select import quantile
from .shards import LOCAL, Shards

MAD_TO_SD = 1.4826


def median_and_spread(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The median over rows, and the median absolute deviation as a standard deviation."""
    centre = quantile(values, weights, 0.5)
    return centre, MAD_TO_SD * quantile((values - centre[..., None]).abs(), weights, 0.5)


def median_and_reach(
    values: Tensor, weights: Tensor, otherwise: float = 1.0
) -> tuple[Tensor, Tensor]:
    """:func:`median_and_spread` that ties cannot bring to zero: rows at the median are left out
    of the spread, and a constant has the spread ``otherwise``."""
    centre = quantile(values, weights, 0.5)
    distances = (values - centre[..., None]).abs_()
    spread = MAD_TO_SD * quantile(distances, weights * distances.sign(), 0.5)
    return centre, spread.masked_fill(spread == 0, otherwise)


def shares_of(weights: Tensor) -> Tensor:
    """Weights that sum to 1, for rows in memory."""
    return weights / positive(weights.sum(-1, keepdim=True))


def weighted_mean(values: Tensor, weights: Tensor, shards: Shards = LOCAL) -> Tensor:
    """The mean over rows, which keeps their dimension."""
    return (shards.sum(values * weights) / positive(shards.sum(weights)))[..., None]


def mean_and_variance(
    values: Tensor, weights: Tensor, shards: Shards = LOCAL
) -> tuple[Tensor, Tensor]:
    mass = positive(shards.sum(weights))
    mean = shards.sum(values * weights) / mass
    return mean, shards.sum((values - mean[..., None]).square() * weights) / mass


def without_dead_columns(variances: Tensor) -> Tensor:
    """``(..., d)`` column variances, with the few tiny ones among many alike raised.

    Embeddings have dimensions that hold only rounding error. Standardised like the others, they
    would get huge coefficients, and the least change of an input would decide the prediction.
    Columns on unrelated scales are left as they are.
    """
    if variances.shape[-1] < 64:
        return variances
    typical = quantile(variances, variances.sign(), 0.5)[..., None]
    tiny = (variances < typical / 100) & (variances > 0)
    few = tiny.sum(-1, keepdim=True) < variances.shape[-1] / 10
    alike = variances.amax(-1, keepdim=True) < 1e4 * typical
    return variances.maximum(typical / 10 * (tiny & few & alike))
