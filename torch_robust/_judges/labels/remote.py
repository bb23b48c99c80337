"""Rows so far out that they alone would set the columns' scale, or bend a first fit."""

from __future__ import annotations

from torch import Tensor

from ..._core.moments import MAD_TO_SD
from ..._core.problem import Problem
from ..._core.select import median, quantile, spread_levels

_GLANCE = 31  # rows that give the columns' medians
_REMOTE = 30  # standard deviations, on average over the columns


def _distances(problem: Problem) -> Tensor:
    """Each row's squared distance from the columns' medians, over a Gaussian row's mean."""
    seen = problem.at_levels(spread_levels(_GLANCE, 0, problem.y)).rows.dense().mT
    centre = median(seen)
    inverse = (1 / (MAD_TO_SD * median((seen - centre[..., None]).abs()))).nan_to_num(0, 0)
    squares = problem.rows.scaled_squares(inverse[:, None], centre[:, None])
    return squares / inverse.sign().sum(-1, keepdim=True).clamp_min(1)


def remote_rows(problem: Problem) -> Tensor:
    return (_distances(problem) > _REMOTE**2) & (problem.weights > 0)


def ordinary_rows(problem: Problem) -> Tensor:
    """The weights without rows that a first fit would bend to; they are judged afterwards."""
    distances = _distances(problem)
    typical = quantile(distances, problem.weights, 0.5).clamp_min(1)[:, None]
    return problem.weights * (distances <= typical * (4 + 30 / problem.p))
