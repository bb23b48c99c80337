"""Poison that lies among the clean rows of two classes, with no gap around it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.numeric import pick, positive
from ..._core.select import quantile, quantiles
from ..labels.noise import labels_of, one_hot
from ..labels.vicinity import vicinity_of
from .contradiction import Candidates, log_chances, remove_contradicted, stiff_fit
from .search import Poison, Round

_EDGES = (0.52, 0.6, 0.7, 0.8, 0.88)  # quantiles at which a half-space may begin
_STEPS = 3  # that move its direction to the mean of one class's rows beyond the last of those
_SIGNIFICANT = 4.0  # standard errors of its excess, and of the neighbours' gain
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


def remove_overlapping(current: Round, old: Poison, allowed: Tensor) -> Poison:
    """For each class, try a crowded half-space where the plain fit explains its labels least.

    The first direction is the mean of the rows, weighted by the sizes of their residuals, since
    poison pulls on the fit as far as it is not yet fitted.
    """
    (search, groups), sample = current, current.search.sample
    z, weights = groups.standardize(sample.rows.operand()), sample.weights[:, None]
    theta = stiff_fit(sample, 2, sample.weights)
    given, chances = (
        one_hot(labels_of(sample, 2), sample.weights, 2),
        log_chances(sample, theta).exp(),
    )
    residuals = given - weights * chances
    directions = residuals.abs() @ z
    for _ in range(_STEPS):
        depth = directions @ z.mT
        directions = (given * (depth >= quantile(depth, weights, _EDGES[-1])[..., None])) @ z
    depth = directions @ z.mT
    middle, edges = quantiles(depth, weights, (0.5, *_EDGES))[..., None].split([1, len(_EDGES)], 2)
    inside, opposite = (
        (side[:, :, None] > edges).to(z) for side in (depth, 2 * middle[..., 0] - depth)
    )
    terms = torch.broadcast_tensors(residuals, weights * chances.prod(1, keepdim=True), weights)
    excess, variance, size = (inside @ torch.stack(terms, -1)).unbind(-1)
    # Poison adds rows to its side. A boundary that bends back only relabels them.
    lopsided = size > _LOPSIDED * (opposite @ weights[..., None])[..., 0]
    score, best = (excess / (variance + 1).sqrt() * lopsided).flatten(1).max(-1)

    direction = pick(directions, best // len(_EDGES)) / positive(groups.scale)
    edge = pick(edges.flatten(1, 2), best) + (direction * groups.mean).sum(-1, keepdim=True)
    region = _HalfSpace(direction, edge, torch.cat([edge * 0, edge * 0 + _ISOLATION], 1))
    candidates = Candidates(search, region, theta)
    suspect = allowed & (score > _SIGNIFICANT) & (sample.total >= _ROWS_PER_COLUMN * sample.p)
    new = loop.revise(suspect, remove_contradicted, candidates, old)
    if new is old:
        return old
    changed = (new.of_sample != old.of_sample).any(-1)
    return loop.revise(changed, _unless_bent, candidates, _Outcomes(old, new)).new
