"""Clusters that a least-squares fit bends for, and the other signs that it is in doubt."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import mean_and_variance
from ..._core.numeric import pick, positive
from ..._core.problem import Problem
from ..._solvers import least_squares as ls
from .. import scale
from ..readmit import Inliers, Regression, readmit, trimmed_variance, unpredicted
from .halfspace import Halfspaces, disagreement, find_halfspaces, has_structure, remoteness_of

_ISOLATED = 2.5  # separation at which a group is a cluster of its own
CONTRADICTED = 4.0  # standard errors between a group and the fit
_MAX_CLUSTERS = 4


def _hints(problem: Problem, fit: Inliers, remoteness: Tensor, count: int) -> Tensor:
    misfit = scale.mean_square(fit.residuals.square(), fit.variance)
    return torch.stack([-remoteness, misfit, problem.y_squares][:count], 1).mul_(
        fit.kept.sign()[:, None]
    )


def candidate_groups(
    problem: Problem, fit: Inliers, remoteness: Tensor, steps: int
) -> tuple[Halfspaces, Tensor, Tensor]:
    """Candidate groups among the kept rows, their members, and how far the fit is from each."""
    kept = fit.kept
    hints = _hints(problem, fit, remoteness, steps)
    found, _ = find_halfspaces(problem, kept, fit.gram.matrix, fit.factor, hints, steps)
    members = found.contain(problem.rows)
    residuals = fit.residuals * fit.variance.rsqrt()[..., None] * kept[:, None]
    return found, members, disagreement(problem, members, residuals, kept, fit.factor)


def in_doubt(problem: Problem, fit: Inliers, remoteness: Tensor) -> Tensor:
    """Whether the kept rows or their residuals show anything that Gaussian data would not."""
    mass, hints = fit.kept.sum(-1), _hints(problem, fit, remoteness, 2)
    mean, spread = mean_and_variance(hints, fit.kept[:, None])
    freedom = scale.output_freedom(fit.residuals, fit.kept)
    kurtosis = spread[:, 1] / positive(mean[:, 1].square()) * freedom - 1.9  # 0 if Gaussian
    leverage = remoteness if problem.p <= 128 else ls.leverage(problem, fit.factor)
    farthest = hints[:, 0].amin(-1) / mean[:, 0]
    doubt = (
        (mass < 0.62 * problem.total)
        | (kurtosis.abs() > 0.2 + 14 / mass.sqrt())
        | (farthest > scale.mean_square_limit(5.3, mass * 0 + problem.p))
        | ~fit.converged
        | (unpredicted(problem, fit, leverage).sum(-1) > 0)
    )

    def search(problem: Problem, fit: Inliers) -> Inliers:
        found, _, distance = candidate_groups(
            problem, fit, remoteness_of(problem, fit.factor), steps=2
        )
        return fit._replace(
            converged=((distance < CONTRADICTED) & (found.separation < _ISOLATED)).all(-1)
        )

    unclear = ~doubt & has_structure(problem, fit.kept, fit.gram.matrix, fit.factor, hints)
    return doubt | ~loop.revise(unclear, search, problem, fit).converged


def from_least_squares(task: Regression) -> Inliers:
    """The most inclusive fit: readmission from plain least squares."""
    problem = task.problem
    theta = ls.solve(problem, problem.weights)
    variance = trimmed_variance(task, theta, problem.residuals(theta), problem.weights)
    return readmit(task, theta, variance)


def hold_out_clusters(
    task: Regression,
    fit: Inliers,
    refit: Callable[[Regression], Inliers],
    rounds: int = _MAX_CLUSTERS,
) -> Inliers:
    """Refit without a cluster that the fit bends for; its rows return if the rest predict them."""
    problem = task.problem
    found, members, distance = candidate_groups(
        problem, fit, remoteness_of(problem, fit.factor), steps=3
    )
    minority = (members * problem.weights[:, None]).sum(-1) < 0.45 * problem.total[:, None]
    evidence = distance * (found.separation > _ISOLATED) * minority
    strongest = evidence.argmax(-1)
    # A score statistic cannot exceed the root of the row count, so few rows need a lower bar.
    needed = pick(evidence, strongest) > CONTRADICTED - 10 / problem.total.sqrt().clamp_min(8)

    def without(task: Regression, fit: Inliers) -> Inliers:
        held = refit(task.on(fit.kept))
        fit = readmit(task, held.theta, held.variance)
        return hold_out_clusters(task, fit, refit, rounds - 1) if rounds > 1 else fit

    rest = fit._replace(kept=problem.weights * (1 - pick(members, strongest)))
    return loop.merge(needed, loop.revise(needed, without, task, rest), fit)


def contradicted_rows(task: Regression) -> Tensor:
    """The rows of clusters that least squares would bend for, and the other rows contradict."""
    fit = from_least_squares(task)
    after = hold_out_clusters(task, fit, from_least_squares)
    misfit = scale.mean_square(after.residuals.square(), fit.variance)
    return (fit.kept > 0) & (after.kept == 0) & (misfit > CONTRADICTED**2)
