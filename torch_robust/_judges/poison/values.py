"""Poison among values, counts and shares: groups that the other rows contradict grossly.

The judge of targets cannot find these. Its model of the clean rows bends, and would bend to a
group. So groups are found in the features alone, held out, and compared with what the other rows
predict for them. Those that go may have hidden others, so the search then begins again, until it
finds nothing. ``docs/poison.md`` gives the whole account.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._ops.columns import Columns
from ..._ops.groups import Groups, find_groups
from ..._ops.least_squares import least_squares
from .reference import SIGNIFICANT, USUAL, beyond_a_bend, model_error, reference_fit, sum_of_squares

_APART = 5.0  # isolation from which a cluster is judged; a lesser one is only held out
_EVIDENCE = 8.0  # a cluster must miss by 1 + this / isolation standard deviations
_CHANCE = 2.0  # times the squared difference that two fits of one model have by chance
_MOST_ROUNDS = 20  # a guard only; a round that removes nothing is the last


class Poison(NamedTuple):
    """``(B, n)`` bool for the sample, and for all rows."""

    of_sample: Tensor
    of_whole: Tensor


class _Search(NamedTuple):
    """The sample, all rows if they are more, and the sample's columns."""

    sample: Problem
    whole: Problem | None
    columns: Columns

    def take(self, problems: Tensor) -> _Search:
        whole = None if self.whole is None else self.whole.take(problems)
        return _Search(self.sample.take(problems), whole, loop.take(self.columns, problems))


class _Round(NamedTuple):
    """A search in whose sample the poison so far has weight 0, and that sample's groups."""

    search: _Search
    groups: Groups

    def take(self, problems: Tensor) -> _Round:
        return _Round(self.search.take(problems), loop.take(self.groups, problems))


def _per_row(problem: Problem, function: Callable[[Tensor], Tensor]) -> Tensor:
    """``(B, n)`` integers, from a function of each block of the features, which may be streamed."""
    return problem.rows.per_row(lambda x: function(x)[:, None].to(x.dtype), 1)[:, 0].long()


def _irreplaceable(search: _Search, removed: Tensor) -> Tensor:
    """The ``(B, n)`` rows that are off the median of a column, or of a target, which would be
    constant without the ``removed`` rows."""
    sample = search.sample
    x = sample.rows.operand()[..., : sample.d].mT
    varies = torch.cat([x != search.columns.centre, sample.y != sample.y_location[0]], 1).to(x)
    lost = varies @ (sample.weights * ~removed)[..., None] == 0
    return (lost.mT.to(x) @ varies)[:, 0] * sample.weights > 0


def _add(search: _Search, old: Poison, new: Tensor, rule: Callable[[Problem], Tensor]) -> Poison:
    """Add the sample's ``new`` rows, and those that ``rule`` picks among all rows."""
    if search.whole is None:
        return Poison(old.of_sample | new, old.of_whole)
    of_whole = rule(search.whole) & (search.whole.weights > 0)
    return Poison(old.of_sample | new, old.of_whole | of_whole)


def _judge_clusters(current: _Round, old: Poison) -> Poison:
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
    contradicted = (2 * votes > size + size.sqrt()).any(1) & (isolation > _APART)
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
        slot = _per_row(problem, groups.cluster_of)
        return contradicted.gather(-1, slot) & shares_the_misfit(problem.residuals(fit.theta), slot)

    return _add(search, old, removed & contradicted.gather(-1, slot), rule)


def _judge_outskirts(current: _Round, old: Poison) -> Poison:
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
        return contradicted & (_per_row(problem, groups.is_outer) > 0)

    return _add(search, old, contradicted & outer, rule)


def _round(search: _Search, old: Poison, _: int) -> tuple[Poison, loop.Progress]:
    given, columns = search.sample.weights, search.columns
    sample = search.sample.with_weights(given * (columns.near & ~old.of_sample))
    centre, spread = sample.y_location
    # The filter sees both the features and the gradients of a model that predicts the median.
    emphasis = 1 + ((sample.y - centre) / spread).square().mean(1).clamp_max(USUAL**2)
    x = sample.rows.operand()[..., : sample.d]
    groups = find_groups(x, sample.weights, emphasis, columns.spread[..., 0])

    current = _Round(search._replace(sample=sample), groups)
    new = loop.revise(groups.isolation.amax(-1) > _APART, _judge_clusters, current, old)
    new = loop.revise(groups.edge.isfinite(), _judge_outskirts, current, new)
    if new is old:  # most problems have no group to judge
        return old, loop.Progress(torch.ones_like(groups.edge, dtype=torch.bool))
    minority = 2 * (given * new.of_sample).sum(-1) < search.sample.total
    found = minority & (new.of_sample != old.of_sample).any(-1)
    return loop.merge(found, new, old), loop.Progress(~found)


def poisoned_values(problem: Problem, sample: Problem, columns: Columns) -> Poison:
    """Search ``problem`` through a least-squares ``sample`` of it, which is in memory."""
    whole = None if sample.n == problem.n else problem
    none = Poison(sample.weights < 0, problem.weights < 0)
    poison = loop.iterate(_round, _Search(sample, whole, columns), none, _MOST_ROUNDS)[0]
    if whole is None:
        return Poison(poison.of_sample, problem.local(poison.of_sample))
    return poison
