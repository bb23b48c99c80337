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

from ..._core.moments import shares_of
from ..._core.numeric import asinh
from ..._core.problem import Problem
from ..._input.screen import Units
from ..bends import Smoother
from .noise import Centre, Evidence, Guess, Prior, Shape, Targets, Working
from .ties import find_ties, gaps

PRIORS = (
    Prior(mean=0.0, sd=1e6, least=-math.inf, most=math.inf, information=1.3),
    Prior(mean=0.0, sd=0.3, least=-2.2, most=2.2, information=2.0),
    # Least squares is the fit that is asked for, so symmetric noise has a finite variance.
    Prior(mean=math.log(12), sd=1.0, least=math.log(3), most=math.log(100), information=0.002),
)
BINS = 96
_LOPSIDED, _MOST_GUESS = 3.0, 1.5  # first skew for each share of excess rows, and at most
_FIRST_FREEDOM = 4.0  # heavy, so that a tail is not first taken for corruption
_BIN = 0.25  # width, in spreads of the targets near their median and in log-distance far from it
_THICKENING = 0.6  # skew lowers the degrees of freedom by this power of its cosh: log-normal tails


def linearized(problem: Problem) -> Problem:
    return problem


def reader(
    sample: Problem, smoother: Smoother, units: Units, theta: Tensor
) -> Callable[[Problem], Targets]:
    centre, spread = sample.y_location
    ties, floor = find_ties(sample, smoother, units, theta), units.rounding(theta)[..., None]

    def read(problem: Problem) -> Targets:
        distance = (problem.y - centre) / spread
        bins = (asinh(distance) / _BIN).round_().add_(BINS // 2).clamp_(0, BINS - 1).long()
        # A rounded value holds the mass of its whole step, however narrow its bin.
        width = distance.square_().add_(1).sqrt_().mul_(_BIN * spread)
        step = gaps(ties.ordered, problem.y).nan_to_num_(posinf=0)
        exposure = (
            torch.ones_like(spread)
            if problem.exposure is None
            else problem.exposure[:, None].sqrt()
        )
        variance, natural = ties.at(problem.y)
        return Targets(
            problem.y, exposure, variance + floor, bins, width.maximum(step), step, natural.all(1)
        )

    return read


def first_guess(targets: Targets, margins: Tensor, weights: Tensor) -> Guess:
    """EM moves the mode and the skew slowly, as each makes up for the other. So both are guessed
    from how many more rows lie below the mean than above it."""
    residuals, shares = targets.y - margins, shares_of(weights)[..., None]
    sizes = targets.rounding.addcmul(residuals, residuals).sqrt_()
    mean = residuals @ shares
    skew = (
        (residuals.sub_(mean).sign_() @ shares).mul_(-_LOPSIDED).clamp_(-_MOST_GUESS, _MOST_GUESS)
    )
    # A two-piece Gaussian's mean is twice its mean size times tanh(skew) from its mode.
    shift = mean.addcmul_(sizes @ shares, skew.tanh(), value=-2)
    scale = (sizes.mul_(targets.exposure) @ shares).mul_(math.sqrt(math.pi / 2)) / skew.cosh()
    freedom = torch.full_like(skew, math.log(_FIRST_FREEDOM))
    return Guess(shift[..., 0], torch.cat([scale.log_(), skew, freedom], -1))


def _form(targets: Targets, residuals: Tensor, shape: Shape) -> tuple[Tensor, ...]:
    """Each row's scale and the relative width of its side, the freedom, and ``cosh(skew)``."""
    skew = shape.shared[..., 1:2]
    cosh, scale = skew.cosh(), shape.log_scale.exp_().div_(targets.exposure)
    freedom = shape.shared[..., 2:].exp() / cosh**_THICKENING
    return scale, torch.addcmul(cosh, residuals.sign(), skew.sinh()), freedom, cosh


def working(targets: Targets, margins: Tensor, shape: Shape, squares: Tensor) -> Working:
    residuals = targets.y - margins
    scale, side, freedom, _ = _form(targets, residuals, shape)
    precision = scale.pow_(-2)
    weight = (precision * (freedom + 1)).div_(side.square_().mul_(freedom + squares))
    return Working(residuals, weight, precision)


def evidence(targets: Targets, centre: Centre, shape: Shape) -> Evidence:
    """Student's constant is taken as the Gaussian's times ``exp(-1 / (4 freedom))``, which is
    within 0.2% from three degrees of freedom."""
    residuals = (targets.y - centre.margins).mul_((1 + centre.doubt).rsqrt_())
    scale, side, freedom, cosh = _form(targets, residuals, shape)
    z = residuals.div_(scale)
    folded = z / side
    squares = (targets.rounding / scale.square()).addcmul_(folded, folded)
    tail, power, inverse = (squares / freedom).log1p_(), freedom + 1, freedom.reciprocal()
    constant = cosh.mul(inverse.mul(0.25).add_(math.log(2 * math.pi) / 2).exp_())
    log_density = (scale * constant).log_().neg_().addcmul_(power, tail, value=-0.5)

    pull = power / (freedom + squares)
    by_scale = pull * squares
    by_freedom = by_scale.addcmul(freedom, tail, value=-1).add_(inverse, alpha=0.5).div_(2)
    lean = shape.shared[..., 1:2].tanh()
    by_skew = pull.mul_(folded).mul_(folded.abs_()).sub_(lean)
    by_skew.addcmul_(lean, by_freedom, value=-_THICKENING)
    scores = torch.stack([by_scale.sub_(1), by_skew, by_freedom], 2)
    return Evidence(log_density, z, squares, centre.doubt, scale, scores)
