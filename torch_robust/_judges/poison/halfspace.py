"""Search the features for groups of rows that stand apart along one direction.

Poison that is strong enough to be fitted has small residuals, but it has to lie together to be
strong. Leaving out a half-space of the features never biases a regression, so a group found here
is only a proposal: a fit without it then judges its rows.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.linalg import Factor
from ..._core.moments import mean_and_variance, median_and_spread
from ..._core.numeric import positive, signs, unit
from ..._core.problem import Problem
from ..._core.rows import Rows
from ..._core.select import draw, spread_levels
from ..scale import mean_square_limit

_POWER_STEPS = 4
_MEDIAN_ROWS = 127


class Halfspaces(NamedTuple):
    """``S`` candidate groups per problem.

    Attributes:
        direction: ``(B, S, p)``; a row is inside where its product with this exceeds ``offset``.
        offset: ``(B, S)``.
        separation: ``(B, S)`` gap between the two sides' means, over the sum of their spreads.
            Cutting a single cloud in two gives less than 2.
    """

    direction: Tensor
    offset: Tensor
    separation: Tensor

    def contain(self, rows: Rows) -> Tensor:
        """``(B, S, n)`` indicators."""
        return (rows.forward(self.direction) > self.offset[..., None]).to(rows.dtype)


def remoteness_of(problem: Problem, factor: Factor) -> Tensor:
    """Each row's leverage; with many columns its standardised length, which is far cheaper."""
    if problem.p <= 128:
        return problem.rows.norms(factor.root(problem.rows.dtype)).square_()
    return problem.rows.scaled_squares(factor.scale.to(problem.rows.dtype))


def offsets(values: Tensor, weights: Tensor) -> Tensor:
    """Each row's squared distance from the median of ``(B, q, n)`` values, in robust units."""
    seen, shares = values, weights[:, None]
    if values.shape[-1] > _MEDIAN_ROWS:
        index, _ = draw(weights, spread_levels(_MEDIAN_ROWS, 0, weights))
        seen = values.gather(-1, index[:, None].expand(-1, values.shape[1], -1))
        shares = torch.ones_like(seen[:, :1])
    centre, spread = median_and_spread(seen, shares)
    return (
        (values - centre[..., None]).mul_((1 / spread).nan_to_num(0, 0)[..., None]).square_().sum(1)
    )


def _standardize(values: Tensor, share: Tensor) -> Tensor:
    """Zero mean and unit variance under ``share``, ``(B, n, 1)`` weights that sum to 1."""
    values = values - values @ share
    return values.mul_(positive(values.square() @ share).rsqrt_())


def _top_component(rows: Rows, share: Tensor, gram: Tensor, seed: int) -> Tensor:
    """Each row's score on the leading eigenvector of the columns' correlations.

    This is the direction that FastCovFilter cuts along. Whitening would hide it.
    """
    mean = rows.adjoint(share.mT)
    covariance = gram - mean.mT * mean
    # The intercept and other constant columns have a variance of rounding error alone.
    variance = covariance.diagonal(dim1=-2, dim2=-1).maximum(1e-4 * gram.diagonal(0, -2, -1))
    scale = positive(variance).rsqrt()[:, None]
    vector = signs((1, rows.p), seed, gram)
    correlation = covariance * scale * scale.mT
    for _ in range(4 * _POWER_STEPS):
        vector = unit(vector @ correlation)
    return rows.forward(vector * scale)


def has_structure(
    problem: Problem, kept: Tensor, gram: Tensor, factor: Factor, hints: Tensor
) -> Tensor:
    """Whether the search is worth its cost: the columns are correlated, or predict a hint.

    A cluster does one or the other, and this takes a single pass over the rows.
    """
    mass, d = positive(kept.sum(-1)), problem.d
    covariance = gram / mass[:, None, None]
    if problem.bias:
        covariance = (covariance - covariance[:, -1:].mT * covariance[:, -1:])[:, :d, :d]
    scale = positive(covariance.diagonal(dim1=-2, dim2=-1)).rsqrt()[:, None]
    pairs = torch.full_like(mass, max(d * (d - 1) / 2, 1))
    correlated = mass * (covariance * scale * scale.mT).triu(1).square().sum((1, 2)) / pairs
    hints = _standardize(hints, (kept / mass[:, None])[..., None]).mul_(kept[:, None])
    predicted = factor.whiten(problem.rows.adjoint(hints)).square().sum(-1).amax(-1) / d
    # The hints are squares, whose tails make this statistic larger than a Gaussian's would be.
    return (
        (correlated > mean_square_limit(2.5, pairs))
        | (predicted > 1.4 * mean_square_limit(2.5, mass * 0 + d))
        | (d < 3)
    )


