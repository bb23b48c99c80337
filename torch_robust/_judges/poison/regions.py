"""Poison among two classes: a region whose labels the other rows contradict, at a cost to them."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.numeric import choose, positive
from ..._core.problem import Problem
from ..._core.select import quantile
from ..._solvers.losses import LOSSES, signed
from ..._solvers.newton import newton
from ..._solvers.penalty import choose_prior, with_prior
from ..labels import flips
from ..start import Columns
from .halfspace import Halfspaces
from .quarantine import Court, Quarantine, in_doubt, no_groups, quarantine

_LOGISTIC = LOSSES["logistic"]
_EVIDENCE = 5.0  # log-likelihood that the two flip rates must gain
_EXCESS, _WRONG = 0.15, 0.2  # shares of a group: beyond the prediction, and against it
_SPILL = 0.4  # of the product of a region's clean and poisoned shares, expected outside it
_MOST_OF_CLASS = 0.4
_COST = 1.1  # factor on the other rows' loss, from including the group


def _with_flips(
    problem: Problem, theta: Tensor, start: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The plain fit, or the fit with flip rates where that is clearly better."""
    plain = newton(problem, _LOGISTIC, theta, tol=1e-4)
    rates = problem.rows.zeros(2) + 0.05
    noisy = flips.fit_flips(problem, 1.3 * plain.theta if start is None else start, rates)
    better = noisy.objective < plain.objective - _EVIDENCE
    return choose(better, noisy.theta, plain.theta), noisy.rates * better[:, None]


def _poison_shares(problem: Problem, margins: Tensor, members: Tensor) -> Tensor:
    """``(B, S, 2)``: the share of poisoned ones, or zeros, that explains each group's excess."""
    clean = torch.sigmoid(margins)
    excess = problem.shards.sum(members * (problem.y - clean))
    room = problem.shards.inner(members, torch.cat([1 - clean, clean], 1))
    return (torch.stack([excess, -excess], -1) / positive(room)).clamp(0, 0.999)


def _price(problem: Problem, margins: Tensor, members: Tensor) -> Tensor:
    rates = _poison_shares(problem, margins, members[:, None])[:, 0].clamp_min(flips.LEAST_RATE)
    return flips.surprise(problem.with_weights(members), margins, rates)


def _contradicts(rest: Problem, theta: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the group's labels are far more often one class than the other rows predict.

    That is true of a class that lies apart too, and of a natural part of one. But the first is
    most of its class, and the second costs the other rows little to keep.
    """
    theta, rates = _with_flips(rest, theta)
    margins = rest.margins(theta)
    chance = flips.observed(torch.sigmoid(margins), rates)[:, 0]
    size = positive(members.sum(-1))
    excess = (members * (rest.y[:, 0] - chance)).sum(-1) / size
    wrong = (members * (signed(margins, rest.y)[:, 0] < 0)).sum(-1) / size
    contradicted = (excess.abs() > _EXCESS + 1 / size.sqrt()) & (wrong > _WRONG)

    both, label = rest.with_weights(rest.weights + members), rest.y[:, 0] == (excess > 0)[:, None]
    share = (members * label).sum(-1) / positive((both.weights * label).sum(-1))
    fits = (newton(part, _LOGISTIC, theta / 2, tol=1e-3).margins for part in (both, rest))
    bent, alone = ((_LOGISTIC.value(m, rest.y)[:, 0] * rest.weights).sum(-1) for m in fits)
    return theta, contradicted & (share < _MOST_OF_CLASS) & (bent > _COST * alone)


class Regions(NamedTuple):
    """Half-spaces, their ``(B, S, 2)`` shares of poisoned ones and zeros, and the rest's fit."""

    groups: Halfspaces
    shares: Tensor
    theta: Tensor

    def rows_of(self, problem: Problem) -> Tensor:
        """``(B, n)`` bool: the rows that are more likely poison than not."""
        share = torch.lerp(self.shares[..., 1:], self.shares[..., :1], problem.y)
        # Clean rows inside a region show that the poison overlaps them, and so spills out of it.
        inside = self.groups.contain(problem.rows)
        share = share.mul_(torch.lerp(_SPILL * (1 - share), inside, inside)).amax(1)
        return share.logit() + _LOGISTIC.value(problem.margins(self.theta), problem.y)[:, 0] > 0


def find_poison(sample: Problem, columns: Columns) -> Regions:
    """Search an in-memory ``sample``, wherever the plain fit shows a sign of any."""
    typical = quantile(columns.distance, sample.weights, 0.5).clamp_min(1)[:, None]
    usual = sample.weights * (columns.distance.square() <= typical.square() * (4 + 30 / sample.p))
    sample = with_prior(
        sample, choose_prior(sample.with_weights(usual), _LOGISTIC, sample.zeros()), usual
    )
    plain = newton(sample, _LOGISTIC, sample.zeros(), tol=1e-3)
    search = partial(quarantine, Court(_LOGISTIC, _price, _contradicts))
    start = Quarantine(sample.zeros(), sample.weights, no_groups(sample))
    theta, _, groups = loop.revise(in_doubt(sample, _LOGISTIC, plain), search, sample, start)
    members = groups.contain(sample.rows) * sample.weights[:, None]
    return Regions(groups, _poison_shares(sample, sample.margins(theta), members), theta)
