"""FastRegression and RobustAccel, with constants estimated from the data.

The theory takes the smoothness, the noise level and a radius as known, and needs well-conditioned
features. They come from the rows that an automatic fit keeps and that a filter on the features
leaves. That filter starts from about half of the rows, so poison that the fit missed cannot widen
its own bound. The algorithms then start from a constant model and filter all rows themselves, and
their weights stand.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import Factor, factorize, largest_eigenvalue
from .._core.numeric import positive
from .._core.problem import Problem
from .._core.vectors import Vectors
from .._input.options import CLASSIFYING, Options
from .._input.screen import Screened
from .._ops.columns import columns_of
from .._ops.newton import newton
from .._solvers import least_squares as ls
from .._solvers.losses import LOSSES
from .._solvers.plain import Model, constant_rate, fit_plain
from ..functional._accel import phase_length, robust_accel
from ..functional._cov_filter import QuotaFilter, filter_to_bound, top_eigenvalue
from ..functional._fast_regression import Setting, run_fast_regression
from ..functional._moreau import moreau_gradient
from ..functional._solution import Estimate
from .labels.judge import given_targets
from .labels.noise import labels_of
from .scale import mean_square_limit
from .trimming import judge_quota
from .verdict import Verdict

_QUOTA = 1.25  # times the corrupt share, since the filter takes some good rows with the bad
_SLACK = 1.5  # times the second moment of the pilot's rows, at which the oracle's filters stop
_DIRECTIONS = 4
_PHASES = 6
_KAPPAS = (2.0, 8.0, 32.0, 128.0)
_OUTSIDE_CORE = 0.45  # least share of the rows that the first whitening leaves out
_WIDENINGS = 3  # times that the rows within the bound give a new whitening
_FAR = 5.0  # standard errors of a Gaussian row's squared length in that whitening
_CORE_BOUND = 1.5  # on the clean rows' second moment in it, which trimming has made too narrow
_RARE = 0.1  # least variance of a dummy column, in steps; else its few rows would all be far out
_UNSPANNED = 1e-4  # curvature, in the whitened coordinates
_REMOVED, _WHOLE = 0.5, 0.99  # of a row's weight
_NEGLIGIBLE = 0.01  # share of the rows
_SAMPLE = 3000


class Pilot(NamedTuple):
    """A fit of rows that can be trusted.

    Attributes:
        theta: ``(B, k, p)``.
        shares: ``(B, n)`` weights of those rows, which sum to 1.
        rate: ``(B,)`` share of the others, or the caller's bound on the corrupt share.
        l2: ``(B, p)``.
        steps: ``(B, p)`` squared steps of the dummy columns, and 0 for the others.
    """

    theta: Tensor
    shares: Tensor
    rate: Tensor
    l2: Tensor
    steps: Tensor

    def factor(self, problem: Problem, curvature: Tensor | float = 1.0) -> Factor:
        weights = self.shares * curvature
        floor = _RARE * self.steps * problem.shards.sum(weights)[:, None]
        return problem.factor(problem.rows.gram(weights), self.l2 + floor)


def _explains_gradients(problem: Problem, loss: str, pilot: Pilot) -> Tensor:
    """Whether a classifier's gradients vary no more than its own probabilities say, in any
    direction. The limit is a sample covariance's, for the rows that are near the boundary."""
    if loss not in CLASSIFYING:
        return pilot.rate < 0
    logistic = LOSSES["logistic"]
    theta = newton(replace(problem, l2=pilot.l2), logistic, pilot.theta, tol=1e-5).theta
    margins = problem.margins(theta)
    curvature = logistic.curvature(margins)[:, 0]
    basis = pilot.factor(problem, curvature).root
    moment = problem.rows.gram(pilot.shares * logistic.slope(margins, problem.y)[:, 0].square())
    rows = problem.total * problem.shards.sum(pilot.shares * curvature)
    limit = (1 + (problem.p / rows).sqrt()).square()
    return largest_eigenvalue(basis @ moment @ basis.mT) < limit


def pilot_of(problem: Problem, options: Options, kept: Tensor, model: Model) -> Pilot:
    """From the automatic fit's ``kept`` rows, those that two filters on the features leave.

    The first takes nearly half, in standardised columns. The second takes only what breaks a bound,
    in a whitening by the rest. That whitening is too narrow, so it is repeated.
    """
    rows, shards, bound = problem.rows, problem.shards, options.contamination
    columns = columns_of(problem.sample(_SAMPLE))
    steps = columns.spread[..., 0].square() * columns.dummy
    steps = torch.nn.functional.pad(steps, (0, int(problem.bias)))
    scales = ls.column_variances(problem, kept).maximum(steps).rsqrt().nan_to_num(posinf=0)
    quota = QuotaFilter(max(bound or 0, _OUTSIDE_CORE), problem.seed, recentre=True)
    core = quota(Vectors(rows, basis=scales), kept)
    pilot = Pilot(model.theta, core / shards.sum(core)[:, None], problem.total, model.l2, steps)

    limit = _CORE_BOUND * problem.p * mean_square_limit(_FAR, problem.total * 0 + problem.p)
    for _ in range(_WIDENINGS):
        features = Vectors(rows, basis=pilot.factor(problem).root)
        near = kept * (features.squared_norms() <= limit[:, None]) / problem.total[:, None]
        shares = filter_to_bound(features, near, limit * 0 + _CORE_BOUND, problem.seed)
        core = near * (shares > _REMOVED * near)
        pilot = pilot._replace(shares=core / positive(shards.sum(core))[:, None])
    trusted = shards.sum(shares)
    pilot = pilot._replace(shares=shares / trusted[:, None], rate=(1 - trusted).clamp(0, 0.5))
    if bound is not None:
        # A quota would stretch a clean classifier, so it needs some sign of corruption.
        clean = (pilot.rate < _NEGLIGIBLE) & _explains_gradients(problem, options.loss, pilot)
        pilot = pilot._replace(rate=torch.where(clean, pilot.rate.clamp_max(bound), bound))
    if options.loss != "squared":
        return pilot
    refit = ls.solve(replace(problem, l2=model.l2), pilot.shares, theta=model.theta, steps=1)
    return pilot._replace(theta=refit)


