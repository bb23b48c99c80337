"""The start for real values, counts and shares: a robust fit of a sample, without its poison."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numeric import positive, uniform, widest
from ..._core.problem import Problem
from ..._input.options import AMOUNTS, POWERS
from ..._ops.columns import Columns, columns_of
from ..._ops.ties import Limits, Ties, ties_of
from ..poison.values import poisoned_values
from ..start import robust_start, search_penalty
from .families import less_offset, transformed

_SAMPLE, _ROWS_PER_PARAMETER = 3000, 10  # the larger size is drawn, from over twice as many rows
_USUAL_WEIGHT = 3.0  # mean weight up to which weights count as independent rows
_ATOMS = Limits(most=4, least_rows=4, least_share=0.02, excess=8)


class Proposal(NamedTuple):
    """What the judge starts from.

    Attributes:
        whole: all rows, with transformed targets. Poison and zero counts have weight 0.
        sample: the same for rows in memory, with the judge's own penalty.
        present: ``(B, m)`` weights of the sample, with those of the zero counts.
        columns: of the sample.
        ties: of the sample, whose first dimension runs over problems and then over outputs.
        theta: a robust fit of the sample.
        poison: ``(B, n)`` bool, for all rows.
        loss: that the targets belong to.
        most: the largest corrupt share.
    """

    whole: Problem
    sample: Problem
    present: Tensor
    columns: Columns
    ties: Ties
    theta: Tensor
    poison: Tensor
    loss: str
    most: float = 0.5


def scaled(problem: Problem) -> Problem:
    """Weights count rows, but large ones, as of a survey, are no evidence. So from a mean of 3
    they are scaled down, until from a mean of 9 the average row counts once."""
    if problem.unweighted:
        return problem
    mean = problem.total / positive(problem.shards.sum(problem.weights.sign()))
    factor = (mean / _USUAL_WEIGHT).square().minimum(mean).clamp_min(1)
    return problem.with_weights(problem.weights / factor[:, None])


def drawn_from(problem: Problem, loss: str) -> Problem:
    """The rows that a sample stands for. Amounts such as claims are nearly all zero, and a sample
    with the zeros would hold too few of the others."""
    if loss in AMOUNTS:
        problem = problem.with_weights(problem.weights * (problem.y[:, 0] > 0))
    return scaled(problem)


def sample_of(problem: Problem, p: int) -> Problem:
    """The same rows of any problem with the same weights, for a fit of ``p`` parameters.

    One row is drawn from each of many runs of whole rows. So sorted rows are covered evenly, and
    none is drawn twice, which would look like a tie. A run without rows gives one of weight 0.
    """
    size = max(_SAMPLE, _ROWS_PER_PARAMETER * p)
    if problem.n <= 2 * size:
        return problem.sample(problem.n)
    total = problem.total.to(widest(problem.y.device))[:, None]
    ends = (torch.arange(size + 1, device=total.device) * total / size).floor()
    rows = ends[:, :-1] + (ends.diff() * uniform((size,), problem.seed, total)).floor()
    sample = problem.at_levels(((rows + 0.5) / positive(total)).clamp_max(1))
    return sample.with_weights(sample.weights * (ends.diff() > 0))


def _penalised(sample: Problem, columns: Columns) -> Problem:
    linear = less_offset(sample)
    return replace(linear, l2=search_penalty(linear, columns))


def propose(problem: Problem, loss: str, theta: Tensor | None = None) -> Proposal:
    """With a named method's ``theta``, neither poison nor a start is sought."""
    given, problem = problem, drawn_from(problem, loss)
    whole = replace(
        transformed(given, loss), weights=problem.weights, unweighted=problem.unweighted
    )
    sample = sample_of(whole, problem.p)
    columns = columns_of(sample)
    poison, present = problem.weights < 0, sample.weights
    if theta is None:
        found = poisoned_values(less_offset(whole), _penalised(sample, columns), columns)
        poison, present = found.of_whole, present * ~found.of_sample
    weights, of_whole = present, problem.weights * ~poison
    if loss in POWERS:
        weights = weights * (sample_of(problem.bare(), problem.p).y[:, 0] > 0)
        of_whole = of_whole * (problem.y[:, 0] > 0)
    whole, sample = whole.with_weights(of_whole), sample.with_weights(weights)

    by_output = weights[:, None].expand_as(sample.y).flatten(0, 1)
    ties = ties_of(sample.y.flatten(0, 1), by_output, _ATOMS)
    # Trimming would take an atom for the model, with a few rows that lie near it.
    others = _penalised(sample.with_weights(ties.others.view_as(sample.y).amax(1)), columns)
    theta = robust_start(others, columns) if theta is None else theta
    sample = replace(sample, l2=others.l2)
    return Proposal(whole, sample, present, columns, ties, theta, poison, loss)
