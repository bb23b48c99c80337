"""The search for poison: groups that stand apart in the features, and that the rest contradict.

FastCovFilter names suspects, and groups are grown from those. A judge of the loss holds the groups
out, and says which of them the other rows contradict. Those go, and the search begins again, since
one group can hide another.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.problem import Problem
from ..._core.rows import Rows
from ..._core.sparse import standardized
from ..._ops.columns import Columns
from ..._solvers.folds import cells_of
from .groups import LEAST_SHARE, MINORITY, Cloud, Groups, Regions, distinct, grow
from .suspects import Suspects, filter_rows

_ISOLATED, _PER_SHARE = 3.0, 6.0  # least isolation, and more for a larger share of the rows
STARK = 10.0  # isolation that natural groups hardly reach, unless they are copies
_COST = 0.7  # over the squared isolation: 8% of the other rows' loss at 3, and 0.7% at 10
_WORTHWHILE = 0.01  # cost of all groups together
_TIGHT = 0.8  # under a fifth of all rows' variance
_LARGE = 0.1  # share of the rows
_AT_A_TIME = 4
_HABIT = 20  # distinct rows with as many copies, from which those are the data's habit


class Scene(NamedTuple):
    """The rows of a search.

    Attributes:
        sample: in memory, with weight 0 for the poison so far.
        columns: of the sample.
        rows: its features less ``centre``, over ``scale``.
        squares: ``(B, n)`` squared lengths of those.
        centre: ``(B, 1, d)``.
        scale: ``(B, 1, d)``.
        targets: ``(B, k, n)`` for least squares.
        copies: ``(B, n)`` weight that counts as one observation.
        whole: all rows, if the sample has fewer.
    """

    sample: Problem
    columns: Columns
    rows: Rows
    squares: Tensor
    centre: Tensor
    scale: Tensor
    targets: Tensor
    copies: Tensor
    whole: Problem | None

    def take(self, problems: Tensor) -> Scene:
        whole = None if self.whole is None else self.whole.take(problems)
        squares, centre, scale, targets, copies = (part[problems] for part in self[3:8])
        sample, columns = self.sample.take(problems), loop.take(self.columns, problems)
        rows = self.rows.take(problems)
        return Scene(sample, columns, rows, squares, centre, scale, targets, copies, whole)

    def inside(self, regions: Regions, problem: Problem) -> Tensor:
        """``(B, S, n)`` bool, for rows beyond the sample."""
        slopes = regions.centre / self.scale
        products = problem.rows.forward(torch.nn.functional.pad(slopes, (0, int(problem.bias))))
        squares = problem.rows.scaled_squares(1 / self.scale, self.centre)
        depth = regions.depth(products.sub_(slopes @ self.centre.mT), squares)
        return depth <= regions.edge[..., None]


class Poison(NamedTuple):
    """``(B, n)`` bool for the sample, and for all rows."""

    of_sample: Tensor
    of_whole: Tensor


class Candidates(NamedTuple):
    """Groups, the ``(B, S)`` ones that are to be judged, the suspects, and the poison so far."""

    groups: Groups
    held: Tensor
    suspects: Suspects
    poison: Poison


Judge = Callable[[Scene, Candidates], Candidates]
# From a problem, whether its rows are inside some regions, and those regions' ``(B, s)`` slots.
Rule = Callable[[Problem, Tensor, Tensor], Tensor]


def is_costly(scene: Scene, groups: Groups, contradicted: Tensor, cost: Tensor) -> Tensor:
    """Which ``contradicted`` groups are worth removing, if each raises the other rows' loss by the
    share ``cost``.

    Natural groups are seldom isolated, so the less a group is, the more harm it has to do. A large
    one has to do more still, as two populations never quite share a model. Stark and tight groups
    answer for each other, or poison could be split into harmless pieces.
    """
    share, stark = groups.members.sum(-1) / scene.sample.total[:, None], groups.isolation > STARK
    stark &= contradicted & (groups.regions.tightness > _TIGHT)
    together = torch.where(stark, cost, 0).sum(-1, keepdim=True)
    harm = torch.where(stark, cost.maximum(together), cost)
    needed = (_COST + (share / _LARGE).square()) / groups.isolation.clamp_max(2 * STARK).square()
    costly = contradicted & (harm > needed)
    return costly & (torch.where(costly, cost, 0).sum(-1, keepdim=True) > _WORTHWHILE)


def with_poison(scene: Scene, found: Candidates, costly: Tensor, rule: Rule) -> Candidates:
    """Add the rows of the ``costly`` groups that ``rule`` picks.

    Beyond the sample the groups go a few at a time, as each takes several numbers a row.
    """
    slots, old = torch.arange(costly.shape[1], device=costly.device), found.poison
    new = rule(scene.sample, found.groups.members > 0, slots.expand_as(costly))
    if scene.whole is None:
        return found._replace(poison=Poison(old.of_sample | new, old.of_whole | new))
    of_whole, order = old.of_whole, (~costly).to(torch.uint8).argsort(stable=True)
    problems = torch.arange(len(costly), device=costly.device)[:, None]
    for start in range(0, int(costly.sum(-1).amax()), _AT_A_TIME):
        some = order[:, start : start + _AT_A_TIME]
        regions = Regions(*(part[problems, some] for part in found.groups.regions))
        of_whole = of_whole | rule(scene.whole, scene.inside(regions, scene.whole), some)
    return found._replace(poison=Poison(old.of_sample | new, of_whole))


def _copies(sample: Problem) -> Tensor:
    """Weights, or upsampling, repeat many rows alike. Such copies are no cluster."""
    cell = cells_of(sample).index
    masses = torch.zeros_like(sample.weights).scatter_add_(-1, cell, sample.weights)
    habit = masses.topk(min(_HABIT, sample.n)).values[:, -1:]
    return masses.gather(-1, cell).minimum(habit).clamp_min(1)


def _scene(problem: Problem, sample: Problem, columns: Columns, targets: Tensor) -> Scene:
    """A column's scale is its standard deviation, but at least its usual step if it is sparse."""
    d, weights = sample.d, sample.weights * columns.near
    mean, square = (moment[:, None, :d] for moment in sample.rows.moments(weights))
    scale = (square - mean.square()).clamp_min(0).sqrt().maximum(columns.spread.mT)
    rows = standardized(sample.rows, mean, scale, columns.near)
    sample, whole = sample.with_weights(weights), None if sample.n == problem.n else problem
    return Scene(
        sample, columns, rows, rows.squares(), mean, scale, targets, _copies(sample), whole
    )


