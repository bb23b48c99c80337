"""Real values: Student's t with a scale of its own on each side (Fernandez and Steel 1998).

With ``e`` the target's distance from the mode, ``z = e / (scale * exp(skew * sign(e)))`` follows
Student's t. The centre is the mean, not the mode. The shared parameters are the log-scale, the skew
and the log of the degrees of freedom.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._core.moments import median_and_reach, weighted_mean
from ..._core.numeric import asinh
from ..._core.problem import Problem
from ..._input.screen import Units
from ..bends import Smoother
from .noise import BINS, Centre, Evidence, Prior, Shape, Targets, Working
from .ties import find_ties, gaps

PRIORS = (
    Prior(mean=0.0, sd=1e6, least=-math.inf, most=math.inf, information=1.3),
    Prior(mean=0.0, sd=0.3, least=-1.2, most=1.2, information=2.0),
    # Least squares is the fit that is asked for, so clean noise has a finite variance.
    Prior(mean=math.log(12), sd=1.0, least=math.log(3), most=math.log(100), information=0.002),
)
_BIN = 0.25  # width, in spreads of the targets near their median and in log-distance far from it
_MEAN_SIZE = 0.9  # of Student's t, near enough for all the degrees of freedom that are allowed


def linearized(problem: Problem) -> Problem:
    return problem


def reader(
    sample: Problem, smoother: Smoother, units: Units, theta: Tensor
) -> Callable[[Problem], Targets]:
    centre, spread = (v[..., None] for v in median_and_reach(sample.y, sample.weights[:, None]))
    ties, floor = find_ties(sample, smoother, units, theta), units.rounding(theta)[..., None]

    def read(problem: Problem) -> Targets:
        distance = (problem.y - centre) / spread
        bins = (asinh(distance) / _BIN).round_().add_(BINS // 2).clamp_(0, BINS - 1).long()
        # A rounded value holds the mass of its whole step, however narrow its bin.
        width = distance.square_().add_(1).sqrt_().mul_(_BIN * spread)
        step = gaps(ties.ordered, problem.y).nan_to_num_(posinf=0)
        exposure = (
            torch.ones_like(spread) if problem.exposure is None else problem.exposure[:, None]
        )
        variance, natural = ties.at(problem.y)
        return Targets(
            problem.y, exposure, variance + floor, bins, width.maximum(step), step, natural.all(1)
        )

    return read


def first_scale(targets: Targets, margins: Tensor, weights: Tensor) -> Tensor:
    squares = (targets.y - margins).square_().add_(targets.rounding).mul_(targets.exposure)
    return weighted_mean(squares, weights[:, None])[..., 0].log() / 2


def _sides(targets: Targets, residuals: Tensor, shape: Shape) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's log-scale, distance from the mode in that scale, and the width of its side."""
    skew, log_scale = shape.shared[..., 1:2], shape.log_scale - targets.exposure.log() / 2
    distance = residuals * log_scale.neg().exp_() + 2 * _MEAN_SIZE * skew.sinh()
    return log_scale, distance, torch.addcmul(skew.cosh(), distance.sign(), skew.sinh())


def working(targets: Targets, margins: Tensor, shape: Shape, squares: Tensor) -> Working:
    freedom = shape.shared[..., 2:].exp()
    log_scale, distance, side = _sides(targets, targets.y - margins, shape)
    scale = log_scale.exp()
    precision = scale.square().reciprocal_()
    weight = precision / side.square_() * (freedom + 1) / (freedom + squares)
    return Working(distance.mul_(scale), weight, precision)


def evidence(targets: Targets, centre: Centre, shape: Shape) -> Evidence:
    skew, freedom = shape.shared[..., 1:2], shape.shared[..., 2:].exp()
    residuals = (targets.y - centre.margins).mul_((1 + centre.doubt).rsqrt_())
    log_scale, distance, side = _sides(targets, residuals, shape)
    z = distance / side
    squares = (-2 * log_scale).exp_().mul_(targets.rounding).addcmul_(z, z)
    tail, pull = (squares / freedom).log1p_(), (freedom + 1) / (freedom + squares)
    half = (freedom + 1) / 2
    constant = half.lgamma() - (half - 0.5).lgamma() - (math.pi * freedom).log() / 2
    log_density = (constant - skew.cosh().log() - log_scale).addcmul_(half, tail, value=-1)
    by_scale = pull * squares - 1
    by_skew = (pull * z).mul_(z.abs() - 2 * _MEAN_SIZE * skew.cosh() / side) - skew.tanh()
    by_freedom = ((half.digamma() - (half - 0.5).digamma() - tail) * freedom + by_scale) / 2
    scores, sd = torch.stack([by_scale, by_skew, by_freedom], 2), log_scale.exp()
    return Evidence(log_density, residuals / sd, squares, centre.doubt, sd, scores)
