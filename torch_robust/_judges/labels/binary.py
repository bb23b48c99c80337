"""The automatic recipe for two classes.

Two things can be wrong. Poison lies together and is strong enough to be fitted, so it is found in
the features and judged by a fit without it. Flipped labels lie anywhere, and are found by a model
of the flip rates, used only where it beats the plain one by a likelihood-ratio test. The answer is
an ordinary logistic or hinge fit of the rows that neither explains better as corrupt.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.numeric import choose, positive
from ..._core.problem import Problem
from ..._core.select import kth
from ..._input.options import Options
from ..._solvers.losses import LOSSES, signed
from ..._solvers.newton import Optimum, newton
from ..._solvers.penalty import choose_prior, with_prior
from ..poison.halfspace import Halfspaces, disagreement
from ..poison.quarantine import Court, Quarantine, in_doubt, no_groups, quarantine
from ..verdict import Verdict
from . import flips
from .noise import class_minimum
from .remote import ordinary_rows, remote_rows

_LOGISTIC = LOSSES["logistic"]
_EVIDENCE = 5.0  # log-likelihood that the two flip rates must gain
_BACKGROUND = 0.01  # flips expected in data that shows no sign of any


class _Noise(NamedTuple):
    """The clean model, the flip rates (0 if there is no evidence of any), and poisoned regions."""

    theta: Tensor
    rates: Tensor
    groups: Halfspaces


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
    """Whether the group's labels are far more often one class than the other rows predict."""
    theta, rates = _with_flips(rest, theta)
    margins = rest.margins(theta)
    chance = flips.observed(torch.sigmoid(margins), rates)[:, 0]
    size = positive(members.sum(-1))
    excess = (members * (rest.y[:, 0] - chance)).sum(-1) / size
    wrong = (members * (signed(margins, rest.y)[:, 0] < 0)).sum(-1) / size
    return theta, (excess.abs() > 0.15 + 1 / size.sqrt()) & (wrong > 0.2)


def _tails_too_heavy(problem: Problem, fit: Optimum) -> Tensor:
    """A score test for the mark of flips: errors fall off too slowly with the margin."""
    weights, margins = problem.weights, fit.margins
    residuals = _LOGISTIC.slope(margins, problem.y) * weights[:, None]
    curvature = _LOGISTIC.curvature(margins[:, 0]) * weights
    bends = torch.cat([margins * margins.abs(), margins.abs()], 1)
    return disagreement(problem, bends, residuals, curvature, fit.factor).amax(-1) > 2.5


def _investigate(problem: Problem, noise: _Noise) -> _Noise:
    start = Quarantine(problem.zeros(), ordinary_rows(problem), noise.groups)
    held = quarantine(Court(_LOGISTIC, _price, _contradicts), problem, start)
    theta, rates = _with_flips(problem.with_weights(held.kept), held.theta)
    return _Noise(theta, rates, held.groups)


def _diagnose(problem: Problem) -> _Noise:
    """On a subsample: the plain fit if nothing speaks against it, else the full search."""
    plain = newton(problem, _LOGISTIC, problem.zeros(), tol=1e-3)
    doubt = in_doubt(problem, _LOGISTIC, plain) | _tails_too_heavy(problem, plain)
    noise = _Noise(plain.theta, problem.rows.zeros(2), no_groups(problem))
    return loop.revise(doubt, _investigate, problem, noise)


def _poison_odds(problem: Problem, margins: Tensor, inside: Tensor) -> Tensor:
    """The ``(B, n)`` log-odds of being poison, for rows ``inside`` a poisoned region."""
    shares = _poison_shares(problem, margins, inside * problem.weights[:, None])
    share = torch.lerp(shares[..., 1:], shares[..., :1], problem.y).mul_(inside).amax(1)
    return share.logit() + _LOGISTIC.value(margins, problem.y)[:, 0]


def _balanced_cutoff(problem: Problem, margins: Tensor, odds: Tensor) -> Tensor:
    """The log-odds cut-off at which the kept rows are neither too sure nor too unsure.

    Cutting at even odds would leave the doubtful flips in, or take honest errors out, and so
    shrink or stretch the final fit. This drops contradicted rows until those two cancel.
    """
    agreement = signed(margins, problem.y)[:, 0]
    pull = problem.weights * agreement * torch.sigmoid(-agreement)
    against = (-pull).clamp_min(0)
    surplus = -problem.shards.sum(pull)
    cutoff = -kth(-odds, against, surplus.clamp_min(1e-9), problem.shards)
    return cutoff.clamp(-1, 1.5)


