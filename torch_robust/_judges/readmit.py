"""From a trimmed fit to the fit of every row that agrees with it.

Trimming a fixed share wastes clean rows. This estimates the noise level, takes back the rows
within a cut-off, refits, and repeats until the set is stable. That also finds the corrupt share.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.linalg import Factor
from .._core.numeric import choose, eps, positive
from .._core.problem import Problem
from .._solvers import least_squares as ls
from . import scale

_FREE_STEPS = 15  # afterwards rows only come back, which rules out a cycle
_UNSEEN = 1e4  # leverage of a row in a direction that no kept row covers


@dataclass(frozen=True)
class Regression:
    """A least-squares problem with what judging its rows needs.

    Attributes:
        problem: with standardised responses.
        grain: ``(B, k)`` rounding error of the caller's responses, in those units.
        column_grain: ``(B, p)`` the same for the columns.
        bound: the largest share of rows that may be dropped.
        studentize: whether each step uses every row's own leverage, and not the average.
    """

    problem: Problem
    grain: Tensor
    column_grain: Tensor
    bound: float | None
    studentize: bool = False

    def take(self, problems: Tensor) -> Regression:
        grains = {"grain": self.grain[problems], "column_grain": self.column_grain[problems]}
        return replace(self, problem=self.problem.take(problems), **grains)  # type: ignore[arg-type]

    def on(self, weights: Tensor) -> Regression:
        """The same task with other row weights."""
        return replace(self, problem=self.problem.with_weights(weights))

    def floor(self, theta: Tensor) -> Tensor:
        """The ``(B, k)`` variance that rounding alone leaves in an exact fit."""
        columns = (theta * self.column_grain[:, None]).square().sum(-1)
        return self.grain.square() + columns + (64 * eps(theta)) ** 2


class Inliers(NamedTuple):
    """A fit, the rows it rests on, and the ``(B, k)`` noise variance."""

    theta: Tensor
    residuals: Tensor
    kept: Tensor
    variance: Tensor
    gram: ls.Gram
    factor: Factor
    converged: Tensor
    n_iter: Tensor


def has_few_rows(problem: Problem) -> bool:
    """Whether single rows sway the fit, so that each needs its own leverage."""
    return problem.n <= max(100, 10 * problem.p)


def spare_rows(problem: Problem, kept: Tensor) -> Tensor:
    """The residual degrees of freedom; a penalised wide fit is taken to leave half its rows."""
    mass = problem.shards.sum(kept)
    return (mass - problem.p).maximum(torch.where(problem.l2[:, 0] > 0, mass / 2, 1))


def limit_of(problem: Problem, kept: Tensor, freedom: Tensor, scores: Tensor) -> Tensor:
    """The mean standardised square beyond which a row is corrupt, given every row's."""
    crowding = None
    if problem.y.shape[1] == 1:
        beyond = (scores - (3.5**2 + 7**2) / 2).abs_().lt_((7**2 - 3.5**2) / 2)
        crowding = problem.shards.sum(beyond.mul_(problem.weights)) / 3.5 / problem.shards.sum(kept)
    z = scale.cutoff(problem.total, spare_rows(problem, kept), crowding)
    return scale.mean_square_limit(z, freedom)


def _within_cutoff(
    task: Regression,
    theta: Tensor,
    squares: Tensor,
    kept: Tensor,
    variance: Tensor,
    freedom: Tensor,
) -> tuple[Tensor, Tensor]:
    """The rows whose squared residuals look clean, and the variance that says so."""
    problem = task.problem
    window = scale.mean_square_limit(scale.window(spare_rows(problem, kept)), freedom)
    variance = scale.windowed_variance(
        squares, problem.weights, variance, window, freedom, task.floor(theta), problem.shards
    )
    scores = scale.mean_square(squares, variance)
    limit = limit_of(problem, kept, freedom, scores)
    kept = scores.clone().le_(limit[:, None]).mul_(problem.weights)
    if task.bound is not None or task.studentize:
        kept = kept.maximum(problem.keep(scores, task.bound))
    return kept, variance


def trimmed_variance(task: Regression, theta: Tensor, residuals: Tensor, kept: Tensor) -> Tensor:
    """The noise variance from the ``kept`` smallest residuals; too high if rows are corrupt."""
    problem = task.problem
    mass = problem.shards.sum(kept)
    freedom = scale.output_freedom(residuals, kept, problem.shards)
    z = torch.special.ndtri(0.5 + 0.5 * (mass / problem.total).clamp_max(1 - 1e-6))
    share = scale.truncated_share(scale.mean_square_limit(z, freedom), freedom)
    # Choosing the best-fitting rows uses up more freedom than the parameters alone.
    spare = spare_rows(problem, kept) ** 2 / mass
    squares = problem.shards.sum(residuals.square().mul_(kept[:, None]))
    return (squares / (spare * share)[:, None]).maximum(task.floor(theta))


def _judge(task: Regression, fit: Inliers) -> tuple[Tensor, Tensor]:
    """The rows within the cut-off of ``fit``, and its noise variance."""
    problem, residuals, kept = task.problem, fit.residuals, fit.kept
    # A kept row has pulled the fit towards itself, and a dropped one is predicted with error.
    sign = 1 - 2 * kept.sign()
    if task.studentize:
        leverage = ls.leverage(problem, fit.factor)
        leverage = leverage * (leverage < _UNSEEN)  # those rows are left to the rescue
    else:
        leverage = (1 - spare_rows(problem, kept) / problem.shards.sum(kept))[:, None]
    squares = residuals.square().div_(sign.mul_(leverage).add_(1).clamp_min_(1e-4)[:, None])
    freedom = scale.output_freedom(residuals, kept, problem.shards)
    return _within_cutoff(task, fit.theta, squares, kept, fit.variance, freedom)


