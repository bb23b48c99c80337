"""Wild targets, from a network's residuals alone."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.moments import median_and_spread
from ..._core.numeric import positive
from ..._core.select import quantile
from .. import scale

# A network's errors on clean rows have heavier tails than noise, so the cut-off is wider than
# for a linear fit.
CUTOFF = 6.0


def judge_residuals(residuals: Tensor, weights: Tensor, cutoff: float = CUTOFF) -> Tensor:
    """The log of each row's distance over the cut-off, from ``(n, k)`` residuals alone."""
    values, weights = residuals.T.contiguous()[None], weights[None]
    # Until the wild targets are gone they shift every prediction, so centre on the median.
    centre, spread = median_and_spread(values, weights[:, None])
    squares, one = (values - centre[..., None]).square(), torch.ones_like(weights[:, 0])
    floor = positive(1e-10 * quantile(squares, weights[:, None] * squares.sign(), 0.5))
    variance = scale.windowed_variance(
        squares, weights, spread.square().maximum(floor), 9 * one, one, floor
    )
    ratio = scale.mean_square(squares, variance)[0] / cutoff**2
    return positive(ratio).log() / 2
