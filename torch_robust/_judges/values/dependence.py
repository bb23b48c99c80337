"""The one test that tells corruption from the data's own shape.

Corruption does not depend on the features. So if a row's chance of being corrupt can be predicted
from them, the suspects are a subgroup, a floor, a cap or a bend.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.numeric import ramp
from ..._ops.mixture import UNRELATED
from ..._ops.score_test import score_test
from .tables import Table

# With u functions, pure chance passes ``u + 3 sqrt(2 u)`` about 1 time in 150. A wrong model also
# leaves some dependence among truly corrupt rows, which grows with their number and their gain.
_STANDARD_ERRORS, _ALLOWED, _PER_ROW, _PER_NAT = 3.0, 10.0, 0.02, 0.15
_OF_A_CATEGORY = 0.48, 0.4  # share of its rows; a category that loses about half has two kinds


def excess_dependence(table: Table, responses: Tensor, weights: Tensor) -> Tensor:
    """By how much the score test's chi-squared exceeds what chance allows, or 0.

    It regresses each of the ``(B, J, n)`` ``responses`` on the functions of the log-scale, and on
    the products of the leading column with each column, under the ``(B, n)`` ``weights``.
    """
    design, bent = table.rows.scale_design, table.settings.bent
    freedom = design.shape[1] + bent - 1
    limit = freedom + _STANDARD_ERRORS * (2 * freedom) ** 0.5
    return (score_test(design, bent, responses, weights) - limit).clamp_min(0)


def dependence_of_suspects(table: Table, kind: Tensor, chance: Tensor) -> Tensor:
    """The ``(B,)`` excess dependence of a rival's ``(B, n)`` chances of being corrupt.

    If the rival calls the suspects' targets unrelated, their sizes must not depend on the features
    either. A wide base under a sharp peak of noise fails that, since it follows the fit.
    """
    size = table.distance.tanh() * (kind == UNRELATED)[:, None]
    responses = torch.stack([chance, chance * size], 1)
    return excess_dependence(table, responses, table.weights).amax(1)


def independence(excess: Tensor, count: Tensor, gain: Tensor | float = 0.0) -> Tensor:
    """1 if ``count`` suspects show no more than an allowed ``excess``, and 0 from twice that.
    ``gain`` is the nats that calling them corrupt has gained."""
    return ramp(excess / (_ALLOWED + _PER_ROW * count + _PER_NAT * gain).clamp_min(_ALLOWED), 2, 1)


def categories_remain(table: Table, chances: Tensor, weights: Tensor) -> Tensor:
    """For each of the ``(B, J, n)`` ``chances``, 1 if every category would keep most of its rows.

    A category is the rows that are off a leading column's median, as those of a dummy are. Five
    clean rows are added to it, since a few may all be wrong by chance.
    """
    members = table.rows.scale_design[:, -table.settings.bent :].sign().abs()
    lost, size = members @ (chances * weights[:, None]).mT, members @ weights[..., None]
    return ramp((lost / (size + 5)).amax(1), *_OF_A_CATEGORY)