def fast_regression(problem: Problem, pilot: Pilot) -> Estimate:
    noise, radius = (
        problem.shards.sum(torch.where(pilot.shares > 0, pilot.shares * ls.row_losses(v), 0)).sqrt()
        for v in (problem.residuals(pilot.theta), problem.rows.forward(pilot.theta))
    )
    # Past this ratio the remaining phases would only chase rounding error.
    noise = noise.maximum(radius * 2**-20)
    basis = pilot.factor(problem).root
    setting = Setting(replace(problem, l2=pilot.l2), noise, torch.ones_like(noise), basis=basis)
    estimate = run_fast_regression(setting, problem.zeros(), radius, pilot.rate.clamp_min(1e-3))
    return estimate._replace(weights=estimate.weights * problem.total[:, None])


class _GradientFilter:
    """The noisy oracle's weights. The features are filtered once, so that the objective is smooth
    (Corollary 2), and each query's gradients to a bound (Corollary 1). Both bounds are what the
    pilot's rows show. A ``quota`` then takes what is left of the caller's share."""

    def __init__(self, problem: Problem, pilot: Pilot, quota: bool) -> None:
        self.problem, self.pilot, self.white = problem, pilot, pilot.factor(problem).root
        sampled = (1 + (problem.p / problem.total).sqrt()).square()
        shares = problem.weights / problem.total[:, None]
        self.shares = self._to(sampled, Vectors(problem.rows, basis=self.white), shares)
        self.quota = QuotaFilter(0.0, problem.seed, n_directions=2) if quota else None

    def _to(self, usual: Tensor, vectors: Vectors, shares: Tensor) -> Tensor:
        return filter_to_bound(vectors, shares, usual, self.problem.seed, _DIRECTIONS, slack=_SLACK)

    def __call__(self, gradients: Vectors) -> Tensor:
        problem, pilot, white = self.problem, self.pilot, replace(gradients, basis=self.white)
        usual = top_eigenvalue(white, pilot.shares, problem.seed, _DIRECTIONS)
        shares = self._to(positive(usual), white, self.shares)
        kept = shares * problem.total[:, None]
        if self.quota is None:
            return kept
        left = (1 - (1 - pilot.rate) / positive(problem.shards.sum(shares))).clamp_min(0)
        self.quota.contamination = (_QUOTA * left).minimum(0.25 + left / 2)
        return self.quota(gradients, kept)


def accelerate(problem: Problem, loss: str, pilot: Pilot, quota: bool) -> Estimate:
    """RobustAccel in coordinates where the clean objective is about 1-smooth."""
    rows, k, share = problem.rows, problem.y.shape[1], pilot.shares
    smooth = LOSSES["logistic" if loss == "hinge" else loss]
    curvature = smooth.curvature(problem.margins(pilot.theta))[:, 0]
    ceiling = 2 * curvature if loss == "poisson" else 0.25 if loss == "logistic" else 1.0
    basis = pilot.factor(problem, ceiling).root
    hessian = basis @ (rows.gram(share * curvature) + torch.diag_embed(pilot.l2)) @ basis.mT
    # Directions that no row spans have no gradient either, so they do not slow anything.
    inverse = factorize(hessian, torch.full_like(pilot.l2, _UNSPANNED))
    spanned = inverse.solve(hessian)
    kappa = largest_eigenvalue(inverse.solve(spanned @ spanned)).clamp_min(1)

    start = problem.zeros()
    if loss == "poisson":
        start = constant_rate(problem.with_weights(share))
    start = start + pilot.theta * pilot.steps.sign()[:, None]  # rare ones would move too slowly
    distance = torch.linalg.solve_triangular(basis, pilot.theta - start, upper=False, left=False)
    radius = 1.5 * distance.square().sum((1, 2)).sqrt()
    filtered, kept = _GradientFilter(problem, pilot, quota), problem.weights

    def theta_at(point: Tensor) -> Tensor:
        return start + point.unflatten(-1, (k, -1)) @ basis

    def gradients(point: Tensor) -> Vectors:
        return Vectors(rows, LOSSES[loss].slope(problem.margins(theta_at(point)), problem.y), basis)

    def mean_gradient(point: Tensor, _: Tensor | None) -> Tensor:
        return gradients(point).mean(kept)[:, 0]

    def oracle(point: Tensor, _: Tensor | None) -> Tensor:
        nonlocal kept
        vectors = gradients(point)
        kept = filtered(vectors)
        if loss == "hinge":  # the prox stays near the query, so one filtering serves its steps
            gradient = moreau_gradient(mean_gradient, point, 1.0, smoothness=1.0, accuracy=0.5)
        else:
            gradient = vectors.mean(kept)[:, 0]
        return gradient + ((pilot.l2[:, None] * theta_at(point)) @ basis.mT).flatten(1)

    worst = float(kappa.amax())
    level = next((level for level in _KAPPAS if level >= worst), _KAPPAS[-1])
    origin = rows.zeros(k * problem.p)
    point = robust_accel(oracle, origin, radius, smoothness=1.0, kappa=level, n_phases=_PHASES)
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
