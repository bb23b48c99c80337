"""The one test that tells corruption from the data's own shape.

Corruption does not depend on the features. So if a row's chance of being corrupt can be predicted
from them, the suspects are a subgroup, a floor, a cap or a bend.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.linalg import factorize
from ..._core.numeric import positive
from ..._core.rows import Rows

# With u functions, pure chance passes ``u + 3 sqrt(2 u)`` about 1 time in 100. A wrong model also
# leaves some dependence among truly corrupt rows, which grows with their number.
_STANDARD_ERRORS, _ALLOWED, _ALLOWED_PER_ROW = 3.0, 15.0, 0.03


def excess_dependence(design: Tensor, chances: Tensor, weights: Tensor, present: Tensor) -> Tensor:
    """By how much the score test's chi-squared exceeds what chance allows, or 0.

    It regresses each of the ``(B, J, n)`` ``chances`` on the ``(B, u, n)`` ``design``, among the
    rows of its ``(B, J, n)`` ``weights``. Those are some of the ``(B, n)`` rows ``present``.
    """
    total = positive(weights.sum(-1, keepdim=True))
    centred = chances - (weights * chances).sum(-1, keepdim=True) / total
    variance = (weights * centred.square()).sum(-1) / total[..., 0]
    rows = Rows(design.mT, design.dtype)
    scores = factorize(rows.gram(present), design.new_ones(())).whiten(
        rows.adjoint(weights * centred)
    )
    freedom = design.shape[1] - 1
    limit = freedom + _STANDARD_ERRORS * (2 * freedom) ** 0.5
    return (scores.square().sum(-1) / positive(variance) - limit).clamp_min(0)


def independence(excess: Tensor, count: Tensor) -> Tensor:
    """1 if ``count`` suspects show no more than an allowed ``excess``, and 0 from twice that."""
    return torch.clamp(2 - excess / (_ALLOWED + _ALLOWED_PER_ROW * count), 0, 1)
