"""The judge of real values, counts and shares: from a proposal to every row's weight."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.problem import Problem
from ..._input.screen import Units
from .. import scale
from ..bends import Bends, bend_of, bends_for, smoother_on
from ..verdict import Verdict
from .extend import extend
from .hypotheses import Choice, choose_hypothesis
from .mixture import NEGLIGIBLE, Sample
from .noise import Noise, Targets
from .proposal import Proposal

_LARGEST_EFFECT = 30.0  # prior standard deviation of a column's effect, in spreads of the targets
_CERTAIN = 30.0  # log-odds of poison, and against a natural tie
_LIKELY = 0.7  # log-odds, 2 to 1, from which a row is flagged where others are weighted down
_LEVELS = 16  # of a weight, so that rounding error in the data leaves it exactly as it was
_LEAST_RETAINED = 0.25


def _fit_sample(
    noise: Noise, proposal: Proposal, bends: Bends, units: Units
) -> tuple[Sample, Choice, Callable[[Problem], Targets]]:
    """Both models on the proposal's sample, and the function that reads targets for them."""
    rows, linear, columns, theta = proposal[:4]
    seen = bend_of(linear, columns, bends, theta, clip=True)
    gentle, bent = seen.functions[:, bends.waves :], seen.strength[:, 0] > 0
    smoother = smoother_on(gentle, rows.weights)
    read = noise.reader(rows, smoother, units, theta)
    targets = read(rows)
    if bool(targets.natural.any()):  # they are a class of their own, and say nothing of the noise
        rows = rows.with_weights(rows.weights * ~targets.natural)
        smoother = smoother_on(gentle, rows.weights)
    seen.functions[:, :-1].mul_(bent[:, None, None])
    design = bends.design(rows, seen.functions, seen.strength)
    prior = (columns.spread[..., 0] / (_LARGEST_EFFECT * linear.y_location[1].amax(1))).square()
    prior, uneven = torch.nn.functional.pad(prior, (0, design.p - rows.d)), seen.uneven[..., None]
    sample = Sample(noise, proposal.most, design, targets, smoother, prior, columns.near, uneven)
    return sample, choose_hypothesis(sample, proposal, bent), read


def _scores(squares: Tensor, flagged: Tensor, cutoff: Tensor) -> Tensor:
    """Residuals in standard deviations, bent near the cut-off onto the side of their verdict.

    The verdict also weighs how heavy the tails are, and where other corrupt targets lie.
    """
    ratio = squares.sqrt() / cutoff[:, None]
    smaller, larger = ratio.clamp_max(1), ratio.clamp_min(1)
    joint = larger * (1 + (smaller / larger) ** 8) ** (1 / 8)  # the 8-norm of the ratio and 1
    bent = torch.where(flagged, joint.clamp_min(1.001), (ratio / joint).clamp_max(0.999))
    return bent.mul_(cutoff[:, None])


def _trust(problem: Problem, odds: Tensor, gross_only: Tensor) -> Tensor:
    """0 for a flagged row, and for any other its chance of being clean, unless all nearly are."""
    shards, chance, flagged = problem.shards, odds.neg().sigmoid_(), odds > 0
    unsure = shards.sum((1 - chance) * problem.weights * ~flagged)
    clear = unsure < (NEGLIGIBLE * problem.total).clamp_min(1)
    clear |= gross_only & (shards.sum(problem.weights * flagged) == 0)
    trust = chance.mul_(_LEVELS).round_().div_(_LEVELS).masked_fill_(odds > _LIKELY, 0)
    return torch.where(clear[:, None], ~flagged, trust)


def judge_targets(
    noise: Noise, problem: Problem, proposal: Proposal, units: Units, bound: float | None
) -> Verdict:
    """Give each row its chance of being clean; at most a ``bound`` share of them is flagged."""
    bends = bends_for(proposal.sample, proposal.columns, proposal.theta)
    sample, (mixture, gross_only), read = _fit_sample(noise, proposal, bends, units)
    poison = proposal.poison
    if sample.problem.n == problem.n:
        parts = (mixture.odds, mixture.squares, sample.targets.natural)
        odds, squares, natural = (problem.local(part) for part in parts)
    else:
        targets = read(problem)
        natural, prior = targets.natural, sample.prior[:, : problem.p]
        others = problem.with_weights(problem.weights * ~(natural | poison))
        others = replace(others, l2=proposal.sample.l2)
        mixture = mixture._replace(slopes=mixture.slopes @ sample.smoother.root)
        _, odds, squares = extend(noise, others, targets, proposal.columns, bends, mixture, prior)
    odds = odds.masked_fill(natural, -_CERTAIN)
    odds, squares = torch.where(poison, odds.clamp_min(_CERTAIN), odds), squares.mean(1)

    trust = _trust(problem, odds, gross_only)
    weights = trust * problem.weights
    weights = weights if bound is None else weights.maximum(problem.keep(odds, bound))
    outliers = (weights == 0) & (problem.weights > 0)
    # Louis' identity: what is unsure about a row's weight is information that the fit lacks.
    lost = (odds.sigmoid() * odds.neg().sigmoid() * problem.weights).mul_(squares.clamp_max(25))
    lost = problem.shards.sum(lost) * (problem.shards.sum(weights != problem.weights) > 0)
    cutoff = scale.cutoff(problem.total, (problem.total - problem.p).clamp_min(30))
    return Verdict(
        weights=weights,
        outliers=outliers,
        poison=poison & outliers,
        scores=_scores(squares, trust == 0, cutoff),
        cutoff=cutoff,
        theta=proposal.theta,
        retained=(1 - lost / problem.shards.sum(weights)).clamp_min(_LEAST_RETAINED),
    )
