"""The centre of the clean rows, as each row's neighbours would predict it without that row."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ..._core.moments import weighted_mean
from ..._core.numeric import largest_of_outputs, positive
from ..._core.problem import Problem
from ..._solvers import least_squares as ls
from .noise import Centre, Working


class Trend(NamedTuple):
    """``(B, k, p)`` parameters, ``(B, k, n)`` margins, and each row's ``(B, n)`` say in them."""

    theta: Tensor
    margins: Tensor
    pull: Tensor


def refit(
    problem: Problem, trend: Trend, step: Working, prior: Tensor, near: Tensor
) -> tuple[Trend, Centre]:
    """One step of reweighted least squares, and its leave-one-out predictions.

    ``prior`` is each parameter's precision, beside the problem's penalty. Only rows that are
    ``near`` get the benefit of the doubt: far enough out, any target would be plausible.
    Several outputs share one Gram matrix, with each row's largest weight.
    """
    trusted = problem.weights * trend.pull
    unit = positive(weighted_mean(step.weight, trusted[:, None], problem.shards))
    weight = step.weight / unit
    largest = largest_of_outputs(weight)
    ridge = problem.ridge(trusted).addcdiv_(prior, largest_of_outputs(unit))
    factor = problem.factor(problem.rows.gram(largest * trusted), ridge)
    change = factor.solve(ls.descent(problem, trend.theta, step.residual * weight, trusted, ridge))
    moved = problem.rows.forward(change)
    margins = trend.margins + moved

    own = trend.pull * problem.weights.clamp_max(1)  # one copy of the row is left out
    leverage = problem.rows.squares(factor.root)
    leverage = leverage.div_((1 - leverage * own * largest).clamp_min_(1e-6))[:, None]
    left_out = margins.addcmul(leverage * own[:, None], moved.sub_(step.residual).mul_(weight))
    doubt = leverage * near[:, None] * step.precision / unit
    return Trend(trend.theta + change, margins, trend.pull), Centre(left_out, doubt)


def row_odds(odds: Tensor) -> Tensor:
    """A row's log-odds of being corrupt, from its ``(B, k, n)`` outputs': any one may be wrong."""
    return odds[:, 0] if odds.shape[1] == 1 else odds.logsumexp(1) - math.log(odds.shape[1])


def next_pull(pull: Tensor, odds: Tensor, squares: Tensor) -> Tensor:
    """Each row's chance of being clean, but falling no faster than Student's weights would.

    So the few rows of a rare category, which one corrupt row makes all look wrong, keep their
    order, and the majority among them wins.
    """
    return odds.neg().sigmoid_().maximum(pull / (largest_of_outputs(squares) / 4).add_(2))
