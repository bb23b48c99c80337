"""EM for a mixture of clean and corrupt targets, on a sample in memory."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import shares_of
from ..._core.problem import Problem
from ..bends import Smoother
from . import corruption
from .centre import Trend, next_pull, refit, row_odds
from .corruption import Rates
from .noise import Evidence, Noise, Shape, Targets, ascend, table_of

_SCALE_RANGE = 3.0  # of a row's log-scale about the average
NEGLIGIBLE = 0.005  # corrupt share of the rows
_UNCHECKED, _LEAST_ROUNDS, _MOST_ROUNDS = 2, 4, 12
_FEW_ROWS = 256  # each doubling from here allows one more round, as it doubles the nats at stake
_TOLERANCE = 2e-3  # nats per row
_SETTLED = 3e-3  # change of the corrupt share
_SHAPE_STEPS = 2  # per round, whose step of the centre costs a Gram matrix


class Sample(NamedTuple):
    """The rows that the mixture is fitted to, and how much corruption may be claimed.

    Attributes:
        noise: the family of the clean targets.
        most: the largest corrupt share.
        problem: with the bends among its columns.
        targets: as ``noise`` reads them.
        smoother: for the local scale, and for where the suspects lie.
        prior: ``(B, p)`` precision of each parameter.
        near: ``(B, n)``, whether a row is not far out.
        uneven: ``(B, 1, 1)``, whether the scale may vary with the features.
    """

    noise: Noise
    most: float
    problem: Problem
    targets: Targets
    smoother: Smoother
    prior: Tensor
    near: Tensor
    uneven: Tensor

    def take(self, problems: Tensor) -> Sample:
        parts = (loop.take(part, problems) for part in self[3:])
        return Sample(self.noise, self.most, self.problem.take(problems), *parts)  # type: ignore[arg-type]


class Mixture(NamedTuple):
    """Both models, and what they say of the sample.

    Attributes:
        trend: the clean rows' centre.
        shape: their noise.
        slopes: ``(B, k, q)`` of the log-scale, on the smoother's basis.
        rates: of corruption.
        shuffles: as in :class:`corruption.Survey`.
        prices: as in :func:`corruption.blame_of`.
        blame: ``(B, k, 4, n)`` chance of each source.
        squares: ``(B, k, n)`` squared residuals in standard deviations.
        odds: ``(B, n)`` log-odds of being corrupt.
        likelihood: ``(B,)`` sum of the log-densities, each row being predicted from the others.
        gain: ``(B,)`` of that in the last round.
    """

    trend: Trend
    shape: Shape
    slopes: Tensor
    rates: Rates
    shuffles: Tensor
    prices: Tensor
    blame: Tensor
    squares: Tensor
    odds: Tensor
    likelihood: Tensor
    gain: Tensor


def local_scale(log_scale: Tensor) -> Tensor:
    return log_scale.clamp_(-_SCALE_RANGE, _SCALE_RANGE)


def _reshape(
    sample: Sample, priors: Tensor, old: Mixture, evidence: Evidence, own_leverage: Tensor
) -> Mixture:
    """Step the noise's shape and its local scale, on the rows that are clean."""
    smoother, weights = sample.smoother, sample.problem.weights[:, None]
    clean = old.odds.neg().sigmoid_()[:, None]
    trusted = weights * clean
    shared = ascend(old.shape.shared, evidence.scores, trusted, priors)
    shares, score = shares_of(trusted).mT, evidence.scores[:, :, 0]
    score = score - score @ shares
    information = (score.square() @ shares).clamp_min_(1)
    score = score.mul_(clean).mul_(sample.uneven / information)
    slopes = smoother.slopes(score.baddbmm(old.slopes, smoother.basis).mul_(weights))
    # A far row could widen its own noise at will, so it is left out here too.
    local = score.mul_(own_leverage).baddbmm_(slopes, smoother.basis, beta=-1)
    return old._replace(shape=Shape(local_scale(local), shared), slopes=slopes)


