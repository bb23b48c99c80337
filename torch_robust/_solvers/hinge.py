"""The exact minimiser of the hinge loss, by a primal-dual interior-point method.

With ``t = 2 y - 1``: minimise ``sum(w * loss) + theta' R theta / 2`` subject to
``t * x' theta + loss - 1 = slack >= 0`` and ``loss >= 0``. The multipliers of the two constraints
are ``w * dual`` and ``w * (1 - dual)``. Eliminating the per-row unknowns leaves one weighted Gram
matrix per step, as in Newton's method.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.numeric import eps
from .._core.problem import Problem
from .least_squares import descent

_MOST_STEPS = 100


class _Point(NamedTuple):
    theta: Tensor
    dual: Tensor
    spare: Tensor  # 1 - dual, kept apart for its precision near 0
    slack: Tensor
    loss: Tensor


def _advance(problem: Problem, point: _Point, move: _Point) -> _Point:
    """Go along ``move`` as far as keeps every per-row unknown positive."""
    ratios = torch.cat(
        [-change / value for value, change in zip(point[1:], move[1:], strict=True)], 1
    )
    length = 0.99 / problem.shards.max(ratios.amax(1).clamp_min(0)).clamp_min(0.99)
    return _Point(*(v + length[:, None, None] * c for v, c in zip(point, move, strict=True)))


def _gap(problem: Problem, point: _Point) -> Tensor:
    products = (point.dual * point.slack + point.spare * point.loss)[:, 0]
    return problem.shards.sum(products * problem.weights) / (2 * problem.total)


def _step(problem: Problem, point: _Point, _: int) -> tuple[_Point, loop.Progress]:
    theta, dual, spare, slack, loss = point
    weights, ridge, sign = problem.weights, problem.ridge(problem.weights), 2 * problem.y - 1
    stiffness = 1 / (slack / dual + loss / spare)
    factor = problem.factor(problem.rows.gram(weights * stiffness[:, 0]), ridge)
    shortfall = 1 - sign * problem.margins(theta)

    def towards(first: Tensor, second: Tensor) -> _Point:
        """The Newton step that brings the two complementary products to these values."""
        push = shortfall + first / dual - second / spare
        change = factor.solve(
            descent(problem, theta, sign * (dual + stiffness * push), weights, ridge)
        )
        rise = stiffness * (push - sign * problem.rows.forward(change))
        slack_change, loss_change = (first - slack * rise) / dual, (second + loss * rise) / spare
        return _Point(change, rise, -rise, slack_change - slack, loss_change - loss)

    # Mehrotra's rule: a trial step says how far to aim, and corrects for its own curvature.
    gap = _gap(problem, point)
    trial = towards(dual * 0, dual * 0)
    aim = (gap * (_gap(problem, _advance(problem, point, trial)) / gap) ** 3)[:, None, None]
    move = towards(aim - trial.dual * trial.slack, aim - trial.spare * trial.loss)
    point = _advance(problem, point, move)
    return point, loop.Progress(_gap(problem, point) <= eps(gap) ** 0.6)


def solve_hinge(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """The parameters, ``converged`` and ``n_iter``."""
    # The weights of the last steps span too many orders of magnitude for float32.
    problem = replace(problem, rows=replace(problem.rows, rough=False))
    one = torch.ones_like(problem.y)
    start = _Point(problem.zeros(), one / 2, one / 2, one, 2 * one)
    point, converged, n_iter = loop.iterate(_step, problem, start, _MOST_STEPS)
    return point.theta, converged, n_iter
