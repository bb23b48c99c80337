"""FastRegression (Jambulapati, Li, Schramm and Tian 2021, Algorithms 1 to 3).

A phase alternates a least-squares solve with filtering that solution's gradients, until filtering
stops mattering. Each phase halves a bound on the distance to the truth, which tightens the filter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._core import loop
from .._core.batch import Layout, algorithm, check_fraction, pose
from .._core.numeric import choose, positive
from .._core.problem import Problem
from .._core.vectors import Vectors
from .._solvers import least_squares as ls
from ._cov_filter import filter_scores, filter_to_bound, ones_within
from ._solution import Estimate, Solution, publish

ErmOracle = Callable[[Tensor, Tensor, Tensor], Tensor]
_LEAST_KEPT = 0.1  # of the weight


@dataclass(frozen=True)
class Constants:
    """The paper's universal constants, which it leaves unspecified.

    Attributes:
        c_ub: the clean rows' mean loss is at most ``c_ub * (sigma^2 + R^2)``.
        c_est: their gradients' second moment is at most ``c_est * L * (sigma^2 + R^2)``. This
            stands for the whole product ``40 C_est C_ub`` of Algorithms 1 and 2.
        c_id: a phase ends once a round gains less than ``R^2 / (512 kappa c_id^2)``.
        c_lp: the last phase begins at radius ``c_lp * sigma``.
    """

    c_ub: float = 0.5
    c_est: float = 1.0
    c_id: float = 1.0
    c_lp: float = 0.5


@dataclass(frozen=True)
class Setting:
    """A problem with its ``(B,)`` constants; ``basis`` is where gradients are measured."""

    problem: Problem
    noise: Tensor
    smoothness: Tensor
    constants: Constants = Constants()
    erm: ErmOracle | None = None
    basis: Tensor | None = None

    def take(self, problems: Tensor) -> Setting:
        return replace(
            self,
            problem=self.problem.take(problems),
            noise=self.noise[problems],
            smoothness=self.smoothness[problems],
            basis=None if self.basis is None else self.basis[problems],
        )

    def minimize(self, weights: Tensor) -> Tensor:
        problem = self.problem
        if self.erm is None:
            return ls.solve(problem, weights)
        return self.erm(problem.rows.dense(), problem.y.mT, weights)


class _Round(NamedTuple):
    theta: Tensor
    weights: Tensor
    bound: Tensor
    enough: Tensor


def _losses(problem: Problem, theta: Tensor) -> Tensor:
    return ls.row_losses(problem.residuals(theta)) / 2


def _round(setting: Setting, state: _Round, _: int) -> tuple[_Round, loop.Progress]:
    problem = setting.problem
    residuals = problem.residuals(state.theta)
    gradients = Vectors(problem.rows, residuals, setting.basis)
    weights = filter_to_bound(gradients, state.weights, state.bound, problem.seed)
    # The paper's line 7 needs the next solution, so it is computed here and carried on.
    theta = setting.minimize(weights)
    gain = problem.shards.sum(weights * (ls.row_losses(residuals) / 2 - _losses(problem, theta)))
    return state._replace(theta=theta, weights=weights), loop.Progress(gain <= state.enough)


def run_phase(
    setting: Setting, theta: Tensor, weights: Tensor, radius: Tensor, enough: Tensor, max_iter: int
) -> Estimate:
    """The loop that Algorithms 1 and 2 share; it ends when a round gains at most ``enough``."""
    problem, constants = setting.problem, setting.constants
    spread = setting.noise.square() + radius.square()
    limit = 2 * constants.c_ub * spread
    weights = filter_scores(weights, _losses(problem, theta), limit, problem.shards)
    bound = constants.c_est * setting.smoothness * spread
    start = _Round(setting.minimize(weights), weights, bound, enough)
    state, converged, n_iter = loop.iterate(_round, setting, start, max_iter)
    return Estimate(state.theta, state.weights, converged, n_iter)


def _halve(
    setting: Setting, theta: Tensor, weights: Tensor, radius: Tensor, kappa: float, max_iter: int
) -> Estimate:
    enough = radius.square() / (512 * kappa * setting.constants.c_id**2)
    return run_phase(setting, theta, weights, radius, enough, max_iter)


def _finish(
    setting: Setting, theta: Tensor, weights: Tensor, contamination: float | Tensor, max_iter: int
) -> Estimate:
    radius, enough = setting.constants.c_lp * setting.noise, setting.noise.square() * contamination
    return run_phase(setting, theta, weights, radius, enough, max_iter)


def run_fast_regression(
    setting: Setting,
    theta: Tensor,
    radius: Tensor,
    contamination: float | Tensor,
    kappa: float = 1.0,
    max_iter: int = 50,
) -> Estimate:
    """Algorithm 3. The returned weights sum to at most 1."""
    problem = setting.problem
    weights = problem.weights / problem.total[:, None]
    covariates = Vectors(problem.rows, basis=setting.basis)
    weights = filter_to_bound(covariates, weights, 1.5 * setting.smoothness, problem.seed)
    phases = (radius / positive(setting.constants.c_lp * setting.noise)).log2().ceil().clamp(0, 60)
    n_iter = torch.zeros_like(phases, dtype=torch.long)
    for index in range(int(phases.amax())):
        half = _halve(setting, theta, weights, radius / 2**index, kappa, max_iter)
        going = phases > index
        theta, weights = choose(going, half.theta, theta), choose(going, half.weights, weights)
        n_iter = n_iter + half.n_iter * going
    last = _finish(setting, theta, weights, contamination, max_iter)
    # Constants that are far too small leave no rows to disagree.
    enough = problem.shards.sum(last.weights) > _LEAST_KEPT
    return last._replace(n_iter=last.n_iter + n_iter, converged=last.converged & enough)


def _pose(
    x: Tensor,
    y: Tensor,
    theta: Tensor | None,
    weights: Tensor | None,
    noise: float | Tensor,
    smoothness: float | Tensor,
    bias: bool,
    erm: ErmOracle | None,
    constants: Constants,
    generator: Generator | None,
) -> tuple[Setting, Tensor, Tensor, Layout]:
    problem, layout = pose(x, y, weights, 0.0, bias, generator)
    sigma, largest = layout.per_problem(noise, x), layout.per_problem(smoothness, x)
    if theta is not None and theta.shape[-1] != problem.p:
        raise ValueError(f"theta has shape {tuple(theta.shape)}, but needs {problem.p} entries")
    start = problem.zeros()
    if theta is not None:
        start = layout.flatten(theta if layout.outputs else theta[..., None, :], 2)
    shares = problem.weights / problem.n if weights is None else problem.weights
    return (
        Setting(problem, sigma, largest, constants, erm, ones_within(problem, largest)),
        start,
        shares,
        layout,
    )


@algorithm
def half_radius_lin_reg(
    x: Tensor,
    y: Tensor,
    theta: Tensor,
    radius: float | Tensor,
    *,
    noise: float | Tensor,
    smoothness: float | Tensor,
    weights: Tensor | None = None,
    kappa: float = 1.0,
    bias: bool = True,
    erm: ErmOracle | None = None,
    constants: Constants = Constants(),
    max_iter: int = 50,
    generator: Generator | None = None,
) -> Solution:
    """Algorithm 1: from ``theta`` within ``radius`` of the truth, to within half of that.

    ``weights`` sum to at most 1 (``1 / n`` each by default), and the returned ones feed the next
    phase. See :func:`fast_regression` for the other arguments.
    """
    setting, start, shares, layout = _pose(
        x, y, theta, weights, noise, smoothness, bias, erm, constants, generator
    )
    estimate = _halve(setting, start, shares, layout.per_problem(radius, x), kappa, max_iter)
    return publish(estimate, layout, bias)


@algorithm
def last_phase(
    x: Tensor,
    y: Tensor,
    theta: Tensor,
    contamination: float,
    *,
    noise: float | Tensor,
    smoothness: float | Tensor,
    weights: Tensor | None = None,
    bias: bool = True,
    erm: ErmOracle | None = None,
    constants: Constants = Constants(),
    max_iter: int = 50,
    generator: Generator | None = None,
) -> Solution:
    """Algorithm 2: from ``theta`` within ``c_lp * noise`` of the truth, to the final accuracy.

    See :func:`half_radius_lin_reg` and :func:`fast_regression` for the arguments.
    """
    check_fraction("contamination", contamination)
    setting, start, shares, layout = _pose(
        x, y, theta, weights, noise, smoothness, bias, erm, constants, generator
    )
    return publish(_finish(setting, start, shares, contamination, max_iter), layout, bias)


@algorithm
def fast_regression(
    x: Tensor,
    y: Tensor,
    contamination: float,
    *,
    noise: float | Tensor,
    smoothness: float | Tensor,
    radius: float | Tensor,
    theta: Tensor | None = None,
    kappa: float = 1.0,
    bias: bool = True,
    sample_weight: Tensor | None = None,
    erm: ErmOracle | None = None,
    constants: Constants = Constants(),
    max_iter: int = 50,
    generator: Generator | None = None,
) -> Solution:
    """Least squares when features are corrupt too, with error of order ``sigma sqrt(kappa eps)``.

    ``torch_robust.fit(..., method="fast_regression")`` estimates all of these constants.

    Args:
        x: ``(..., n, d)`` finite features.
        y: ``(..., n)`` or ``(..., n, k)`` responses.
        contamination: epsilon, the corrupt share.
        noise: sigma, the clean residuals' root mean square.
        smoothness: L, the largest eigenvalue of the clean rows' second moment.
        radius: R_0, a bound on the root mean square error of the first model's predictions.
        theta: the first model, ``(..., p)`` or ``(..., k, p)`` with the intercept last; zero by
            default.
        kappa: the condition number of the clean rows' second moment.
        bias: whether to fit an intercept.
        sample_weight: ``(..., n)`` frequency weights.
        erm: the least-squares oracle. It maps a ``(B, n, p)`` design, ``(B, n, k)`` responses and
            ``(B, n)`` weights to ``(B, k, p)`` parameters. The default is a Cholesky solve.
        constants: the paper's universal constants.
        max_iter: limit on the rounds of each phase.
        generator: seeds the filter.

    Returns:
        A solution whose weights sum to at most 1. If under a tenth is left, it has not converged.
    """
    check_fraction("contamination", contamination)
    setting, start, _, layout = _pose(
        x, y, theta, sample_weight, noise, smoothness, bias, erm, constants, generator
    )
    estimate = run_fast_regression(
        setting, start, layout.per_problem(radius, x), contamination, kappa, max_iter
    )
    return publish(estimate, layout, bias)