def _refit(task: Regression, fit: Inliers, changed: int) -> Inliers:
    """A Newton step to least squares on ``fit.kept``."""
    problem = task.problem
    ridge = problem.ridge(fit.kept)
    gram = ls.refresh(problem, fit.gram, fit.kept, changed)
    factor = problem.factor(gram.matrix, ridge) if changed else fit.factor
    theta = fit.theta + factor.solve(ls.descent(problem, fit.theta, fit.residuals, fit.kept, ridge))
    return fit._replace(theta=theta, residuals=problem.residuals(theta), gram=gram, factor=factor)


def _step(task: Regression, before: Inliers, changed: int) -> tuple[Inliers, loop.Progress]:
    problem = task.problem
    fit = _refit(task, before, changed)
    kept, variance = _judge(task, fit)
    few = problem.shards.sum((kept - fit.kept).abs_()) <= 2
    late = (fit.n_iter >= _FREE_STEPS) | (few & (fit.n_iter >= 3))
    kept = kept.maximum(fit.kept * late[:, None])
    changes = ls.changed_rows(problem, fit.gram, kept)
    steady = ((variance - fit.variance).abs() <= 0.05 * variance).all(-1) | late
    done = steady & (changes <= problem.total / 5000)
    kept = choose(done, fit.kept, kept)
    fit = fit._replace(kept=kept, variance=variance, n_iter=fit.n_iter + 1)
    return fit, loop.Progress(done, changes)


def settle(task: Regression, fit: Inliers) -> Inliers:
    """Alternate refitting and judging, from the rows in ``fit``."""
    fit, converged, _ = loop.iterate(_step, task, fit, max_iter=100)
    return fit._replace(converged=converged)


def _first_hearing(
    task: Regression, theta: Tensor, residuals: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    problem = task.problem
    squares = residuals.square()
    near = scale.mean_square(squares, variance).le_(scale.WINDOW**2).mul_(problem.weights)
    freedom = scale.output_freedom(residuals, near, problem.shards)
    return _within_cutoff(task, theta, squares, near, variance, freedom)


def inliers_of(task: Regression, theta: Tensor, residuals: Tensor, trimmed: Tensor) -> Tensor:
    """The rows that agree with a fit of the ``trimmed`` rows, with no refit."""
    variance = trimmed_variance(task, theta, residuals, trimmed)
    return _first_hearing(task, theta, residuals, variance)[0]


def readmit(task: Regression, theta: Tensor, variance: Tensor) -> Inliers:
    """Settle on the rows that agree with ``theta``, given an upper estimate of the variance."""
    problem = task.problem
    residuals = problem.residuals(theta)
    kept, variance = _first_hearing(task, theta, residuals, variance)
    gram = ls.gram_of(problem, kept)
    factor = problem.factor(gram.matrix, problem.ridge(kept))
    going = torch.ones_like(problem.total, dtype=torch.bool)
    return settle(task, Inliers(theta, residuals, kept, variance, gram, factor, going, going * 0))


def unpredicted(problem: Problem, fit: Inliers, leverage: Tensor) -> Tensor:
    """The weights of dropped rows that are within the error of the fit's own prediction."""
    scores = scale.mean_square(fit.residuals.square(), fit.variance)
    plausible = scores.div_(1 + leverage).le_(scale.WINDOW**2).mul_(leverage.clone().gt_(0.25))
    return plausible.mul_(problem.weights - fit.kept)


def rescue(task: Regression, fit: Inliers) -> Inliers:
    """Give a hearing to dropped rows that the fit cannot predict, such as a rare category's.

    Some of them may be corrupt too, so they enter under an absolute loss, which takes their median.
    """

    def guests_of(problem: Problem, fit: Inliers) -> Tensor:
        return unpredicted(problem, fit, ls.leverage(problem, fit.factor))

    def hear(task: Regression, fit: Inliers) -> Inliers:
        problem, kept = task.problem, fit.kept
        guests = guests_of(problem, fit)
        for step in range(20):
            scores = scale.mean_square(fit.residuals.square(), fit.variance)
            pull = scores.clamp_min(1).rsqrt() * (guests > 0)
            if step == 0:  # an exact fit has no scale to start from
                pull = (guests > 0).to(pull.dtype)
            pull = pull / positive(problem.shards.max(pull))[:, None]
            fit = _refit(task, fit._replace(kept=kept + guests * pull), problem.n)
        fit = fit._replace(kept=kept + guests * (pull > 0.3), n_iter=fit.n_iter * 0)
        return settle(task, _refit(task, fit, problem.n))

    needed = task.problem.shards.sum(guests_of(task.problem, fit)) > 0
    return loop.revise(needed, hear, task, fit)


def assess(
    task: Regression, theta: Tensor, residuals: Tensor, kept: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A final fit's noise variance, every row's score, the cut-off, and the variance's share seen.

    Scores and cut-off are in standard deviations.
    """
    problem = task.problem
    squares = residuals.square()
    spare = spare_rows(problem, kept)[:, None]
    variance = (problem.shards.sum(squares * kept[:, None]) / spare).maximum(task.floor(theta))
    scores = scale.mean_square(squares, variance)
    freedom = scale.output_freedom(residuals, kept, problem.shards)
    limit = limit_of(problem, kept, freedom, scores)
    seen = scale.truncated_share(limit, freedom) if task.bound != 0 else torch.ones_like(limit)
    return variance / seen[:, None], scores.mul_(seen[:, None]).sqrt_(), limit.sqrt(), seen
