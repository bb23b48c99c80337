"""EM for a mixture of clean and corrupt targets, on a sample in memory."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import weighted_mean
from ..._core.problem import Problem
from ..bends import Smoother
from . import corruption
from .centre import Trend, next_pull, refit, row_odds
from .corruption import Hypothesis, Rates, Sources
from .noise import Centre, Noise, Shape, Targets, ascend

_SCALE_RANGE = 3.0  # of a row's log-scale about the average
_SHAPE_STEPS = 2  # per step of the centre, which costs a Gram matrix
_MOST_ROUNDS = 20
_TOLERANCE = 1e-3  # nats per row
_SETTLED = 3e-3  # change of the corrupt share


class Sample(NamedTuple):
    """The rows that the mixture is fitted to.

    Attributes:
        noise: the family of the clean targets.
        problem: with the bends among its columns.
        targets: as ``noise`` reads them.
        smoother: for the local scale, and for where the suspects lie.
        prior: ``(B, p)`` precision of each parameter.
        near: ``(B, n)``, whether a row is not far out.
        uneven: ``(B, 1, 1)``, whether the scale may vary with the features.
    """

    noise: Noise
    problem: Problem
    targets: Targets
    smoother: Smoother
    prior: Tensor
    near: Tensor
    uneven: Tensor

    def take(self, problems: Tensor) -> Sample:
        return Sample(
            noise=self.noise,
            problem=self.problem.take(problems),
            targets=loop.take(self.targets, problems),
            smoother=self.smoother.take(problems),
            prior=self.prior[problems],
            near=self.near[problems],
            uneven=self.uneven[problems],
        )


class Mixture(NamedTuple):
    """Both models, and what they say of the sample.

    Attributes:
        trend: the clean rows' centre.
        shape: their noise.
        slopes: ``(B, k, q)`` of the log-scale, on the gentle functions.
        rates: of corruption.
        blame: each target's.
        squares: ``(B, k, n)`` squared residuals in standard deviations.
        odds: ``(B, n)`` log-odds of being corrupt.
        likelihood: ``(B,)`` sum of the log-densities, each row being predicted from the others.
        rounds: ``(B,)``.
    """

    trend: Trend
    shape: Shape
    slopes: Tensor
    rates: Rates
    blame: Sources
    squares: Tensor
    odds: Tensor
    likelihood: Tensor
    rounds: Tensor


def local_scale(log_scale: Tensor) -> Tensor:
    return log_scale.clamp(-_SCALE_RANGE, _SCALE_RANGE)


def _improve(hypothesis: Hypothesis, sample: Sample, old: Mixture, centre: Centre) -> Mixture:
    """Update the rates, weigh the rows, and step the noise's shape and local scale."""
    targets, smoother, weights = sample.targets, sample.smoother, sample.problem.weights
    evidence = sample.noise.evidence(targets, centre, old.shape)
    rates = corruption.estimate(targets, evidence, old.blame, smoother, weights, hypothesis.most)
    copies = weights.clamp_max(1)[:, None]
    own = Sources(*(part * copies for part in old.blame))
    odds, blame, log_density = corruption.weigh(
        targets, evidence, rates, own, hypothesis.prices, sample.problem.total
    )
    odds = row_odds(odds)
    clean = odds.neg().sigmoid_()[:, None]

    trusted = weights[:, None] * clean
    shared = ascend(old.shape.shared, evidence.scores, trusted[:, 0], sample.noise.PRIORS)
    score = evidence.scores[:, :, 0] - weighted_mean(evidence.scores[:, :, 0], trusted)
    information = weighted_mean(score.square(), trusted).clamp_min(1)
    score = score.mul_(clean * sample.uneven).div_(information)
    slopes = smoother.step(old.slopes, score * weights[:, None])
    # A far row could widen its own noise at will, so it is left out here too.
    local = smoother.rows.forward(slopes).sub_(score.mul_(smoother.leverage[:, None] * copies))
    return old._replace(
        shape=Shape(local_scale(local), shared),
        slopes=slopes,
        rates=rates,
        blame=blame,
        squares=evidence.squares,
        odds=odds,
        likelihood=(log_density.sum(1) * weights).sum(-1),
    )


def _round(
    hypothesis: Hypothesis, sample: Sample, old: Mixture, _: int
) -> tuple[Mixture, loop.Progress]:
    step = sample.noise.working(sample.targets, old.trend.margins, old.shape, old.squares)
    trend, centre = refit(sample.problem, old.trend, step, sample.prior, sample.near)
    new = old
    for _ in range(_SHAPE_STEPS):
        new = _improve(hypothesis, sample, new, centre)
    trend = trend._replace(pull=next_pull(trend.pull, new.odds, new.squares))
    done = (new.likelihood - old.likelihood).abs() < _TOLERANCE * sample.problem.total
    done &= (new.rates.total - old.rates.total).abs().amax((1, 2)) < _SETTLED
    return new._replace(trend=trend, rounds=old.rounds + 1), loop.Progress(done)


def fit_mixture(hypothesis: Hypothesis, sample: Sample, theta: Tensor, pull: Tensor) -> Mixture:
    """EM from the centre ``theta``, and each row's first chance of being clean."""
    problem, noise = sample.problem, sample.noise
    margins = problem.margins(theta)
    shift, shared = noise.first_guess(sample.targets, margins, pull * problem.weights)
    theta = theta + torch.nn.functional.pad(shift[..., None], (problem.p - 1, 0))
    margins = margins + shift[..., None]
    zeros, unset = torch.zeros_like(margins), torch.full_like(problem.total, -torch.inf)
    trusted, suspect = zeros + pull[:, None], zeros + 1 - pull[:, None]
    shuffled = hypothesis.shuffled * trusted + suspect * (hypothesis.shuffled > 0) / 2
    gross = suspect * (1 / 6 if hypothesis.shuffled else 1 / 3)
    start = Mixture(
        trend=Trend(theta, margins, pull),
        shape=Shape(zeros, shared),
        slopes=problem.rows.zeros(theta.shape[1], sample.smoother.rows.p),
        rates=Rates(Sources(*[unset] * 4), zeros[..., :1], unset),
        blame=Sources(shuffled, gross, gross, gross),
        squares=zeros,
        odds=zeros[:, 0],
        likelihood=unset,
        rounds=torch.zeros_like(unset, dtype=torch.long),
    )
    return loop.iterate(partial(_round, hypothesis), sample, start, _MOST_ROUNDS)[0]
