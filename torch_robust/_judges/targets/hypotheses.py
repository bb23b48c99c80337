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
from ..._core.problem import Problem
from ..._core.rows import Rows
from .. import scale
from ..start import usual_targets
from .corruption import Hypothesis
from .mixture import Mixture, Sample, fit_mixture
from .proposal import Proposal

_GROSS = Hypothesis(prices=(0.1, 0.1), shuffled=0.0, most=0.5)
_ANY = Hypothesis(prices=(0.6, 0.25), shuffled=0.1, most=0.5)
_MARGIN_PER_ROW = 0.1  # nats
_SELECTION = 6.0
_WIDE_START = 3.0  # spreads of the targets, within which the first hypothesis trusts a residual
_NARROW_START = 3.0  # standard deviations of the noise, within which the second does
_EXPLAINED = 1.5  # the same under the first hypothesis, for the second to try a row again


class Choice(NamedTuple):
    mixture: Mixture
    gross_only: Tensor


class _Test(NamedTuple):
    """The sample, the start's parameters, and the rows that each hypothesis trusts at first,
    and the ``(B,)`` nats that a further corrupt row has to gain."""

    sample: Sample
    theta: Tensor
    wide: Tensor
    narrow: Tensor
    price: Tensor

    def take(self, problems: Tensor) -> _Test:
        parts = (part[problems] for part in self[1:])
        return _Test(self.sample.take(problems), *parts)


def _restart(hypothesis: Hypothesis, test: _Test, best: Mixture) -> Mixture:
    other = fit_mixture(hypothesis, test.sample, test.theta, test.narrow)
    return loop.merge(other.likelihood > best.likelihood, other, best)


def _likelihood_ratio(most: float, bent: bool, test: _Test) -> Choice:
    sample, total, hypothesis = test.sample, test.sample.problem.total, _ANY._replace(most=most)
    gross = fit_mixture(_GROSS, sample, test.theta, test.wide)
    other = fit_mixture(hypothesis, sample, test.theta, test.narrow)

    def wins(other: Mixture) -> Tensor:
        further = (other.rates.total - gross.rates.total).clamp_min(0).sum((1, 2)) * total
        margin = total.log() + test.price * further
        return other.likelihood > gross.likelihood.nan_to_num(-torch.inf) + margin

    if bent:  # the trimmed start may have lost a subgroup that the first hypothesis bends to
        trusted = other.odds.neg().sigmoid().maximum(gross.squares.mean(1) < _EXPLAINED**2)
        again = test._replace(theta=gross.trend.theta, narrow=trusted)
        other = loop.revise(wins(other), partial(_restart, hypothesis), again, other)
    better = wins(other)
    return Choice(loop.merge(better, other, gross), ~better)


def linear_part(values: Tensor, d: int) -> Tensor:
    """Of values for each parameter, those of the ``d`` columns and of the constant."""
    return torch.cat([values[..., :d], values[..., -1:]], -1)


def _with_bends(theta: Tensor, like: Problem) -> Tensor:
    """Parameters for the columns and the constant, with zeros for the bends between them."""
    d = theta.shape[-1] - 1
    return torch.cat([theta[..., :d], like.zeros()[..., d:-1], theta[..., d:]], -1)


def _without_bends(most: float, d: int, test: _Test) -> Choice:
    bent = test.sample.problem
    rows = Rows(linear_part(bent.rows.dense(), d).mT.contiguous().mT, bent.rows.dtype)
    straight = replace(bent, rows=rows, l2=linear_part(bent.l2, d))
    sample = test.sample._replace(problem=straight, prior=linear_part(test.sample.prior, d))
    mixture, gross_only = _likelihood_ratio(
        most, False, test._replace(sample=sample, theta=linear_part(test.theta, d))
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


def choose_hypothesis(sample: Sample, proposal: Proposal, spread: Tensor, bent: Tensor) -> Choice:
    """Fit both from the proposal, and test. Only the problems that are ``bent`` use the bends.

    The first starts from nearly all rows, so that it loses no real subgroup that the start trimmed.
    """
    linear, theta = proposal.linear, proposal.theta
    squares = linear.residuals(theta).square_()
    wide = 1 / (1 + (squares / (_WIDE_START * spread) ** 2).mean(1).square_())
    squares = squares.add_(sample.targets.rounding)
    squares = squares if linear.exposure is None else squares * linear.exposure[:, None]
    squares = squares / scale.variance_of_best(squares, linear.weights, 1 - proposal.most)
    narrow = (squares.mean(1) < _NARROW_START**2) & usual_targets(proposal.sample) & sample.near
    theta = _with_bends(torch.nn.functional.pad(theta, (0, 1 - linear.bias)), sample.problem)
    test = _Test(sample, theta, wide * sample.near, narrow.to(wide.dtype), _price(linear))
    with_bends = partial(_likelihood_ratio, proposal.most, True)
    return loop.branch(bent, with_bends, partial(_without_bends, proposal.most, linear.d), test)
