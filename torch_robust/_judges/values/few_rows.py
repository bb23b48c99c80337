"""Outliers in a small table, whose rows are too few to learn the shape of the noise from.

The noise is then taken to be Gaussian, and the classical test of a mean shift applies. Leave out
the ``j`` rows that fit worst, and let ``R`` be the share of the residual sum of squares that is
left. For any fixed ``j`` of ``n`` clean rows, ``R`` follows ``Beta((n - p - j) / 2, j / 2)``. Its
lower tail times ``n choose j`` is Bonferroni's p-value. The rows go if the least of those is small,
and if the Gaussian then predicts the remaining rows clearly better than the mixture did.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.numeric import pick, positive
from ..._core.problem import Problem
from ..._core.select import kth
from ..._ops.least_squares import least_squares
from .tables import Table

_FEW_ROWS = 28  # up to a quarter of them may go
_LEVEL = 0.04  # of the p-value; the rows lose their weight gradually, from twice this
_CLEAR_GAIN = 3.0  # nats


class _SmallTable(NamedTuple):
    """A problem with one output, and for its ``(B, n)`` rows: their distances from a robust fit,
    the variances that rounding stands for, and their held-out log-densities under the mixture."""

    problem: Problem
    distance: Tensor
    rounding: Tensor
    log_density: Tensor

    def take(self, problems: Tensor) -> _SmallTable:
        return _SmallTable(self.problem.take(problems), *(part[problems] for part in self[1:]))


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    return a.lgamma() + b.lgamma() - (a + b).lgamma()


def _test(table: _SmallTable, chance: Tensor) -> Tensor:
    problem, n = table.problem, table.problem.total[:, None]
    j = torch.arange(_FEW_ROWS // 4 + 1, device=n.device).to(n)
    weights, distance = problem.weights[:, None], table.distance[:, None].expand(-1, len(j), -1)
    kept = weights * (distance <= kth(distance, weights, n - j)[..., None])
    many = replace(problem, l2=0 * problem.l2).repeat(len(j))
    residuals = least_squares(many, kept.flatten(0, 1)).residuals.view_as(kept)
    squares = (kept * residuals.square()).sum(-1).maximum((kept * table.rounding[:, None]).sum(-1))

    j = n - kept.sum(-1)
    a, b = (n - problem.p - j).clamp_min(1) / 2, j.clamp_min(1) / 2
    share = positive(squares / positive(squares[:, :1]))
    tail = a * share.log() + (b - 1).clamp_min(0) * (-share).log1p() - a.log() - _log_beta(a, b)
    subsets = -_log_beta(n - j + 1, j + 1) - (n + 1).log()
    eligible = (j > 0) & (4 * j <= n) & (share < 0.5)
    log_p, best = torch.where(eligible, tail + subsets, 0).min(1)

    variance, kept = pick(squares / (2 * a), best), pick(kept, best)
    gaussian = -kept.sum(-1) * ((2 * math.pi * variance).log() + 1) / 2
    better = gaussian - (kept * table.log_density).sum(-1) > _CLEAR_GAIN
    belief = (1 + (math.log(_LEVEL) - log_p) / math.log(2)).clamp(0, 1) * better
    return chance.maximum(belief.nan_to_num(0)[:, None] * (kept < problem.weights))


def with_few_rows(sample: Problem, table: Table, log_density: Tensor, chance: Tensor) -> Tensor:
    """The ``(B, n)`` chances of being corrupt, raised where a small table's test says so.

    ``log_density`` is that of the first hypothesis.
    """
    small = (table.rows.total <= _FEW_ROWS) & (table.rows.total >= 3 * sample.p)
    if not bool(small.any()):
        return chance
    readings, sd = table.rows.readings, table.frame.sd[:, None]
    rows = sample.with_weights(table.weights.to(sd))
    known = readings.residual.abs(), readings.rounding * sd.square(), log_density - sd.log()
    return loop.revise(small, _test, _SmallTable(rows, *known), chance)
