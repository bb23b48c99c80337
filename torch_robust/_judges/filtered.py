"""FastRegression and RobustAccel, with constants estimated from the data.

The theory takes the smoothness, the noise level and a radius as known, and needs well-conditioned
features. An automatic fit supplies those: its kept rows give a whitening that the corruption
cannot hide in. The algorithms then start from a constant model and filter all rows themselves.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.problem import Problem
from .._core.vectors import Vectors
from .._solvers import least_squares as ls
from .._solvers.losses import LOSSES
from .._solvers.plain import constant_rate
from ..functional._accel import phase_length, robust_accel
from ..functional._cov_filter import QuotaFilter
from ..functional._fast_regression import Setting, run_fast_regression
from ..functional._moreau import moreau_gradient
from ..functional._solution import Estimate

_QUOTA = 1.5  # times the corrupt share, since the filter takes some good rows with the bad
_PHASES = 6
_KAPPAS = (2.0, 8.0, 32.0, 128.0)


class Pilot(NamedTuple):
    """The automatic fit: its parameters, row weights, ``(B, k)`` noise variance and penalty."""

    theta: Tensor
    weights: Tensor
    variance: Tensor
    l2: Tensor


def _rate(problem: Problem, pilot: Pilot, bound: float | None) -> Tensor:
    found = 1 - problem.shards.sum(pilot.weights) / problem.total
    return found if bound is None else torch.full_like(found, bound)


def fast_regression(problem: Problem, pilot: Pilot, bound: float | None) -> Estimate:
    share = pilot.weights / problem.shards.sum(pilot.weights)[:, None]
    basis = problem.factor(problem.rows.gram(share), pilot.l2).root(problem.rows.dtype)
    noise = pilot.variance.sum(-1).sqrt()
    radius = problem.shards.sum(share * ls.row_losses(problem.rows.forward(pilot.theta))).sqrt()
    # Past this ratio the remaining phases would only chase rounding error.
    noise = noise.maximum(radius * 2**-20)
    setting = Setting(replace(problem, l2=pilot.l2), noise, torch.ones_like(noise), basis=basis)
    return run_fast_regression(
        setting, problem.zeros(), radius, _rate(problem, pilot, bound).amax().clamp_min(1e-3)
    )


def accelerate(problem: Problem, loss: str, pilot: Pilot, bound: float | None) -> Estimate:
    """RobustAccel in coordinates where the clean objective is about 1-smooth."""
    rows, dtype, k = problem.rows, problem.rows.dtype, problem.y.shape[1]
    share = pilot.weights / problem.shards.sum(pilot.weights)[:, None]
    smooth = LOSSES["logistic" if loss == "hinge" else loss]
    curvature = smooth.curvature(problem.margins(pilot.theta))[:, 0]
    ceiling = 2 * curvature if loss == "poisson" else 0.25 if loss == "logistic" else 1.0
    factor = problem.factor(rows.gram(share * ceiling), pilot.l2)
    basis = factor.root(dtype)
    hessian = rows.gram(share * curvature) + torch.diag_embed(pilot.l2)
    spectrum = torch.linalg.eigvalsh(basis @ hessian @ basis.mT)
    # Directions that no row spans have no gradient either, so they do not slow anything.
    kappa = 1 / spectrum.masked_fill(spectrum < 1e-4, 1).amin(-1)

    start = problem.zeros()
    if loss == "poisson":
        start = constant_rate(problem.with_weights(share))
    distance = ((pilot.theta - start) / factor.scale) @ factor.lower
    radius = 1.5 * distance.square().sum((1, 2)).sqrt().to(dtype)
    rate = _rate(problem, pilot, bound)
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
    point = robust_accel(oracle, origin, radius, smoothness=1.0, kappa=level, n_phases=_PHASES)
    calls = torch.full_like(radius, _PHASES * phase_length(level), dtype=torch.long)
    return Estimate(theta_at(point), kept, calls > 0, calls)
