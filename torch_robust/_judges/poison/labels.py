"""Poison among class labels: clusters and outskirts, and for two classes a half-space."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import shares_of
from ..._core.problem import Problem
from ..._ops.columns import Columns
from ..._ops.groups import SEEDS, Groups
from ..._solvers.folds import cells_of
from ..labels.noise import labels_of, one_hot
from ..labels.sketch import COMPONENTS, standardized
from .contradiction import Candidates, remove_contradicted, stiff_fit
from .half_space import remove_half_space
from .search import APART, Poison, Round, find_poison

_EMPHASIS = 9.0  # of a row that a stiff model contradicts, as of a wild value
_HABIT = 20  # distinct rows with as many copies, from which those are the data's habit


class _Places(NamedTuple):
    """Slot 1 is the outskirts, and the clusters follow."""

    groups: Groups

    @property
    def isolation(self) -> Tensor:
        outskirts = self.groups.edge.isfinite().to(self.groups.edge.dtype)[:, None] * APART
        return torch.cat([outskirts * 0, outskirts, self.groups.isolation], 1)

    @property
    def spill(self) -> float:
        return 0.0

    def slot_of(self, x: Tensor) -> Tensor:
        cluster = self.groups.cluster_of(x)
        outside = cluster == self.groups.isolation.shape[1]
        return torch.where(outside, self.groups.is_outer(x).long(), cluster + 2)


def _without_habitual_copies(sample: Problem) -> Problem:
    """Weights, or upsampling, repeat many rows alike. Such copies are no cluster."""
    masses = torch.zeros_like(sample.weights)
    cell = cells_of(sample).index
    masses = masses.scatter_add(-1, cell, sample.weights)
    habit = masses.topk(min(_HABIT, sample.n)).values[:, -1:]
    return sample.with_weights(sample.weights / masses.gather(-1, cell).minimum(habit).clamp_min(1))


def poisoned_labels(problem: Problem, sample: Problem, columns: Columns, k: int) -> Poison:
    """Search ``problem``, with ``k`` classes, through an in-memory ``sample`` of it."""

    def judge_groups(current: Round, old: Poison) -> Poison:
        theta = stiff_fit(current.search.sample, k, current.search.sample.weights)
        return remove_contradicted(Candidates(current.search, _Places(current.groups), theta), old)

    def judge(current: Round, old: Poison) -> Poison:
        apart = _Places(current.groups).isolation.amax(-1) >= APART
        new = loop.revise(apart, judge_groups, current, old)
        if k > 2:
            return new
        return remove_half_space(current, new, (new.of_sample == old.of_sample).all(-1))

    def emphasis(sample: Problem, columns: Columns) -> Tensor:
        """The nearest class mean is too stiff a model to have followed a group."""
        z, labels = standardized(sample, columns), labels_of(sample, k)
        members = one_hot(labels, sample.weights.float(), k)
        means = shares_of(members) @ z
        scores = means @ z.mT - means.square().sum(-1, keepdim=True) / 2
        guess = scores.masked_fill(members.sum(-1, keepdim=True) == 0, -torch.inf).max(1).indices
        return 1 + _EMPHASIS * (guess != labels).to(sample.weights)

    # More columns have room for more natural clusters, which take seeds too.
    seeds = min(max(sample.d, SEEDS), COMPONENTS)
    return find_poison(problem, _without_habitual_copies(sample), columns, emphasis, judge, seeds)
