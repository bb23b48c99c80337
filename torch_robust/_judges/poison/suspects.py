"""FastCovFilter on the features and on the gradients, to say where poison may be.

Rows can only move a fit far by adding variance along some direction, to the gradients if they are
not yet fitted, or to the features if they are. The filter removes the rows that do. On real data
those include every natural tail, so they are only suspects.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.moments import shares_of
from ..._core.numeric import pick, positive, signs, unit
from ..._core.rows import Rows
from ..._core.select import quantile
from ..._core.vectors import Vectors
from ...functional._cov_filter import QuotaFilter

_OF_GRADIENTS, _OF_FEATURES = 0.3, 0.15  # shares of the rows that the two filters remove
_FOREMOST, _EMPHASIS = 0.04, 8.0  # the share that goes first, and how many times it counts
_DIRECTIONS = 4  # few power steps keep them apart, so one round of a filter sees several groups
_MOST_OUTPUTS = 6  # with more, as many random mixtures stand in for them


class Suspects(NamedTuple):
    """The ``(B, n)`` weight that the filters removed, and the ``(B, 2, d)`` top directions of the
    gradients and of the features."""

    weights: Tensor
    directions: Tensor


def _descend(rows: Rows, residuals: Tensor, kept: Tensor) -> Tensor:
    """The residuals after one exact step down the ``kept`` rows' squared loss."""
    shares = shares_of(kept)[..., None]
    residuals = residuals - residuals @ shares
    move = rows.forward(unit(rows.adjoint(residuals * shares.mT)))
    move = move.sub_(move @ shares)
    step = (residuals * move) @ shares / positive(move.square() @ shares)
    return residuals.addcmul_(step, move, value=-1)


def filter_rows(
    rows: Rows, squares: Tensor, targets: Tensor, weights: Tensor, seed: int
) -> Suspects:
    """For centred ``rows`` with squared lengths ``squares``, and any ``(B, k, n)`` targets.

    The longest rows are suspects outright. They are then shortened, so that the top directions
    are those that many rows share.
    """
    by_features, by_gradients, foremost = (
        QuotaFilter(share, seed, 1, _DIRECTIONS)
        for share in (_OF_FEATURES, _OF_GRADIENTS, _FOREMOST)
    )
    power = max(math.ceil(math.log(rows.p) / 2), 2)
    longest = quantile(squares, weights, 1 - _OF_FEATURES)[:, None]
    shortening = (longest / positive(squares)).clamp_max_(1).sqrt_()[:, None]
    central = by_features(Vectors(rows, shortening), weights, power)
    residuals = targets
    if targets.shape[1] > _MOST_OUTPUTS:
        residuals = signs((_MOST_OUTPUTS, targets.shape[1]), seed, targets) @ targets
    # After a single step the model is still too stiff to have reached a far group.
    gradients = Vectors(rows, _descend(rows, residuals, central) * shortening)
    kept = by_gradients(gradients, weights, power)
    foremost.directions = by_gradients.directions
    removed = weights - kept.minimum(central) * (squares <= longest)
    removed += _EMPHASIS * (weights - foremost(gradients, weights, power))

    assert foremost.directions is not None and by_features.directions is not None
    outputs = foremost.directions[0, :, 0].unflatten(-1, (-1, rows.p))
    tops = [pick(outputs, outputs.square().sum(-1).argmax(-1)), by_features.directions[0, :, 0]]
    return Suspects(removed, unit(torch.stack(tops, 1)))