class _Odds(NamedTuple):
    noise: _Noise
    odds: Tensor
    cutoff: Tensor


def _judge(refine: bool, problem: Problem, verdict: _Odds) -> _Odds:
    noise = verdict.noise
    inside = noise.groups.contain(problem.rows)
    if refine:  # the diagnosis saw only a subsample
        rest = problem.with_weights(problem.weights * (1 - inside.amax(1)))
        fit = flips.fit_flips(rest, noise.theta, noise.rates.clamp_min(flips.LEAST_RATE), 4)
        noise = noise._replace(theta=fit.theta, rates=fit.rates * noise.rates.sign())
    margins = problem.margins(noise.theta)
    rates = noise.rates.maximum(_BACKGROUND / problem.total[:, None])
    odds = flips.flipped(margins, problem.y, rates).maximum(_poison_odds(problem, margins, inside))
    return _Odds(noise, odds, _balanced_cutoff(problem, margins, odds))


def _flag(problem: Problem, noise: _Noise, bound: float | None) -> tuple[_Odds, Tensor]:
    """Every row's log-odds of being corrupt, and the weights of the rows that stay."""
    margins = problem.margins(noise.theta)
    odds = (_BACKGROUND / problem.total).log()[:, None] - signed(margins, problem.y)[:, 0]
    verdict = _Odds(noise, odds, torch.zeros_like(problem.total))
    noisy = (noise.rates.amax(-1) > 0) | (noise.groups.separation.amax(-1) > 0)
    refine = problem.n > _sample_size(problem)
    verdict = loop.revise(noisy, lambda part, v: _judge(refine, part, v), problem, verdict)
    kept = problem.weights * (verdict.odds < verdict.cutoff[:, None])
    if bound is not None:
        kept = kept.maximum(problem.keep(verdict.odds, bound))
    beyond = verdict.odds - verdict.cutoff[:, None]
    spared = class_minimum(beyond, problem.y[:, 0].long(), problem.weights, 2, problem.shards)
    return verdict, torch.where(spared, problem.weights, kept)


class Proposal(NamedTuple):
    """The diagnosis of a subsample, and all rows but the ``remote`` ones, with its penalty."""

    search: Problem
    sample: Problem
    noise: _Noise
    remote: Tensor


def _sample_size(problem: Problem) -> int:
    return max(10_000, 20 * problem.p)


def propose(problem: Problem, options: Options) -> Proposal:
    remote = remote_rows(problem)
    if bool(problem.shards.sum(remote).any()):
        problem = problem.with_weights(problem.weights * ~remote)
    sample = problem.sample(_sample_size(problem))
    if options.l2 is None:
        scarce = problem.n < max(20 * problem.p, problem.p**2 / 2)
        usual = sample.with_weights(ordinary_rows(sample)) if scarce else sample
        sample = with_prior(sample, choose_prior(usual, _LOGISTIC, sample.zeros()), usual.weights)
        problem = replace(problem, l2=sample.l2 * (sample.total / problem.total)[:, None])
    return Proposal(problem, sample, _diagnose(sample), remote)


def starting_at(proposal: Proposal, theta: Tensor) -> Proposal:
    """The proposal with another algorithm's fit."""
    theta, rates = _with_flips(proposal.sample, proposal.noise.theta, start=theta)
    return proposal._replace(noise=_Noise(theta, rates, no_groups(proposal.sample)))


def judge(problem: Problem, proposal: Proposal, bound: float | None) -> Verdict:
    (noise, odds, cutoff), kept = _flag(proposal.search, proposal.noise, bound)
    outliers = (kept == 0) & (problem.weights > 0)
    inside = noise.groups.contain(problem.rows).amax(1) > 0
    return Verdict(
        weights=kept,
        outliers=outliers,
        poison=outliers & (inside | proposal.remote),
        scores=torch.where(proposal.remote, odds.maximum(cutoff[:, None] + 20), odds),
        cutoff=cutoff,
        theta=noise.theta,
        flips=noise.rates,
    )
