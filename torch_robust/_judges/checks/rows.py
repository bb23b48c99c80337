"""The checked rows of all ranks, and the rule by which they overturn a judge's verdict."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import loop
from ..._core.problem import Problem
from ..._core.shards import Shards
from ..._input.screen import Screened
from ..._solvers.least_squares import column_variances

_VOTERS, _RATIO = 2, 2  # so that neither one check nor one slip of the checker decides for a group


class Review(NamedTuple):
    """The data before and after its answers were written in.

    Attributes:
        checked: ``(B, n)`` bool.
        wrong: ``(B, n)`` bool, the checked rows whose answers differ from their given targets.
    """

    given: Screened
    mended: Screened
    checked: Tensor
    wrong: Tensor


@dataclass(frozen=True)
class Checks:
    """Gathers ``m`` places that hold every checked row, the same on all ranks.

    Attributes:
        marked: ``(B, n)`` bool, this rank's checked rows.
        index: their positions, followed by those of some other rows.
        count: of places for each rank.
    """

    marked: Tensor
    index: Tensor
    count: int
    shards: Shards

    @classmethod
    def among(cls, checked: Tensor, poison: Tensor, shards: Shards) -> tuple[Checks, Checks]:
        """The checked rows that the judge did not take for ``poison``, and those that it did."""
        marks = torch.stack([checked & ~poison, checked & poison])
        ordinary, poisoned = map(
            max, zip(*shards.share(marks.sum(-1).amax(-1).tolist()), strict=True)
        )
        first, second = (
            cls(marked, loop.first(marked, count), count, shards)
            for marked, count in zip(marks, (max(ordinary, 1), poisoned), strict=True)
        )
        return first, second

    def _joined(self, values: Tensor) -> Tensor:
        values = values.masked_fill(~self.marked.gather(-1, self.index)[:, None], 0)
        values = pad(values, (0, self.count - values.shape[-1]))
        return self.shards.stack(values).movedim(0, -2).flatten(-2)

    def of(self, values: Tensor) -> Tensor:
        """``(B, c, n)`` floats as ``(B, c, m)``, with 0 in the places that hold no checked row."""
        return self._joined(values.take_along_dim(self.index[:, None], -1))

    def features(self, problem: Problem) -> Tensor:
        """The same for the ``d`` columns."""
        return self._joined(problem.rows.gather(self.index)[..., : problem.d].mT)


def outvoted(voters: Tensor, ayes: Tensor, noes: Tensor) -> Tensor:
    """Whether so many ``voters`` for a motion, whose votes weigh ``ayes``, carry it."""
    return (voters >= _VOTERS) & (ayes > _RATIO * noes)


def votes_on_poison(
    problem: Problem, poison: Tensor, checks: Checks, wrong: Tensor
) -> tuple[Tensor, Tensor]:
    """The ``(B, n)`` poison that its ``checks`` show to be real, and that which they refute.

    A check votes on the poison that is nearer to it than to the mean of the other rows, with every
    column in its standard deviations.
    """
    if not checks.count:
        return poison & False, poison & False
    others, places = problem.weights * ~poison, checks.features(problem).mT
    mean = problem.rows.moments(others)[0][:, None, : problem.d]
    variances = column_variances(problem, others)[:, None, : problem.d]
    towards = torch.where(variances > 0, (places - mean) / variances, 0)
    halfway = (towards * (places + mean)).sum(-1, keepdim=True) / 2
    near = problem.rows.forward(pad(towards, (0, int(problem.bias)))) > halfway
    ballots = checks.of(torch.stack([~wrong, wrong], 1).to(others))
    confirmed, refuted = (ballots @ near.to(others)).unbind(1)
    real = outvoted(confirmed, confirmed, refuted)
    return poison & real, poison & outvoted(refuted, refuted, confirmed)
