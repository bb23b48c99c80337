"""Poison among two classes that no ball holds: it overlaps the clean rows, or is as wide."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.linalg import factorize
from ..._core.moments import mean_and_variance
from ..._core.numeric import pick, positive
from ..._core.rows import Rows
from ..._core.select import quantile, quantiles
from ..labels.noise import labels_of, one_hot
from ..labels.vicinity import vicinity_of
from .contradiction import Candidates, log_chances, remove_contradicted, stiff_fit
from .search import Poison, Round

_EDGES = (0.52, 0.6, 0.7, 0.8, 0.88)  # quantiles at which a half-space may begin
_STEPS = 3  # that move its direction to the mean of one class's rows beyond the last of those
_SIGNIFICANT = 4.0  # standard errors of its excess, and of the neighbours' gain
_SEPARATED = 3.0  # gap between two sides' means over the sum of their spreads; a Gaussian has 1.3
_FAR_SIDE = 0.97  # quantile from which that side grows
_RIDGE = 0.05  # of a discriminant, beside the columns per row
_LOPSIDED = 1.2  # times the rows as far out on the other side
_ISOLATION = 5.5  # that a group is credited with if only its labels set it apart
_ROWS_PER_COLUMN = 10  # with fewer, some half-space is always contradicted


class _HalfSpace(NamedTuple):
    """The rows whose product with the ``(B, d)`` direction is over the ``(B, 1)`` edge."""

    direction: Tensor
    edge: Tensor
    isolation: Tensor

    @property
    def spill(self) -> float:
        return 0.4

    def slot_of(self, x: Tensor) -> Tensor:
        depth = self.direction[:, None] @ x[..., : self.direction.shape[1]].mT
        return (depth[:, 0] > self.edge).long()


def _is_bent(candidates: Candidates, poison: Poison) -> Tensor:
    """Whether, without the ``poison``, neighbours still know something that a linear model does
    not. This is the score test for adding their votes to it."""
    sample = candidates.search.sample
    rest = sample.with_weights(sample.weights * ~poison.of_sample)
    p = log_chances(rest, stiff_fit(rest, 2, rest.weights, candidates.theta))[:, 1].exp()
    novel = vicinity_of(rest, candidates.search.columns, 2).votes[:, 1] - p
    terms = novel * (labels_of(rest, 2) - p)
    return (terms * rest.weights).sum(-1) > _SIGNIFICANT * (terms**2 * rest.weights).sum(-1).sqrt()


class _Outcomes(NamedTuple):
    old: Poison
    new: Poison


def _unless_bent(candidates: Candidates, both: _Outcomes) -> _Outcomes:
    return both._replace(new=loop.merge(_is_bent(candidates, both.new), both.old, both.new))


class _Line(NamedTuple):
    """A ``(B, d)`` direction in standardised rows, a ``(B, 1)`` edge, and its ``(B,)`` evidence."""

    direction: Tensor
    edge: Tensor
    evidence: Tensor


def _crowded(z: Tensor, given: Tensor, chances: Tensor) -> _Line:
    """Where one class's labels most exceed their predicted count, in standard errors.

    Poison pulls on the fit as far as it is not yet fitted, so the residuals point to it.
    """
    weights = given.sum(1, keepdim=True)
    residuals = given - weights * chances
    directions = residuals.abs() @ z
    for _ in range(_STEPS):
        depth = directions @ z.mT
        directions = (given * (depth >= quantile(depth, weights, _EDGES[-1])[..., None])) @ z
    depth = directions @ z.mT
    middle, edges = quantiles(depth, weights, (0.5, *_EDGES))[..., None].split([1, len(_EDGES)], 2)
    mirrored = 2 * middle[..., 0] - depth
    inside, opposite = ((side[:, :, None] - edges).sign().relu() for side in (depth, mirrored))
    terms = torch.broadcast_tensors(residuals, weights * chances.prod(1, keepdim=True), weights)
    excess, variance, size = (torch.stack(terms, 2) @ inside.mT).unbind(2)
    # Poison adds rows to its side. A boundary that bends back only relabels them.
    lopsided = size > _LOPSIDED * (opposite @ weights[..., None])[..., 0]
    score, best = (excess / (variance + 1).sqrt() * lopsided).flatten(1).max(-1)
    return _Line(pick(directions, best // len(_EDGES)), pick(edges.flatten(1, 2), best), score)


def _separated(z: Tensor, given: Tensor) -> _Line:
    """Where two-means, along Fisher's discriminant of its sides, finds the widest gap.

    Poison that has been fitted leaves no residuals. But it is then far out, and skews its class.
    """
    weights = given.sum(1, keepdim=True)
    total = weights.sum(-1)
    rows = Rows(z, z.dtype)
    factor = factorize(rows.gram(weights[:, 0] / total), _RIDGE + z.shape[-1] / total)
    own = rows.squares(factor.root)[:, None] * given.clamp_max(1)
    directions = given @ z**3
    depth = directions @ z.mT
    beyond = depth > quantile(depth, weights, _FAR_SIDE)[..., None]
    for _ in range(_STEPS + 1):
        directions = factor.solve((given * beyond) @ z)
        # Without its own share of the direction, or any few rows would seem to stand apart.
        depth, sides = directions @ z.mT - own * beyond, torch.stack([beyond, ~beyond]) * weights
        means, variances = mean_and_variance(depth.expand_as(sides), sides)
        edge = means.mean(0)[..., None]
        beyond = depth > edge
    separation = (means[0] - means[1]) / positive(variances.sqrt().sum(0))
    separation, best = (separation * (2 * sides[0].sum(-1) < total)).max(-1)
    return _Line(pick(directions, best), pick(edge, best), separation)


def remove_half_space(current: Round, old: Poison, allowed: Tensor) -> Poison:
    """Try a half-space that is crowded with one label, or else one beyond a gap."""
    (search, groups), sample = current, current.search.sample
    z, theta = groups.standardize(sample.rows.operand()), stiff_fit(sample, 2, sample.weights)
    z, chances = z.float(), log_chances(sample, theta).float().exp()
    given = one_hot(labels_of(sample, 2), sample.weights.float(), 2)
    measured = ~search.columns.dummy[:, None]  # every dummy column has a gap of its own
    crowd, gap = _crowded(z, given, chances), _separated(z * measured, given)
    crowded = (crowd.evidence > _SIGNIFICANT) & (sample.total >= _ROWS_PER_COLUMN * sample.p)
    line = loop.merge(crowded, crowd, gap)
    direction = line.direction / positive(groups.scale)
    edge = line.edge + (direction * groups.mean).sum(-1, keepdim=True)
    region = _HalfSpace(direction, edge, torch.cat([edge * 0, edge * 0 + _ISOLATION], 1))
    candidates = Candidates(search, region, theta)
    suspect = allowed & (crowded | (gap.evidence > _SEPARATED))
    new = loop.revise(suspect, remove_contradicted, candidates, old)
    if new is old:
        return old
    changed = (new.of_sample != old.of_sample).any(-1)
    return loop.revise(changed, _unless_bent, candidates, _Outcomes(old, new)).new
