"""From the judge's verdict on values, counts or shares to one that has learned from checked rows.

The data alone cannot say whether a second mode or a far group is real. So each checked row votes on
the rows that are like it, and a clear majority overturns the judge. Two rows are alike if their
residuals have one sign and about one size. Poison has a vote of its own, by its place.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import MAD_TO_SD
from ..._core.numeric import asinh, choose, positive
from ..._core.select import quantile
from ..._input.options import Options
from ..._solvers.losses import Loss, loss_of
from ..values.weights import bent_scores
from ..verdict import Verdict
from .rows import Checks, Review, outvoted, votes_on_poison

REACH = 0.8  # in the asinh of a residual: 0.9 standard deviations near 0, and a factor 2.2 far out
_OF_MISTAKE = 1 / 3  # of the usual correction of a kept row, which is the least unit of residuals
_MOST_ROUNDS = 20  # a guard only
_DOUBTED, _TRUSTED = 0.75, 0.25  # shares of its weight that the judge left a row: under, and over


def _residuals(review: Review, loss: Loss, kept: Tensor, missed: Tensor, theta: Tensor) -> Tensor:
    """``(2, B, k, n)``: the asinh of the given and of the mended targets' Pearson residuals, in
    standard deviations of the ``kept`` rows'.

    Where the judge ``missed`` wrong rows, the unit grows with their corrections, so that the rows
    that share such a mistake are alike.
    """
    given, mended, *_ = review
    problem, margins = mended.problem, mended.problem.margins(theta)
    y = given.problem.y * given.y_scale[..., None] + (given.y_centre - mended.y_centre)[..., None]
    targets = torch.stack([y / mended.y_scale[..., None], problem.y])
    precision = problem.exposed(torch.ones_like(kept))[:, None] / positive(loss.curvature(margins))
    residuals = -loss.slope(margins, targets) * precision.sqrt()
    centre = quantile(residuals[1], kept[:, None], 0.5, problem.shards)[..., None]
    spread = MAD_TO_SD * quantile((residuals[1] - centre).abs(), kept[:, None], 0.5, problem.shards)
    mistake = quantile((residuals[0] - residuals[1]).abs(), missed[:, None], 0.5, problem.shards)
    spread = choose(problem.shards.sum(missed) > 0, spread.maximum(_OF_MISTAKE * mistake), spread)
    spread = spread.maximum(mended.units.rounding(theta).sqrt())
    return asinh(((residuals - centre) / spread[..., None]).nan_to_num(0).clamp(-1e12, 1e12))


def _closeness(gaps: Tensor) -> Tensor:
    """The triweight kernel."""
    return (1 - gaps.square()).clamp_min(0) ** 3


def _votes(
    review: Review, verdict: Verdict, checks: Checks, residuals: Tensor
) -> tuple[Tensor, Tensor]:
    """The ``(B, n)`` rows that the checks show to be real, and those that they show to be wrong.

    A check speaks only against a verdict that the judge gave to the checked row too. A corrected
    target is a real one, so it also speaks for the rows that are like it now.
    """
    problem, (given, true) = review.given.problem, residuals
    share = verdict.weights / positive(problem.weights)
    wrong = review.wrong & ((given - true).abs().amax(1) > REACH)  # a small slip is no corruption
    kinds = ~wrong, wrong, ~wrong & (share < _DOUBTED), wrong & (share > _TRUSTED)
    ballots, voters, corrected = map(checks.of, (torch.stack(kinds, 1).to(given), given, true))
    counts, masses = (given.new_zeros(len(given), 4, problem.rows.n) for _ in range(2))
    for some in loop.pieces(ballots.shape[-1], max(given.numel(), 1), given.device):
        gaps, gaps_now = (
            (given[:, :, None] - theirs[..., some, None]).abs().amax(1) / REACH
            for theirs in (voters, corrected)
        )
        counts += ballots[..., some] @ (gaps < 1).to(given)
        masses += ballots[..., some] @ _closeness(gaps)
        masses[:, :1] += ballots[:, 1:2, some] @ _closeness(gaps_now)
    (confirmed, refuted, acquitting, convicting), flagged = masses.unbind(1), verdict.outliers
    real = outvoted(counts[:, 2], acquitting, refuted)
    convictions = torch.where(flagged, counts[:, 1], counts[:, 3])
    return real, outvoted(convictions, torch.where(flagged, refuted, convicting), confirmed)


class _Turn(NamedTuple):
    """The ``(B, n)`` results of the latest vote, and the ``(B, 1)`` count of votes."""

    real: Tensor
    corrupt: Tensor
    votes: Tensor


def _settled_votes(
    review: Review,
    loss: Loss,
    verdict: Verdict,
    kept: Tensor,
    checks: Checks,
    refit: Callable[[Tensor], Tensor],
) -> _Turn:
    """A fit may have bent towards a wrong group, which then has no residuals. So after a first vote
    they are taken from a fit in which each corrected row stands for as many rows as it would in a
    sample survey. From then on rows are only removed, so the votes come to an end."""
    (_, _, checked, wrong), shards = review, review.given.problem.shards
    each = (shards.sum(kept) / positive(shards.sum(kept * checked)))[:, None]
    missed = verdict.weights.sign() * wrong

    def turn(_: Any, last: _Turn, __: int) -> tuple[_Turn, loop.Progress]:
        weights = kept * (checked | ~last.corrupt)
        surveyed = torch.where(wrong & (last.votes > 0), kept * each, weights)
        residuals = _residuals(review, loss, weights, missed, refit(surveyed))
        real, corrupt = _votes(review, verdict, checks, residuals)
        corrupt = corrupt | (last.corrupt & (last.votes > 1))
        moved = torch.where(last.votes > 0, (corrupt != last.corrupt) & (kept > 0), wrong)
        return _Turn(real, corrupt, last.votes + 1), loop.Progress(shards.sum(moved) == 0)

    first = _Turn(checked & False, checked & False, torch.zeros_like(each))
    return loop.iterate(turn, None, first, _MOST_ROUNDS)[0]


def learn_values(
    review: Review, options: Options, verdict: Verdict, refit: Callable[[Tensor], Tensor]
) -> Verdict:
    """``refit`` gives the parameters of the mended data under any weights."""
    assert verdict.scores is not None and verdict.cutoff is not None
    problem, checked, shards = review.mended.problem, review.checked, review.mended.problem.shards
    kept = torch.where(checked, problem.weights, verdict.weights)
    given, poison = review.given.problem, verdict.poison
    checks, of_poison = Checks.among(checked & (given.weights > 0), poison, shards)
    real, corrupt, _ = _settled_votes(review, loss_of(options), verdict, kept, checks, refit)
    acquitted, refuted = votes_on_poison(given, poison, of_poison, review.wrong)
    real, corrupt = torch.where(poison, acquitted, real), torch.where(poison, refuted, corrupt)
    weights = torch.where(real | checked, problem.weights, kept * ~corrupt)
    if options.contamination is not None:
        suspicion = (weights == 0) * (1 + verdict.scores.tanh() + verdict.outliers)
        weights = weights.maximum(problem.keep(suspicion, options.contamination).minimum(kept))
    outliers = (verdict.outliers | corrupt) & (weights == 0) & (problem.weights > 0)
    bent = bent_scores(verdict.scores, outliers, verdict.cutoff)
    variance = verdict.variance  # a named method's, which holds as long as its choice of rows does
    if variance is not None:
        same = not bool(shards.sum(weights != kept).any())
        variance = variance * (review.given.y_scale / review.mended.y_scale) ** 2 if same else None
    return verdict._replace(
        weights=weights,
        outliers=outliers,
        poison=verdict.poison & outliers,
        scores=torch.where(outliers == verdict.outliers, verdict.scores, bent),
        theta=None,
        variance=variance,
        settled=corrupt,
    )