def _round(sample: Sample, priors: Tensor, old: Mixture) -> Mixture:
    """One step of the centre, and a few of the rates, the rows' chances and the noise."""
    noise, most, problem, targets, smoother, prior, near, _uneven = sample
    step = noise.working(targets, old.trend.margins, old.shape, old.squares)
    trend, centre = refit(problem, old.trend, step, prior, near)
    evidence = noise.evidence(targets, centre, old.shape)
    row, copy = problem.total[:, None, None].reciprocal(), problem.weights.clamp_max(1)[:, None]
    survey = corruption.survey(
        targets, evidence, old.blame, smoother, problem.weights, row, noise.BINS
    )
    fixed = corruption.fixed_places(targets, survey.shuffles)
    own_share, own_leverage, new = (copy * row)[:, None], copy * smoother.leverage, old
    for index in range(_SHAPE_STEPS):
        evidence = noise.evidence(targets, centre, new.shape) if index else evidence
        places = corruption.places_of(targets, evidence, fixed)
        rates = corruption.estimate(survey, places, new.blame, row, most)
        weighing = corruption.weigh(evidence, places, rates, row, new.blame * own_share)
        blame = corruption.blame_of(weighing, evidence, old.prices)
        new = new._replace(blame=blame, odds=row_odds(weighing.odds))
        new = _reshape(sample, priors, new, evidence, own_leverage)
    likelihood = weighing.density.log_().mul_(problem.weights[:, None]).sum((1, 2))
    return new._replace(
        trend=trend._replace(pull=next_pull(trend.pull, new.odds, evidence.squares)),
        rates=rates,
        shuffles=survey.shuffles,
        squares=evidence.squares,
        likelihood=likelihood,
        gain=likelihood - old.likelihood,
    )


def first_mixture(sample: Sample, theta: Tensor, pull: Tensor, hypothesis: Tensor) -> Mixture:
    """From the centre ``theta``, and each row's first chance of being clean.

    ``hypothesis`` is ``(B, 3, 4)``: for each source, its price, its first share of the trusted
    rows, and its first share of the others. EM never leaves a share of 0.
    """
    problem, noise = sample.problem, sample.noise
    margins = problem.margins(theta)
    shift, shared = noise.first_guess(sample.targets, margins, pull * problem.weights)
    theta = theta + torch.nn.functional.pad(shift[..., None], (problem.p - 1, 0))
    zeros, unset = torch.zeros_like(margins), torch.full_like(problem.total, -torch.inf)
    prices, of_trusted, of_others = hypothesis[:, :, None, :, None].unbind(1)
    blame = torch.lerp(of_others, of_trusted, pull[:, None, None])
    return Mixture(
        trend=Trend(theta, margins + shift[..., None], pull),
        shape=Shape(zeros, shared),
        slopes=problem.rows.zeros(theta.shape[1], sample.smoother.basis.shape[1]),
        rates=corruption.no_rates(margins, noise.BINS),
        shuffles=problem.rows.zeros(theta.shape[1], noise.BINS),
        prices=prices,
        blame=blame.expand(-1, theta.shape[1], -1, -1),
        squares=zeros,
        odds=zeros[:, 0],
        likelihood=unset,
        gain=unset,
    )


def finds_nothing(mixture: Mixture, weights: Tensor) -> Tensor:
    flagged = mixture.odds.clamp_min(0).mul_(weights).sum(-1) > 0
    return ~flagged & (mixture.rates.total.amax((1, 2)) < NEGLIGIBLE)


class _Fits(NamedTuple):
    """Fits, and for each the position of the one that ends it by finding nothing."""

    sample: Sample
    position: Tensor
    leader: Tensor

    def take(self, some: Tensor) -> _Fits:
        return _Fits(self.sample.take(some), self.position[some], self.leader[some])


def fit_mixtures(sample: Sample, mixture: Mixture, leader: Tensor) -> Mixture:
    """Each fit runs until it settles, or until the fit at its ``leader`` position finds nothing."""
    priors = table_of(sample.noise.PRIORS, mixture.likelihood)
    rounds = itertools.count(_UNCHECKED + 1)

    def step(fits: _Fits, old: Mixture, _: int) -> tuple[Mixture, loop.Progress]:
        new, problem = _round(fits.sample, priors, old), fits.sample.problem
        empty = finds_nothing(new, problem.weights)
        done = empty.new_zeros(len(leader)).index_copy_(0, fits.position, empty)[fits.leader]
        if (extra := next(rounds) - _LEAST_ROUNDS) >= 0:
            moved = (new.rates.total - old.rates.total).abs().amax((1, 2))
            done |= (new.gain.abs() < _TOLERANCE * problem.total) & (moved < _SETTLED)
            done |= problem.total < _FEW_ROWS * 2**extra
        return new, loop.Progress(done)

    for _ in range(_UNCHECKED):
        mixture = _round(sample, priors, mixture)
    fits = _Fits(sample, torch.arange(len(leader), device=leader.device), leader)
    return loop.iterate(step, fits, mixture, _MOST_ROUNDS - _UNCHECKED)[0]
