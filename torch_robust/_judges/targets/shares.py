"""Shares of a known number of trials: a beta-binomial.

Each row's chance of success varies about the model's. The one shared parameter is the log of the
standard deviation of its log-odds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.moments import weighted_mean
from ..._core.numeric import eps, widest
from ..._core.problem import Problem
from ..._input.screen import Units
from ..bends import Smoother
from .noise import Centre, Evidence, Guess, Prior, Shape, Targets, Working

PRIORS = (Prior(mean=-2.0, sd=3.0, least=-6.0, most=1.5, information=0.0),)
_BINS = 20  # between the bins of none and of all
BINS = _BINS + 2
_LARGEST_MARGIN = 15.0
_ROUNDING = 0.1  # variance of a log-odds that comes from few trials, for the start


def _trials(problem: Problem) -> Tensor:
    assert problem.exposure is not None
    return problem.exposure[:, None]


def _log_odds(successes: Tensor, trials: Tensor) -> Tensor:
    return ((successes + 0.5) / (trials - successes + 0.5)).log_()


def linearized(problem: Problem) -> Problem:
    y = _log_odds(problem.y * _trials(problem), _trials(problem))
    y = y if problem.offset is None else y - problem.offset[:, None]
    return replace(problem, y=y, offset=None, exposure=None)


def reader(*_: Problem | Smoother | Units | Tensor) -> Callable[[Problem], Targets]:
    def read(problem: Problem) -> Targets:
        y, trials = problem.y, _trials(problem)
        bins = (y * _BINS).ceil_().long() + (y == 1)
        width = torch.where((y == 0) | (y == 1), 1, trials / _BINS).clamp_min_(1)
        wide = trials.to(widest(y.device))
        one = torch.ones_like(y.sum(-1, keepdim=True))
        return Targets(y * wide, wide, _ROUNDING * one, bins, width, one, y[:, 0] < 0)

    return read


def _chance(targets: Targets, margins: Tensor) -> Tensor:
    return margins.to(targets.y).clamp(-_LARGEST_MARGIN, _LARGEST_MARGIN).sigmoid_()


def _variance(trials: Tensor, chance: Tensor, spread: Tensor) -> Tensor:
    """Of the successes, where ``spread`` is the variance of the log-odds."""
    binomial = chance * (1 - chance)
    return trials * binomial * (1 + trials * binomial * spread) / (1 + binomial * spread)


def first_guess(targets: Targets, margins: Tensor, weights: Tensor) -> Guess:
    chance = _chance(targets, margins)
    binomial = targets.exposure * chance * (1 - chance)
    excess = ((targets.y - targets.exposure * chance).square() - binomial) / (binomial + 1).square()
    shared = (weighted_mean(excess, weights[:, None]).clamp(1e-4, 4).log() / 2).to(margins)
    return Guess(torch.zeros_like(shared[..., 0]), shared)


def working(targets: Targets, margins: Tensor, shape: Shape, _: Tensor) -> Working:
    trials, chance = targets.exposure, _chance(targets, margins)
    slope = trials * chance * (1 - chance)
    precision = slope.square() / _variance(trials, chance, (2 * shape.log_scale).exp())
    # A slope that allows for the distance to go keeps every step short, and leaves the optimum.
    error = targets.y - trials * chance
    secant = slope + error.abs() / 2
    parts = (error / secant, precision * secant / slope, precision)
    return Working(*(part.to(margins) for part in parts))


def evidence(targets: Targets, centre: Centre, shape: Shape) -> Evidence:
    y, trials = targets.y, targets.exposure
    # An uncertain prediction gives way towards the share, as a studentised residual does.
    seen = _log_odds(y, trials).to(centre.margins)
    chance = _chance(targets, torch.lerp(seen, centre.margins, (1 + centre.doubt).rsqrt()))
    spread = (2 * shape.log_scale.to(y)).exp_().clamp_min_(eps(y) ** (1 / 3))
    alpha, beta = 1 / (spread * (1 - chance)), 1 / (spread * chance)
    terms = (alpha + y, alpha, beta + trials - y, beta, alpha + beta, alpha + beta + trials)
    a, b, c, d, e, f = (term.lgamma() for term in terms)
    ways = (trials + 1).lgamma() - (y + 1).lgamma() - (trials - y + 1).lgamma()
    log_density = (a - b) + (c - d) + (e - f) + ways
    a, b, c, d, e, f = (term.digamma() for term in terms)
    score = -2 * (alpha * (a - b + e - f) + beta * (c - d + e - f))
    sd = (_variance(trials, chance, spread) + 1 / 12).sqrt_()
    z = (y - trials * chance) / sd
    parts = (log_density, z, z.square(), centre.doubt, sd, score[:, :, None])
    return Evidence(*(part.to(centre.margins) for part in parts))
