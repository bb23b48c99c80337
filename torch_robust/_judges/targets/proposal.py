"""The start for real values, counts and shares: a robust fit of a subsample, without its poison."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..._core.problem import Problem
from ..._ops.columns import Columns, columns_of
from ..poison.values import poisoned_values
from ..start import robust_start, search_penalty
from .noise import Noise


class Proposal(NamedTuple):
    """What the judge starts from.

    Attributes:
        sample: rows in memory, with the judge's own penalty. Poison has weight 0.
        linear: the same, with the targets on the scale of the margins.
        columns: of the sample.
        theta: a robust fit of ``linear``.
        poison: ``(B, n)`` bool, for all rows.
        most: the largest corrupt share.
    """

    sample: Problem
    linear: Problem
    columns: Columns
    theta: Tensor
    poison: Tensor
    most: float = 0.5


def subsample(noise: Noise, problem: Problem) -> Proposal:
    """A proposal that has no fit yet."""
    sample = problem.sample(max(3000, 10 * problem.p))
    columns = columns_of(sample)
    sample = replace(sample, l2=search_penalty(noise.linearized(sample), columns))
    linear = noise.linearized(sample)
    return Proposal(sample, linear, columns, linear.zeros(), problem.weights < 0)


def propose(noise: Noise, problem: Problem) -> Proposal:
    sample, linear, columns, *_ = subsample(noise, problem)
    poison = poisoned_values(noise.linearized(problem), linear, columns)
    if bool(poison.of_sample.any()):
        sample = sample.with_weights(sample.weights * ~poison.of_sample)
        linear = noise.linearized(sample)
    return Proposal(sample, linear, columns, robust_start(linear, columns), poison.of_whole)
