"""The automatic recipe for counts.

A start that bounds each row's pull, the search for poison in the features, then readmission by
deviance residuals. Their scale is at least Poisson's, so overdispersed counts are not flagged.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.moments import MAD_TO_SD
from .._core.numeric import positive
from .._core.problem import Problem
from .._core.select import quantile
from .._input.options import Options
from .._solvers import least_squares as ls
from .._solvers.losses import LOSSES, rate
from .._solvers.newton import newton
from . import glm, scale
from .filtered import accelerate
from .outcome import Outcome
from .poison.quarantine import Court, Quarantine, no_groups, quarantine

_POISSON = LOSSES["poisson"]
_FREE_STEPS = 15  # afterwards rows only come back, which rules out a cycle


class _Fit(NamedTuple):
    theta: Tensor
    kept: Tensor
    variance: Tensor
    steps: Tensor


def _deviances(problem: Problem, theta: Tensor) -> Tensor:
    return 2 * _POISSON.value(problem.rows.forward(theta), problem.y).clamp_min_(0)


def _dispersion(problem: Problem, deviances: Tensor) -> Tensor:
    middle = quantile(deviances, problem.weights[:, None], 0.5, problem.shards)
    return (middle * MAD_TO_SD**2).clamp_min(1)


def _limit(problem: Problem) -> Tensor:
    return scale.cutoff(problem.total, (problem.total - problem.p).clamp_min(30)).square()


def _constant(problem: Problem) -> Tensor:
    theta = problem.zeros()
    if problem.bias:
        middle = quantile(problem.y, problem.weights[:, None], 0.5, problem.shards)
        theta[..., -1] = (middle + 0.5).log()
    return theta


def _bounded_start(problem: Problem) -> Tensor:
    """Quasi-likelihood with Huber's weights, from the median count."""

    def step(problem: Problem, fit: _Fit, _: int) -> tuple[_Fit, loop.Progress]:
        mean = rate(problem.rows.forward(fit.theta))
        misfit = (problem.y - mean).square() / (mean + 0.5)
        pull = (_dispersion(problem, misfit)[..., None] / positive(misfit)).sqrt().clamp_max(1)
        weights = problem.weights * pull[:, 0]
        ridge = problem.ridge(weights)
        factor = problem.factor(problem.rows.gram(weights * (mean[:, 0] + 0.1)), ridge)
        descent = ls.descent(problem, fit.theta, problem.y - mean, weights, ridge)
        move = factor.solve(descent)
        done = (move * descent).sum((1, 2)) <= 1e-3 * problem.total
        longest = problem.shards.max(problem.rows.forward(move).abs_()[:, 0] * weights.sign())
        theta = fit.theta + move * (2 / longest.clamp_min(2))[:, None, None]
        return fit._replace(theta=theta), loop.Progress(done)

    one = torch.ones_like(problem.total)
    return loop.iterate(step, problem, _Fit(_constant(problem), one, one, one), 50)[0].theta


def _readmit(problem: Problem, theta: Tensor, bound: float | None = None) -> _Fit:
    """Alternate keeping the rows within the cut-off of the fit, and refitting on them."""

    def step(problem: Problem, fit: _Fit, _: int) -> tuple[_Fit, loop.Progress]:
        deviances, one = _deviances(problem, fit.theta), torch.ones_like(problem.total)
        variance = scale.windowed_variance(
            deviances, problem.weights, fit.variance, one * 9, one, one[:, None], problem.shards
        )
        scores = scale.mean_square(deviances, variance)
        kept = problem.weights * (scores <= _limit(problem)[:, None])
        if bound is not None:
            kept = kept.maximum(problem.keep(scores, bound))
        kept = kept.maximum(fit.kept * (fit.steps >= _FREE_STEPS)[:, None])
        refit = newton(problem.with_weights(kept), _POISSON, fit.theta, max_iter=1)
        same = problem.shards.sum((kept - fit.kept).abs()) <= problem.total / 5000
        return _Fit(refit.theta, kept, variance, fit.steps + 1), loop.Progress(same)

    variance = _dispersion(problem, _deviances(problem, theta))
    start = _Fit(theta, problem.weights * 0, variance, problem.total * 0)
    return loop.iterate(step, problem, start, 50)[0]


def _price(problem: Problem, margins: Tensor, members: Tensor) -> Tensor:
    return (_POISSON.value(margins, problem.y)[:, 0].clamp_max(3) * members).sum(-1)


def _contradicts(rest: Problem, _: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """Whether far more of the group's rows are beyond the cut-off than of the others."""
    fit = _readmit(rest, _bounded_start(rest))
    beyond = scale.mean_square(_deviances(rest, fit.theta), fit.variance) > _limit(rest)[:, None]
    share = (members * beyond).sum(-1) / positive(members.sum(-1))
    return fit.theta, share > 1.25 - fit.kept.sum(-1) / rest.total


def _search(problem: Problem) -> Tensor:
    usual = problem.with_weights(glm.ordinary_rows(problem))
    fit = _readmit(usual, _bounded_start(usual))
    start = Quarantine(fit.theta, fit.kept, no_groups(problem))
    return quarantine(Court(_POISSON, _price, _contradicts), problem, start).theta


def _solve(problem: Problem, options: Options, theta: Tensor, kept: Tensor) -> Outcome:
    final = problem.with_weights(kept)
    if options.l2 is None:
        final = glm.with_prior(final, glm.choose_prior(final, _POISSON, theta), kept)
    fit = newton(final, _POISSON, theta)
    mean = positive(rate(fit.margins))
    pearson = torch.where(kept[:, None] > 0, (problem.y - mean).square() / mean, 0)
    spare = (final.total - problem.p).maximum(final.total / 2)
    variance = (problem.shards.sum(pearson * kept[:, None]) / spare[:, None]).clamp_min(1)
    scores = scale.mean_square(_deviances(problem, fit.theta), variance).sqrt()
    outliers = (kept == 0) & (problem.weights > 0)
    return Outcome(
        fit.theta, kept, outliers, scores, _limit(problem).sqrt(), variance, final.l2,
        fit.converged, fit.n_iter,
    )  # fmt: skip


def fit_poisson(problem: Problem, options: Options) -> Outcome:
    sample = problem.sample(glm.sample_size(problem))
    search = problem
    if options.l2 is None:
        # Wild counts would mislead the evidence, so the search has a fixed, mild prior.
        prior = torch.full_like(sample.total, min(sample.p**2 / sample.n, 4.0))
        sample = glm.with_prior(sample, prior, glm.ordinary_rows(sample))
        search = replace(problem, l2=sample.l2 * (sample.total / problem.total)[:, None])
    if options.contamination == 0:
        return _solve(problem, options, _constant(problem), problem.weights)
    fit = _readmit(search, _search(sample), options.contamination)
    outcome = _solve(problem, options, fit.theta, fit.kept)
    if options.method == "auto":
        return outcome
    estimate = accelerate(problem, "poisson", outcome, options.contamination)
    fit = _readmit(search, estimate.theta, options.contamination)
    return _solve(problem, options, fit.theta, fit.kept)._replace(n_iter=estimate.n_iter)
