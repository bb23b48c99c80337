"""What the logistic, hinge and Poisson recipes share: the penalty, and remote rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.moments import MAD_TO_SD
from .._core.numeric import positive
from .._core.problem import Problem
from .._core.select import median, quantile, spread_levels
from .._input.options import Options
from .._solvers import least_squares as ls
from .._solvers.losses import Loss
from .._solvers.newton import newton
from .outcome import Outcome

_WEAK_PRIOR = 0.125  # precision of each standardised coefficient where the rows are plenty
_GLANCE = 31  # rows that give the columns' medians
_REMOTE = 30  # standard deviations, on average over the columns


def sample_size(problem: Problem) -> int:
    return max(10_000, 20 * problem.p)


def with_prior(problem: Problem, precision: Tensor, kept: Tensor) -> Problem:
    """The problem with a Gaussian prior of ``(B,)`` precision on each standardised coefficient."""
    strength = precision / problem.shards.sum(kept)
    return replace(problem, l2=strength[:, None] * ls.column_variances(problem, kept))


def choose_prior(problem: Problem, loss: Loss, theta: Tensor) -> Tensor:
    """The prior's precision: weak for plentiful rows, else the best by the evidence (MacKay).

    It is a power of two, so that a small change of the data leaves it exactly as it was.
    """

    def by_evidence(problem: Problem, state: _Prior) -> _Prior:
        theta, precision = state.theta, torch.full_like(state.precision, problem.p / 16)
        variances = ls.column_variances(problem, problem.weights)
        for _ in range(5):
            fit = newton(with_prior(problem, precision, problem.weights), loss, theta, 0, 2)
            theta, spread = fit.theta, fit.factor.root(theta.dtype).square().sum(1)
            used = (variances.sign() - precision[:, None] * variances * spread).sum(-1)
            size = (variances * theta[:, 0].square()).sum(-1)
            precision = (used / positive(size)).clamp_min(_WEAK_PRIOR).minimum(problem.total)
        return _Prior(precision.log2().round().exp2(), theta)

    scarce = problem.total < max(20 * problem.p, problem.p**2 / 2)
    weak = _Prior(torch.full_like(problem.total, _WEAK_PRIOR), theta)
    return loop.revise(scarce, by_evidence, problem, weak).precision


class _Prior(NamedTuple):
    precision: Tensor
    theta: Tensor


def _distances(problem: Problem) -> Tensor:
    """Each row's squared distance from the columns' medians, over a Gaussian row's mean."""
    seen = problem.at_levels(spread_levels(_GLANCE, 0, problem.y)).rows.dense().mT
    centre = median(seen)
    inverse = (1 / (MAD_TO_SD * median((seen - centre[..., None]).abs()))).nan_to_num(0, 0)
    squares = problem.rows.scaled_squares(inverse[:, None], centre[:, None])
    return squares / inverse.sign().sum(-1, keepdim=True).clamp_min(1)


def fit_glm(
    recipe: Callable[[Problem, Options], Outcome], problem: Problem, options: Options
) -> Outcome:
    """Run ``recipe`` without rows so far out that they alone would set the columns' scale."""
    bound = options.contamination
    if bound == 0:
        return recipe(problem, options)
    distances = _distances(problem)
    remote = (distances > _REMOTE**2) & (problem.weights > 0)
    if not bool(problem.shards.sum(remote).any()):
        return recipe(problem, options)
    kept = problem.weights * ~remote
    outcome = recipe(problem.with_weights(kept), options)
    scores = torch.where(
        remote, outcome.scores.maximum(outcome.cutoff[:, None] + 20), outcome.scores
    )
    return outcome._replace(outliers=outcome.outliers | remote, scores=scores)


def ordinary_rows(problem: Problem) -> Tensor:
    """The weights without rows that a first fit would bend to; they are judged afterwards."""
    distances = _distances(problem)
    typical = quantile(distances, problem.weights, 0.5).clamp_min(1)[:, None]
    return problem.weights * (distances <= typical * (4 + 30 / problem.p))
