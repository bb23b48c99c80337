"""Real values: Student's t with a scale of its own on each side (Fernandez and Steel 1998).

With ``e`` the target's distance from the mode, ``z = e / (scale * exp(skew * sign(e)))`` follows
Student's t. The centre is the mode. The shared parameters are the log-scale, the skew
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
from .noise import BINS, Centre, Evidence, Guess, Prior, Shape, Targets, Working
from .ties import find_ties, gaps

PRIORS = (
    Prior(mean=0.0, sd=1e6, least=-math.inf, most=math.inf, information=1.3),
    Prior(mean=0.0, sd=0.3, least=-2.2, most=2.2, information=2.0),
    # Least squares is the fit that is asked for, so symmetric noise has a finite variance.
    Prior(mean=math.log(12), sd=1.0, least=math.log(3), most=math.log(100), information=0.002),
)
_BIN = 0.25  # width, in spreads of the targets near their median and in log-distance far from it
_THICKENING = 0.6  # skew lowers the degrees of freedom by this power of its cosh: log-normal tails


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


def first_guess(targets: Targets, margins: Tensor, weights: Tensor) -> Guess:
    squares = (targets.y - margins).square_().add_(targets.rounding).mul_(targets.exposure)
    log_scale = weighted_mean(squares, weights[:, None])[..., 0].log() / 2
    others = (torch.full_like(log_scale, prior.mean) for prior in PRIORS[1:])
    return Guess(torch.zeros_like(log_scale), torch.stack([log_scale, *others], -1))


def _freedom(shape: Shape) -> Tensor:
    return shape.shared[..., 2:].exp() / shape.shared[..., 1:2].cosh() ** _THICKENING


def _sides(targets: Targets, residuals: Tensor, shape: Shape) -> tuple[Tensor, Tensor]:
    """Each row's scale, and the relative width of the side that its target is on."""
    skew = shape.shared[..., 1:2]
    scale = shape.log_scale.exp_() * targets.exposure.rsqrt()
    return scale, torch.addcmul(skew.cosh(), residuals.sign(), skew.sinh())


def working(targets: Targets, margins: Tensor, shape: Shape, squares: Tensor) -> Working:
    residuals, freedom = targets.y - margins, _freedom(shape)
    scale, side = _sides(targets, residuals, shape)
    precision = scale.square_().reciprocal_()
    weight = precision / side.square_() * (freedom + 1) / (freedom + squares)
    return Working(residuals, weight, precision)


def evidence(targets: Targets, centre: Centre, shape: Shape) -> Evidence:
    skew, freedom = shape.shared[..., 1:2], _freedom(shape)
    residuals = (targets.y - centre.margins).mul_((1 + centre.doubt).rsqrt_())
    scale, side = _sides(targets, residuals, shape)
    z = residuals.div_(scale)
    folded = z / side
    squares = (targets.rounding / scale.square()).addcmul_(folded, folded)
    tail, pull = (squares / freedom).log1p_(), (freedom + 1) / (freedom + squares)
    half = (freedom + 1) / 2
    constant = half.lgamma() - (half - 0.5).lgamma() - (math.pi * freedom).log() / 2
    log_density = (constant - skew.cosh().log() - scale.log()).addcmul_(half, tail, value=-1)

    by_scale = pull * squares - 1
    by_freedom = ((half.digamma() - (half - 0.5).digamma() - tail) * freedom + by_scale) / 2
    by_skew = pull.mul_(folded).mul_(folded.abs()) - skew.tanh() * (1 + _THICKENING * by_freedom)
    scores = torch.stack([by_scale, by_skew, by_freedom], 2)
    return Evidence(log_density, z, squares, centre.doubt, scale, scores)
