"""FastRegression and RobustAccel, with constants estimated from the data.

The theory takes the smoothness, the noise level and a radius as known, and needs well-conditioned
features. An automatic fit gives the noise level and the radius. The whitening comes from those of
its rows that a filter on the features leaves, so poison that it missed cannot hide there. The
algorithms then start from a constant model and filter all rows themselves, and their weights stand.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import Factor
from .._core.problem import Problem
from .._core.vectors import Vectors
from .._input.options import Options
from .._input.screen import Screened
from .._solvers import least_squares as ls
from .._solvers.losses import LOSSES
from .._solvers.plain import constant_rate, fit_plain
from ..functional._accel import phase_length, robust_accel
from ..functional._cov_filter import QuotaFilter, filter_to_bound
from ..functional._fast_regression import Setting, run_fast_regression
from ..functional._moreau import moreau_gradient
from ..functional._solution import Estimate
from .labels.judge import given_targets
from .labels.proposal import labels_of
from .start import columns_of
from .trimming import judge_quota
from .verdict import Verdict

_QUOTA = 1.5  # times the corrupt share, since the filter takes some good rows with the bad
_PHASES = 6
_KAPPAS = (2.0, 8.0, 32.0, 128.0)
_OUTSIDE_CORE = 0.2  # least share of the rows that the whitening leaves out
_REMAINDER = 0.1  # their weight in it
_MOST_SMOOTHNESS = 2.0  # of clean rows in that whitening, which trimming has made too narrow
_REMOVED, _WHOLE = 0.5, 0.99  # of a row's weight
_SAMPLE = 3000


class Pilot(NamedTuple):
    """The automatic fit: its parameters, row weights, ``(B, k)`` noise variance and penalty."""

    theta: Tensor
    weights: Tensor
    variance: Tensor
    l2: Tensor


class _Frame(NamedTuple):
    """A whitening, and the ``(B,)`` smoothness of the clean rows in it."""

    factor: Factor
    basis: Tensor
    smoothness: Tensor


def _frame(
    problem: Problem, pilot: Pilot, bound: float | None, curvature: Tensor | float
) -> _Frame:
    rows, total = problem.rows, problem.shards.sum(pilot.weights)[:, None]
    columns = columns_of(problem.sample(_SAMPLE))
    # Standardised, the rows of a rare dummy column would be far out, and would all go.
    steps = torch.nn.functional.pad(
        columns.spread[..., 0].square() * columns.dummy, (0, int(problem.bias))
    )
    scales = ls.column_variances(problem, pilot.weights).maximum(steps).rsqrt().nan_to_num(posinf=0)
    quota = QuotaFilter(max(bound or 0, _OUTSIDE_CORE), problem.seed, recentre=True)
    core = quota(Vectors(rows, basis=torch.diag_embed(scales)), pilot.weights)
    core = core / problem.shards.sum(core)[:, None]
    everything = rows.gram(pilot.weights / total * curvature)
    floor = _REMAINDER * steps * problem.shards.sum(core * curvature)[:, None]
    factor = problem.factor(
        rows.gram(core * curvature).lerp(everything, _REMAINDER), pilot.l2 + floor
    )
    basis = factor.root(rows.dtype)
    largest = torch.linalg.eigvalsh(basis @ everything @ basis.mT)[:, -1]
    return _Frame(factor, basis, largest.clamp(1, _MOST_SMOOTHNESS))


def _rate(problem: Problem, pilot: Pilot, bound: float | None, frame: _Frame) -> Tensor:
    """Without a bound: the pilot's share of bad rows, and any that FastCovFilter finds beyond it."""
    if bound is not None:
        return torch.full_like(problem.total, bound)
    shares, features = (
        pilot.weights / problem.total[:, None],
        Vectors(problem.rows, basis=frame.basis),
    )
    limit = 1.5 * frame.smoothness
    return 1 - problem.shards.sum(filter_to_bound(features, shares, limit, problem.seed))


def fast_regression(problem: Problem, pilot: Pilot, bound: float | None) -> Estimate:
    share = pilot.weights / problem.shards.sum(pilot.weights)[:, None]
    frame, noise = _frame(problem, pilot, bound, 1.0), pilot.variance.sum(-1).sqrt()
    radius = problem.shards.sum(share * ls.row_losses(problem.rows.forward(pilot.theta))).sqrt()
    # Past this ratio the remaining phases would only chase rounding error.
    noise = noise.maximum(radius * 2**-20)
    setting = Setting(replace(problem, l2=pilot.l2), noise, frame.smoothness, basis=frame.basis)
    rate = _rate(problem, pilot, bound, frame).clamp_min(1e-3)
    estimate = run_fast_regression(setting, problem.zeros(), radius, rate)
    return estimate._replace(weights=estimate.weights * problem.total[:, None])


