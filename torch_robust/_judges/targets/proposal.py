"""The start for real values, counts and shares: a robust fit of a subsample, without its poison."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..._core.problem import Problem
from ..poison.clusters import Poison, find_poison, no_poison
from ..start import Columns, columns_of, robust_start, with_search_penalty
from .noise import Noise


class Proposal(NamedTuple):
    """What the judge starts from.

    Attributes:
        sample: rows in memory, with the judge's own penalty. Poison has weight 0.
        linear: the same, with the targets on the scale of the margins.
        columns: of the sample.
        poison: the clusters that were found, and the fit of ``linear``.
        poisoned: whether any problem has one.
        most: the largest corrupt share.
    """

    sample: Problem
    linear: Problem
    columns: Columns
    poison: Poison
    poisoned: bool
    most: float = 0.5


def subsample(noise: Noise, problem: Problem) -> Proposal:
    """A proposal that has no fit yet."""
    sample = problem.sample(max(3000, 10 * problem.p))
    columns = columns_of(sample)
    linear = with_search_penalty(noise.linearized(sample), columns)
    sample = replace(sample, l2=linear.l2)
    return Proposal(sample, linear, columns, no_poison(linear, linear.zeros()), poisoned=False)


def starting_at(proposal: Proposal, theta: Tensor) -> Proposal:
    """The proposal with another algorithm's fit."""
    return proposal._replace(poison=proposal.poison._replace(theta=theta))


def propose(noise: Noise, problem: Problem) -> Proposal:
    sample, linear, columns, *_ = subsample(noise, problem)
    poison = find_poison(linear, columns, robust_start(linear, columns))
    if poisoned := bool(poison.shift.any()):
        weights = sample.weights * ~poison.rows_of(linear)
        sample, linear = sample.with_weights(weights), linear.with_weights(weights)
    return Proposal(sample, linear, columns, poison, poisoned)
