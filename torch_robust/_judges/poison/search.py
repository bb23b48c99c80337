"""The search for poison, for every loss.

Groups are found in the features alone. A judge of the loss holds them out, and says which of them
the other rows contradict. Those that go may have hidden others, so the search then begins again,
until it finds nothing. ``docs/poison.md`` gives the whole account.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.problem import Problem
from ..._ops.columns import Columns
from ..._ops.groups import SEEDS, Groups, find_groups

APART = 5.0  # isolation from which a cluster is judged; a lesser one is only held out
_MOST_ROUNDS = 20  # a guard only; a round that removes nothing is the last


class Poison(NamedTuple):
    """``(B, n)`` bool for the sample, and for all rows."""

    of_sample: Tensor
    of_whole: Tensor


class Search(NamedTuple):
    """The sample, all rows if they are more, and the sample's columns."""

    sample: Problem
    whole: Problem | None
    columns: Columns

    def take(self, problems: Tensor) -> Search:
        whole = None if self.whole is None else self.whole.take(problems)
        return Search(self.sample.take(problems), whole, loop.take(self.columns, problems))


class Round(NamedTuple):
    """A search in whose sample the poison so far has weight 0, and that sample's groups."""

    search: Search
    groups: Groups

    def take(self, problems: Tensor) -> Round:
        return Round(self.search.take(problems), loop.take(self.groups, problems))


def per_row(problem: Problem, function: Callable[[Tensor], Tensor]) -> Tensor:
    """``(B, n)`` integers, from a function of each block of the features, which may be streamed."""
    return problem.rows.per_row(lambda x: function(x)[:, None].to(x.dtype), 1)[:, 0].long()


def add_poison(
    search: Search, old: Poison, new: Tensor, rule: Callable[[Problem], Tensor]
) -> Poison:
    """Add the sample's ``new`` rows, and those that ``rule`` picks among all rows."""
    if search.whole is None:
        return Poison(old.of_sample | new, old.of_whole)
    of_whole = rule(search.whole) & (search.whole.weights > 0)
    return Poison(old.of_sample | new, old.of_whole | of_whole)


def find_poison(
    problem: Problem,
    sample: Problem,
    columns: Columns,
    emphasis: Callable[[Problem, Columns], Tensor],
    judge: Callable[[Round, Poison], Poison],
    seeds: int = SEEDS,
) -> Poison:
    """Search ``problem`` through a ``sample`` of it, which is in memory.

    ``emphasis`` and ``seeds`` are for :func:`find_groups`. A ``judge`` with nothing to try returns
    the very object that it was given.
    """

    def step(search: Search, old: Poison, _: int) -> tuple[Poison, loop.Progress]:
        given, columns = search.sample.weights, search.columns
        sample = search.sample.with_weights(given * (columns.near & ~old.of_sample))
        x = sample.rows.operand()[..., : sample.d]
        groups = find_groups(
            x, sample.weights, emphasis(sample, columns), columns.spread[..., 0], seeds
        )
        new = judge(Round(search._replace(sample=sample), groups), old)
        if new is old:
            return old, loop.Progress(torch.ones_like(groups.edge, dtype=torch.bool))
        minority = 2 * (given * new.of_sample).sum(-1) < search.sample.total
        found = minority & (new.of_sample != old.of_sample).any(-1)
        return loop.merge(found, new, old), loop.Progress(~found)

    whole = None if sample.n == problem.n else problem
    none = Poison(sample.weights < 0, problem.weights < 0)
    poison = loop.iterate(step, Search(sample, whole, columns), none, _MOST_ROUNDS)[0]
    if whole is None:
        return Poison(poison.of_sample, problem.local(poison.of_sample))
    return poison