def accelerate(problem: Problem, loss: str, pilot: Pilot, bound: float | None) -> Estimate:
    """RobustAccel in coordinates where the clean objective is well conditioned."""
    rows, dtype, k = problem.rows, problem.rows.dtype, problem.y.shape[1]
    share = pilot.weights / problem.shards.sum(pilot.weights)[:, None]
    smooth = LOSSES["logistic" if loss == "hinge" else loss]
    curvature = smooth.curvature(problem.margins(pilot.theta))[:, 0]
    ceiling = 2 * curvature if loss == "poisson" else 0.25 if loss == "logistic" else 1.0
    factor, basis, smoothness = _frame(problem, pilot, bound, ceiling)
    hessian = rows.gram(share * curvature) + torch.diag_embed(pilot.l2)
    spectrum = torch.linalg.eigvalsh(basis @ hessian @ basis.mT)
    # Directions that no row spans have no gradient either, so they do not slow anything.
    kappa = smoothness / spectrum.masked_fill(spectrum < 1e-4, 1).amin(-1)

    start = problem.zeros()
    if loss == "poisson":
        start = constant_rate(problem.with_weights(share))
    distance = ((pilot.theta - start) / factor.scale) @ factor.lower
    radius = 1.5 * distance.square().sum((1, 2)).sqrt().to(dtype)
    rate = _rate(problem, pilot, bound, _frame(problem, pilot, bound, 1.0))
    quota = QuotaFilter((_QUOTA * rate).minimum(0.25 + rate / 2), problem.seed, n_directions=2)
    kept = problem.weights

    def theta_at(point: Tensor) -> Tensor:
        return start + point.unflatten(-1, (k, -1)) @ basis

    def gradients(point: Tensor) -> Vectors:
        return Vectors(rows, LOSSES[loss].slope(problem.margins(theta_at(point)), problem.y), basis)

    def mean_gradient(point: Tensor, _: Tensor | None) -> Tensor:
        return gradients(point).mean(kept)[:, 0]

    def oracle(point: Tensor, _: Tensor | None) -> Tensor:
        nonlocal kept
        vectors = gradients(point)
        kept = quota(vectors, problem.weights)
        if loss == "hinge":  # the prox stays near the query, so one filtering serves its steps
            gradient = moreau_gradient(mean_gradient, point, 1.0, smoothness=1.0, accuracy=0.5)
        else:
            gradient = vectors.mean(kept)[:, 0]
        return gradient + ((pilot.l2[:, None] * theta_at(point)) @ basis.mT).flatten(1)

    worst = float(kappa.amax())
    level = next((level for level in _KAPPAS if level >= worst), _KAPPAS[-1])
    origin = rows.zeros(k * problem.p)
    point = robust_accel(
        oracle, origin, radius, smoothness=smoothness, kappa=level, n_phases=_PHASES
    )
    calls = torch.full_like(radius, _PHASES * phase_length(level), dtype=torch.long)
    return Estimate(theta_at(point), kept, calls > 0, calls)


def verdict_of(
    screened: Screened, options: Options, estimate: Estimate, automatic: Verdict
) -> Verdict:
    """The filter's own weights, for a last solve. A row that has lost half of its weight loses all.

    A filter takes good rows with the bad, so a removed row is flagged only if it is also judged
    corrupt: a value by its residual, and any other target by the automatic fit.
    """
    problem = screened.problem
    weights = estimate.weights.minimum(problem.weights)
    weights = torch.where(weights > _WHOLE * problem.weights, problem.weights, weights)
    weights = weights * (weights > _REMOVED * problem.weights)
    verdict = automatic._replace(
        weights=weights, outliers=automatic.outliers & (weights == 0), flips=None
    )
    if options.loss == "squared":
        theta = fit_plain(problem, options, weights, estimate.theta).theta
        verdict = judge_quota(
            problem, screened.units, estimate._replace(theta=theta, weights=weights)
        )
    elif automatic.lesson is not None and automatic.labels is not None:
        given = labels_of(problem, 2)
        verdict = verdict._replace(
            lesson=automatic.lesson._replace(targets=given_targets(screened, weights, 2)),
            labels=torch.where(verdict.outliers, automatic.labels, given),
        )
    return verdict._replace(
        poison=verdict.outliers & automatic.poison,
        n_iter=estimate.n_iter,
        converged=estimate.converged,
    )
