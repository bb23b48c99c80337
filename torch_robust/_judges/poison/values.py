"""Poison among values, counts and shares: groups that the other rows contradict grossly.

The judge of targets cannot find these. Its model of the clean rows bends, and would bend to a
group. So groups are held out, and compared with what the other rows predict for them.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core import loop
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._ops.columns import Columns
from ..._ops.least_squares import least_squares
from .reference import SIGNIFICANT, USUAL, beyond_a_bend, model_error, reference_fit, sum_of_squares
from .search import APART, Poison, Round, Search, add_poison, find_poison, per_row

_EVIDENCE = 8.0  # a cluster must miss by 1 + this / isolation standard deviations
_CHANCE = 2.0  # times the squared difference that two fits of one model have by chance


def _irreplaceable(search: Search, removed: Tensor) -> Tensor:
    """The ``(B, n)`` rows that are off the median of a column, or of a target, which would be
    constant without the ``removed`` rows."""
    sample = search.sample
    x = sample.rows.operand()[..., : sample.d].mT
    varies = torch.cat([x != search.columns.centre, sample.y != sample.y_location[0]], 1).to(x)
    lost = varies @ (sample.weights * ~removed)[..., None] == 0
    return (lost.mT.to(x) @ varies)[:, 0] * sample.weights > 0


def _judge_clusters(current: Round, old: Poison) -> Poison:
    """Hold out all clusters at once. One of ``m`` rows is contradicted if more than
    ``(m + sqrt(m)) / 2`` of them have, with the same sign and in one of the ``k`` outputs,

        (residual beyond a bend)^2 > (1 + EVIDENCE / isolation)^2 (variance + model error)
                                     + chance * variance * min(leverage, 1),

    where ``chance = SIGNIFICANT^2 + 2 log k``. The last term is the prediction's own error, which
    a cluster's rows share. A larger leverage, as from breaking a collinearity, is left to a second
    test: putting the contradicted rows back must raise the other rows' sum of squares by
    ``chance * variance``. A cluster that the fit can follow freely fails it.

    The rows that go are those whose residuals are nearer to their cluster's gross ones than to 0.
    """
    (search, groups), sample = current, current.search.sample
    isolation = torch.nn.functional.pad(groups.isolation, (0, 1))  # the last slot is for the rest
    slot = groups.cluster_of(sample.rows.operand())
    held = sample.weights * (slot < groups.isolation.shape[1])

    def by_cluster(values: Tensor) -> Tensor:
        """The ``(B, k, G + 1)`` weighted sums of ``(B, k, n)`` values."""
        values = torch.where(held[:, None] > 0, values * held[:, None], 0)
        empty = values.new_zeros(*values.shape[:2], isolation.shape[1])
        return empty.scatter_add(-1, slot[:, None].expand_as(values), values)

    fit = reference_fit(sample, sample.weights - held)
    needed = (1 + _EVIDENCE / positive(isolation)).gather(-1, slot)[:, None]
    gross_error = needed.square() * (fit.variance + model_error(sample, fit))
    chance = SIGNIFICANT**2 + 2 * math.log(sample.y.shape[1])
    limit = (gross_error + chance * fit.variance * fit.leverages.clamp_max(1)).sqrt()
    misfit = beyond_a_bend(sample, fit, fit.residuals) / limit
    size, gross = by_cluster(torch.ones_like(needed)), misfit.abs() > 1
    votes = by_cluster(torch.cat([misfit > 1, misfit < -1], 1))
    contradicted = (2 * votes > size + size.sqrt()).any(1) & (isolation > APART)
    typical = by_cluster(fit.residuals * gross) / positive(by_cluster(gross))

    def shares_the_misfit(residuals: Tensor, slot: Tensor) -> Tensor:
        theirs = typical.gather(-1, slot[:, None].expand_as(residuals))
        return (theirs * (2 * residuals - theirs) / sample.y_location[1].square()).sum(1) > 0

    removed = contradicted.gather(-1, slot) & shares_the_misfit(fit.residuals, slot) & (held > 0)
    contradicted &= by_cluster(_irreplaceable(search, removed)[:, None])[:, 0] == 0
    joint = least_squares(sample, fit.kept + held * removed, 1, fit.theta).residuals
    before, after = (sum_of_squares(r, fit.kept) for r in (fit.residuals, joint))
    contradicted &= (after - before > chance * fit.variance).any(1)

    def rule(problem: Problem) -> Tensor:
        slot = per_row(problem, groups.cluster_of)
        return contradicted.gather(-1, slot) & shares_the_misfit(problem.residuals(fit.theta), slot)

    return add_poison(search, old, removed & contradicted.gather(-1, slot), rule)


def _judge_outskirts(current: Round, old: Poison) -> Poison:
    """The outskirts get a fit of their own. They all go if, on average over their rows,

        (difference of the two predictions beyond a bend)^2
            > variance (1 + CHANCE (sum of the two leverages)) + model error.

    The variance is the larger of the two fits', so more noise alone is no contradiction.
    """
    (search, groups), sample = current, current.search.sample
    outer = groups.is_outer(sample.rows.operand()) & (sample.weights > 0)
    rest, own = (reference_fit(sample, sample.weights * side) for side in (~outer, outer))
    difference = beyond_a_bend(sample, rest, sample.margins(own.theta - rest.theta))
    chance = 1 + _CHANCE * (rest.leverages + own.leverages)
    error = (rest.variance.maximum(own.variance) * chance + model_error(sample, rest)).sqrt()
    contradicted = (sum_of_squares(difference, own.kept) > sum_of_squares(error, own.kept)).any(1)
    contradicted &= ~_irreplaceable(search, outer).any(-1, keepdim=True)

    def rule(problem: Problem) -> Tensor:
        return contradicted & (per_row(problem, groups.is_outer) > 0)

    return add_poison(search, old, contradicted & outer, rule)


def _emphasis(sample: Problem, _: Columns) -> Tensor:
    """The filter sees both the features and the gradients of a model that predicts the median."""
    centre, spread = sample.y_location
    return 1 + ((sample.y - centre) / spread).square().mean(1).clamp_max(USUAL**2)


def _judge(current: Round, old: Poison) -> Poison:
    new = loop.revise(current.groups.isolation.amax(-1) > APART, _judge_clusters, current, old)
    return loop.revise(current.groups.edge.isfinite(), _judge_outskirts, current, new)


def poisoned_values(problem: Problem, sample: Problem, columns: Columns) -> Poison:
    """Search ``problem`` through a least-squares ``sample`` of it, which is in memory."""
    return find_poison(problem, sample, columns, _emphasis, _judge)