def _round(
    judge: Judge, fringe: float, scene: Scene, old: Poison, _: int
) -> tuple[Poison, loop.Progress]:
    given, rows, seed = scene.sample.weights, scene.rows, scene.sample.seed
    weights = given * ~old.of_sample
    suspects = filter_rows(rows, scene.squares, scene.targets, weights, seed)
    cloud = Cloud(rows, scene.squares, weights, weights / scene.copies, scene.columns.discrete)
    groups = grow(cloud, suspects, seed, fringe)
    room = MINORITY * given.sum(-1) - (given - weights).sum(-1)
    shares = groups.members.sum(-1) / given.sum(-1, keepdim=True)
    isolated = groups.isolation > _ISOLATED + _PER_SHARE * shares
    found = Candidates(groups, distinct(groups, isolated, room), suspects, old)
    new = judge(scene._replace(sample=scene.sample.with_weights(weights)), found).poison
    removed = (new.of_sample * weights).sum(-1)
    return loop.merge(removed < room, new, old), loop.Progress((removed == 0) | (removed >= room))


def find_poison(
    problem: Problem,
    sample: Problem,
    columns: Columns,
    targets: Tensor,
    judge: Judge,
    fringe: float,
) -> Poison:
    """Search an in-memory ``sample`` of ``problem``, whose ``targets`` are bounded numbers."""
    scene = _scene(problem, sample, columns, targets)
    none = Poison(sample.weights < 0, (scene.whole or sample).weights < 0)
    step = partial(_round, judge, fringe)
    poison = loop.iterate(step, scene, none, int(MINORITY / LEAST_SHARE))[0]
    return poison if scene.whole else poison._replace(of_whole=problem.local(poison.of_sample))
