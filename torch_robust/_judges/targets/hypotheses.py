"""The test of no corruption.

The first hypothesis is that the data is clean, but for *gross* errors, which are ten times too many
for any tail of the noise. The second allows *any* corruption. It has to win by Schwarz's ``log n``
nats, and a little more for each further row that it calls corrupt, since the misfit of any model
grows with the rows. Both have the same model of the clean rows.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import weighted_mean
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._core.rows import Rows
from ..._solvers import least_squares as ls
from .. import scale
from ..start import usual_targets
from .mixture import Mixture, Sample, finds_nothing, first_mixture, fit_mixtures
from .noise import Targets
from .proposal import Proposal

# For shuffles, heaps, strays and shifts: prices, and first shares of the trusted and other rows.
_GROSS = ((1, 0.1, 0.1, 0.1), (0, 0, 0, 0), (0, 1 / 3, 1 / 3, 1 / 3))
_ANY = ((1, 0.6, 0.25, 0.25), (0.1, 0, 0, 0), (1 / 2, 1 / 6, 1 / 6, 1 / 6))
_MARGIN_PER_ROW = 0.1  # nats
_SELECTION = 6.0
_WIDE_START = 3.0  # spreads of the targets, within which the first hypothesis trusts a residual
_NARROW_START = 3.0  # standard deviations of the noise, within which the second does
_EXPLAINED = 2.5  # the same about the wide start's fit, for the second to try a row again,
_SUBGROUP = 0.02  # if this share of the rows is then new to it
_REGIONAL = 4.0  # nats per unit of the chi-squared for corrupt rows that keep to one region
_AHEAD = 1.5  # times the last round's gain: what is left if each gains 0.6 of the one before


class Choice(NamedTuple):
    mixture: Mixture
    gross_only: Tensor


class _Test(NamedTuple):
    """The sample, and how to start on it.

    Attributes:
        sample: with or without bends.
        y: ``(B, k, n)`` on the scale of the margins.
        theta: of the trimmed start.
        wide: ``(B, n)`` trust in nearly all rows, which loses no real subgroup.
        narrow: ``(B, n)`` trust in the rows that fit ``theta``.
        price: ``(B,)`` nats that a further corrupt row has to gain.
        bent: ``(B,)``, whether the problem uses its bends.
    """

    sample: Sample
    y: Tensor
    theta: Tensor
    wide: Tensor
    narrow: Tensor
    price: Tensor
    bent: Tensor

    def take(self, problems: Tensor) -> _Test:
        parts = (part[problems] for part in self[1:])
        return _Test(self.sample.take(problems), *parts)


def _wide_fit(test: _Test) -> tuple[Tensor, Tensor]:
    """Least squares on nearly all rows, and the ``(B, n)`` rows that it explains."""
    problem = replace(test.sample.problem, y=test.y, offset=None)
    kept = problem.weights * test.wide
    theta = ls.solve(problem, kept, steps=1, theta=test.theta)
    squares = _squares(problem, theta, test.sample.targets)
    ratio = scale.mean_square(squares, weighted_mean(squares, kept[:, None])[..., 0])
    return theta, (ratio < _EXPLAINED**2) & test.sample.near


def _squares(problem: Problem, theta: Tensor, targets: Targets) -> Tensor:
    """Squared residuals for one reading, with the variance that rounding stands for."""
    residuals = problem.residuals(theta)
    squares = targets.rounding.addcmul(residuals, residuals)
    return squares if problem.exposure is None else squares * problem.exposure[:, None]


def _likelihood_ratio(test: _Test) -> Choice:
    """The two hypotheses are fitted as one batch.

    The trimmed start may have lost a subgroup that the wide one bends to. There the second
    hypothesis gets another start, with those rows. Bends take more rounds to learn than are run,
    so a fit with them is credited with what it is still gaining. Where even the trimmed start
    finds nothing, that is the answer.
    """
    size, problem, device = len(test.theta), test.sample.problem, test.theta.device
    theta, explained = _wide_fit(test)
    explained = test.narrow.maximum(explained)
    regained = ((explained - test.narrow) * problem.weights).sum(-1) > _SUBGROUP * problem.total
    regained &= test.bent
    again = loop.first(regained, int(regained.sum()))

    lanes = torch.arange(2 * size + len(again), device=device)
    gross, other = lanes[:size], lanes[size : 2 * size]
    problems = torch.cat([gross, gross, again])
    sample = test.sample.take(problems)
    start = first_mixture(
        sample,
        theta=torch.cat([theta, test.theta, theta[again]]),
        pull=torch.cat([test.wide, test.narrow, explained[again]]),
        hypothesis=theta.new_tensor([_GROSS, _ANY])[(lanes // size).clamp_max_(1)],
    )
    fits = fit_mixtures(sample, start, other[problems])

    corrupt = fits.rates.total.sum((1, 2)) * sample.problem.total
    further = (corrupt - corrupt[problems]).clamp_min_(0)
    merit = fits.likelihood.addcmul(test.price[problems], further, value=-1)
    merit.addcmul_(fits.gain.clamp_min(0), test.bent[problems], value=_AHEAD)
    merit.nan_to_num_(-torch.inf)
    _, total, calm = fits.rates
    regional = ((total - calm).clamp_min_(0).square_() / positive(total)).sum((1, 2))
    merit.addcmul_(regional, sample.problem.total, value=-_REGIONAL)
    restarted = other.index_copy(0, again, lanes[2 * size :])
    best = torch.where(merit[restarted] > merit[other], restarted, other)
    clean = finds_nothing(fits, sample.problem.weights)[size : 2 * size]
    better = merit[best] > merit[:size] + problem.total.log()
    best = torch.where(clean, other, torch.where(better, best, gross))
    return Choice(loop.take(fits, best), clean | ~better)


def linear_part(values: Tensor, d: int) -> Tensor:
    """Of values for each parameter, those of the ``d`` columns and of the constant."""
    return torch.cat([values[..., :d], values[..., -1:]], -1)


def _with_bends(theta: Tensor, like: Problem) -> Tensor:
    """Parameters for the columns and the constant, with zeros for the bends between them."""
    d = theta.shape[-1] - 1
    return torch.cat([theta[..., :d], like.zeros()[..., d:-1], theta[..., d:]], -1)


def _without_bends(d: int, rough: bool, test: _Test) -> Choice:
    bent = test.sample.problem
    rows = Rows(linear_part(bent.rows.dense(), d).mT.contiguous().mT, bent.rows.dtype, rough=rough)
    straight = replace(bent, rows=rows, l2=linear_part(bent.l2, d))
    sample = test.sample._replace(problem=straight, prior=linear_part(test.sample.prior, d))
    mixture, gross_only = _likelihood_ratio(
        test._replace(sample=sample, theta=linear_part(test.theta, d))
    )
    trend = mixture.trend._replace(theta=_with_bends(mixture.trend.theta, bent))
    return Choice(mixture._replace(trend=trend), gross_only)


def _price(linear: Problem) -> Tensor:
    """With few rows per column, some half of any rows fits far better than all, even held out.

    On clean Gaussian data that gains about ``4 (p / (n - p))^2`` nats for each row left out. Under
    two rows per column the fit has a ridge, and gains nothing.
    """
    spare = linear.total - linear.p
    selection = torch.where(spare >= linear.p, linear.p / spare, 0).square()
    return _MARGIN_PER_ROW + _SELECTION * selection


def choose_hypothesis(sample: Sample, proposal: Proposal, bent: Tensor) -> Choice:
    """Fit both from the proposal, and test. Only the problems that are ``bent`` use the bends.

    The first starts from nearly all rows, so that it loses no real subgroup that the start trimmed.
    """
    linear, theta = proposal.linear, proposal.theta
    residuals = linear.residuals(theta)
    wide = 1 / (1 + (residuals / (_WIDE_START * linear.y_location[1])).square_().mean(1).square_())
    squares = _squares(linear, theta, sample.targets)
    variance = scale.variance_of_best(squares, linear.weights, 1 - proposal.most)
    narrow = scale.mean_square(squares, variance) < _NARROW_START**2
    narrow &= usual_targets(proposal.sample) & sample.near
    theta = _with_bends(torch.nn.functional.pad(theta, (0, 1 - linear.bias)), sample.problem)
    test = _Test(
        sample, linear.y, theta, wide * sample.near, narrow.to(wide.dtype), _price(linear), bent
    )
    straight = partial(_without_bends, linear.d, linear.rows.rough)
    return loop.branch(bent, _likelihood_ratio, straight, test, shortcut=True)