def _separation(scores: Tensor, cut: Tensor, kept: Tensor) -> Tensor:
    inside = scores.clone().gt_(cut).mul_(kept[:, None])
    (far, far_spread), (near, near_spread) = (
        mean_and_variance(scores, side) for side in (inside, kept[:, None] - inside)
    )
    return (far - near) / positive(far_spread.sqrt() + near_spread.sqrt()) * (inside.sum(-1) > 0)


def find_halfspaces(
    problem: Problem,
    kept: Tensor,
    gram: Tensor,
    factor: Factor,
    hints: Tensor,
    steps: int = 3,
    tighten: bool = False,
) -> tuple[Halfspaces, Tensor]:
    """One group from the features' leading direction, and one from each ``(B, S, n)`` hint.

    A hint is any per-row value that bad rows may share. Its regression on the features gives a
    first direction. Then splitting the rows along the direction alternates with regressing the
    split on the features, which is two-means clustering after whitening. With ``tighten`` the
    split moves up to the group's own edge, which sheds the other rows around a tight cluster.

    ``problem`` is in memory, and ``gram`` and ``factor`` are those of its ``kept`` rows. Along
    each direction those have unit variance, and their ``(B, S)`` means are returned too.
    """
    rows, mass = problem.rows, positive(kept.sum(-1))[:, None, None]
    share = kept[..., None] / mass
    top = _top_component(rows, share, gram / mass, problem.seed)
    if not problem.bias:  # a group need not lie on one side of the origin
        rows = replace(problem.rows, source=rows.dense(), ones=True, shift=None, unusable=None)
        factor = problem.factor(rows.gram(kept))

    def regress(values: Tensor) -> tuple[Tensor, Tensor]:
        direction = factor.solve(rows.adjoint((values - values @ share).mul_(kept[:, None])))
        scores = rows.forward(direction)
        scale = positive(scores.square() @ share).rsqrt_()
        return direction * scale, scores.mul_(scale)

    direction, scores = regress(_standardize(torch.cat([top, hints], 1), share))
    # The group is on the side of a clearly longer tail, and otherwise where its hint is high.
    scores = scores.mul_(((scores.square() * scores) @ share + 0.25).sign_())
    cut = torch.ones_like(scores[..., :1])
    for _ in range(steps):
        # Left to itself the cut drifts to the middle of the cloud, and the direction blurs.
        inside = (scores - cut.clamp_min(1.1)).sign_().clamp_min_(0)
        direction, scores = regress(inside)
        size = (inside @ share).clamp(1e-9, 1 - 1e-9)
        centre = (inside.mul_(scores) @ share) / size
        cut = middle = (centre * (1 - size / (1 - size)) / 2).clamp_min(0.1)
        if tighten:
            spread = ((inside * scores) @ share / size - centre.square()).clamp_min(0).sqrt()
            cut = cut.maximum(centre - 2 * spread)
    separation = _separation(scores, middle, kept)
    if tighten:
        separation = separation.maximum(_separation(scores, cut, kept))
    cut = middle
    if problem.bias:
        return Halfspaces(direction, cut[..., 0], separation), cut[..., 0] * 0
    origin = -direction[..., -1]
    return Halfspaces(direction[..., :-1], cut[..., 0] + origin, separation), origin


def disagreement(
    problem: Problem, groups: Tensor, residuals: Tensor, curvature: Tensor, factor: Factor
) -> Tensor:
    """How many standard errors each ``(B, S, n)`` group is from the fit that includes it.

    This is the score test for adding the group's indicator, or any other values, as a column.
    ``residuals``
    ``(B, k, n)`` and ``curvature`` ``(B, n)`` are weighted and in units of the noise, and
    ``factor`` is that of the fit's Hessian. A group that the model can fit freely, such as the
    rows of a dummy column, scores zero.
    """
    weighted = groups * curvature[:, None]
    information = problem.shards.sum(weighted * groups)
    free = information - factor.whiten(problem.rows.adjoint(weighted)).square().sum(-1)
    score = problem.shards.inner(groups, residuals).square().mean(-1)
    return (score / positive(free.maximum(1e-5 * information))).sqrt()
