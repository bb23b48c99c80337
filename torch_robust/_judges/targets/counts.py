"""Counts: a beta negative binomial with extra zeros.

It is to the Poisson what Student's t is to the Gaussian. With mean ``m``, size ``r`` and tail
``T`` its variance is ``m (1 + m / r) (1 + 1 / T)``, and its tail falls as the power
``alpha = 2 + (r + 1) T``. The shared parameters are the log-scale ``-log(r) / 2``, ``log(T)``, and
the log-odds of an extra zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.moments import weighted_mean
from ..._core.numeric import eps, positive, widest
from ..._core.problem import Problem
from ..._core.select import median, spread_levels
from ..._input.screen import Units
from ..bends import Smoother
from .noise import Centre, Evidence, Guess, Prior, Shape, Targets, Working

PRIORS = (
    Prior(mean=-1.0, sd=3.0, least=-6.0, most=1.5, information=0.0),
    Prior(mean=2.0, sd=1.5, least=0.7, most=5.0, information=0.0),
    Prior(mean=-4.0, sd=2.0, least=-9.0, most=5.0, information=0.0),
)
BINS = 256
_GLANCE, _WHOLE, _FAIR_COUNT = 31, 1e-5, 20
_EXACT = 128  # counts below this have a bin each, so that codes and round numbers stand out
_BIN = 0.15  # relative width of the others
_LOG_MEANS = (-20.0, 30.0)
_ROUNDING = 0.1  # variance of the log of a small count that is due to its being whole


def in_whole_units(problem: Problem) -> Problem:
    """Amounts that are no counts have no unit of their own, so a typical one is made a fair count.

    The offset takes up the factor, and the parameters keep their meaning.
    """
    sizes = problem.weights * (problem.y[:, 0] > 0)
    sizes = sizes + problem.weights * (problem.shards.sum(sizes) == 0)[:, None]
    seen = (
        problem.bare().with_weights(sizes).at_levels(spread_levels(_GLANCE, 0, problem.y)).y[:, 0]
    )
    whole = median((seen - seen.round()).abs() / positive(seen)) < _WHOLE
    factor = torch.where(whole, 1, _FAIR_COUNT / positive(median(seen)))[:, None]
    offset = factor.log().expand_as(sizes) + (0 if problem.offset is None else problem.offset)
    return replace(problem, y=problem.y * factor[:, None], offset=offset)


def linearized(problem: Problem) -> Problem:
    y = (problem.y + 0.5).log_()
    return replace(
        problem, y=y if problem.offset is None else y - problem.offset[:, None], offset=None
    )


def reader(*_: Problem | Smoother | Units | Tensor) -> Callable[[Problem], Targets]:
    def read(problem: Problem) -> Targets:
        y, one = problem.y, torch.ones_like(problem.y.sum(-1, keepdim=True))
        large = _EXACT + (y / _EXACT).clamp_min(1).log() / _BIN
        bins = y.minimum(large).round_().clamp_max_(BINS - 1).long()
        width = torch.where(y < _EXACT, 1, _BIN * y)
        return Targets(y.to(widest(y.device)), one, _ROUNDING * one, bins, width, one, y[:, 0] < 0)

    return read


def _mean(targets: Targets, margins: Tensor) -> Tensor:
    return margins.to(targets.y).clamp(*_LOG_MEANS).exp_()


def first_guess(targets: Targets, margins: Tensor, weights: Tensor) -> Guess:
    y, mean, weights = targets.y, _mean(targets, margins), weights[:, None]
    ratio = weighted_mean(y, weights).clamp_min(1e-3) / weighted_mean(mean, weights)
    # Zeros are extra as far as even a geometric count of the others' size would have fewer.
    size = weighted_mean(y, weights * (y > 0)).clamp_min(1)
    zeros = (weighted_mean((y == 0).to(y), weights) - 1 / size) / (1 - 1 / size).clamp_min(1e-3)
    zeros = zeros.clamp(0.02, 0.98)
    mean = mean * ratio / (1 - zeros)
    excess = weighted_mean(
        ((y - mean).square() - y) / (mean + 1).square(), weights * (1 - zeros * (y == 0))
    )
    shared = [
        excess.clamp(1e-4, 4).log() / 2,
        torch.full_like(zeros, PRIORS[1].mean),
        zeros.logit(),
    ]
    return Guess(ratio.log()[..., 0].to(margins), torch.cat(shared, -1).to(margins))


def _parameters(shape: Shape, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The size, the tail and the chance of an extra zero."""
    # Past this size the log-gamma functions would cancel to rounding error.
    size = (-2 * shape.log_scale.to(like)).exp_().clamp_max_(eps(like) ** (-1 / 3))
    shared = shape.shared.to(like)
    return size, shared[..., 1:2].exp(), shared[..., 2:].sigmoid()


def _variance(mean: Tensor, size: Tensor, tail: Tensor, zeros: Tensor) -> Tensor:
    inner = mean / (1 - zeros)
    return mean * ((1 + inner / size) * (1 + 1 / tail) + zeros * inner)


def working(targets: Targets, margins: Tensor, shape: Shape, _: Tensor) -> Working:
    mean = _mean(targets, margins)
    precision = mean.square() / _variance(mean, *_parameters(shape, mean))
    # The curvature midway to the count keeps every step under 2, and leaves the optimum as it is.
    midway = (mean + targets.y) / 2
    parts = ((targets.y - mean) / midway, precision * midway / mean, precision)
    return Working(*(part.to(margins) for part in parts))


def evidence(targets: Targets, centre: Centre, shape: Shape) -> Evidence:
    y, mean = targets.y, _mean(targets, centre.margins)
    size, tail, zeros = _parameters(shape, mean)
    # An uncertain prediction gives way towards the count, as a studentised residual does.
    mean = mean * ((y + mean.clamp_max(0.5)) / mean) ** (1 - (1 + centre.doubt).rsqrt())
    alpha = 2 + (size + 1) * tail
    beta = mean / (1 - zeros) * (alpha - 1) / size
    terms = (
        size + y,
        size,
        alpha + size,
        alpha,
        beta + y,
        beta,
        alpha + beta,
        alpha + beta + size + y,
    )
    a, b, c, d, e, f, g, h = (term.lgamma() for term in terms)
    counted = (a - b) + (c - d) + (e - f) + (g - h) - (y + 1).lgamma() + (-zeros).log1p()
    log_density = torch.where(y == 0, counted.logaddexp(zeros.log()), counted)
    share = (counted - log_density).exp_()  # the chance that the count is no extra zero

    a, b, c, d, e, f, g, h = (term.digamma() for term in terms)
    by_log_beta = (e - f + g - h) * beta
    by_alpha = c - d + g - h + by_log_beta / (alpha - 1)
    by_log_size = (a - b + c - h + by_alpha * tail) * size - by_log_beta
    scores = [
        -2 * by_log_size * share,
        by_alpha * (alpha - 2) * share,
        1 - share - zeros + by_log_beta * zeros * share,
    ]
    sd = (_variance(mean, size, tail, zeros) + 1 / 12).sqrt_()
    z = (y - mean) / sd
    parts = (log_density, z, z.square(), centre.doubt, sd, torch.stack(scores, 2))
    return Evidence(*(part.to(centre.margins) for part in parts))
