"""Counts, amounts and shares as real values, so that one judge serves them all.

A count or an amount is judged by its logarithm, and a share by its empirical logit. A zero has no
logarithm, and extra zeros are common, so zeros are never taken for wrong targets.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._input.options import POWERS

_GRID = 2.0**18  # steps in a unit of a log-count, so that a rate times its exposure ties as a count
_NEWTON_STEPS = 8


def _least_count(problem: Problem) -> Tensor:
    """The ``(B, 1, 1)`` least count above zero, or 1 if there is none."""
    counted = (problem.y > 0) & (problem.weights[:, None] > 0)
    inverse = problem.shards.max(torch.where(counted, 1 / positive(problem.y), 0))[..., None]
    return torch.where(inverse > 0, 1 / inverse, 1)


def _given_an_event(problem: Problem) -> Problem:
    """Amounts per unit of exposure, on the footing of those that are above zero.

    An amount is a sum over a Poisson number of events, at a ``rate`` that the share of zeros gives.
    With the chance ``P = 1 - exp(-rate exposure)`` of any event, an amount above zero has the mean
    ``mean / P``, and rests on ``rate exposure / P`` events.
    """
    assert problem.exposure is not None
    exposure, weights, total = problem.exposure, problem.weights, problem.shards.sum
    zeros = total(weights * (problem.y[:, 0] == 0))
    rate = torch.zeros_like(zeros)
    for _ in range(_NEWTON_STEPS):  # on the log of the expected number of zeros, which is convex
        none = weights * (-rate[:, None] * exposure).exp()
        excess = (total(none) / zeros).log()
        rate = rate + (excess * total(none) / total(none * exposure)).nan_to_num(0, 0, 0)
    chance = torch.where(rate[:, None] > 0, -(-rate[:, None] * exposure).expm1(), 1)
    return replace(problem, y=problem.y * chance[:, None], exposure=exposure / positive(chance))


def transformed(problem: Problem, loss: str) -> Problem:
    """The targets on the scale of the margins. A zero count stands at half the least other."""
    if loss in POWERS:
        problem = problem if problem.exposure is None else _given_an_event(problem)
        logs = problem.y.maximum(_least_count(problem) / 2).log()
        return replace(problem, y=(logs * _GRID).round() / _GRID)
    if loss == "logistic":
        assert problem.exposure is not None
        trials = problem.exposure[:, None]
        successes = problem.y * trials
        return replace(problem, y=((successes + 0.5) / (trials - successes + 0.5)).log())
    return problem


def resolution(problem: Problem, loss: str) -> Tensor:
    """The least width of the interval that each :func:`transformed` target stands for.

    For a share it has the binomial variance of the logit, ``1 / successes + 1 / failures``, which
    no noise can be under. Otherwise few trials would look like a few narrow modes.
    """
    if loss != "logistic":
        return problem.y.new_zeros(())
    assert problem.exposure is not None
    return (24 * (1 + problem.y[:, 0].cosh()) / (problem.exposure + 1)).sqrt()


def less_offset(problem: Problem) -> Problem:
    """A least-squares problem, from :func:`transformed` targets."""
    if problem.offset is None:
        return problem
    return replace(problem, y=problem.y - problem.offset[:, None], offset=None)


def lattice(problem: Problem, loss: str) -> Tensor | None:
    """How many times likelier than a smooth density says each ``(B, 1, n)`` count is, if it was
    multiplied by ten: 10 for a multiple of ten, and 0 for any other.

    People also heap their answers on round numbers, and that is no error. It shows in more counts
    that end in 5 than in 4 or 6, and the square of that excess is expected of those that end in 0.
    Amounts have any units, so their last digits say nothing.
    """
    if loss != "poisson":
        return torch.zeros_like(problem.y) if loss in POWERS else None
    digit = (problem.y + 0.5) % 10 - 0.5
    digits = digit.new_tensor([0, 4, 5, 6])[:, None]
    ends = ((digit - digits).abs() < 1e-3) & (problem.y > 0)
    tens, fours, fives, sixes = problem.shards.sum(ends * problem.weights[:, None]).unbind(1)
    heaping = ((2 * fives + 2) / (fours + sixes + 2)).clamp_min(1)
    minority = 2 * tens < problem.shards.sum(problem.weights * (problem.y[:, 0] > 0))
    return ends[:, :1] * (10 * minority / heaping.square())[:, None, None]
