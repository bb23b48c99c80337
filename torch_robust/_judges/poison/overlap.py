"""Poison that lies among the clean rows of two classes, with no gap around it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import weighted_mean
from ..._core.numeric import pick, unit
from ..._core.select import quantile
from ..bends import bend_of, bends_for
from .contradiction import log_chances, remove_contradicted, stiff_fit
from .groups import MINORITY, Groups, Regions
from .search import Candidates, Poison, Scene

_ISOLATION = 5.5  # that a group is credited with if only its labels set it apart
_SIGNIFICANT = 4.0  # standard errors of a half-space's excess
_LOPSIDED = 1.2  # times the rows as far out on the other side
_BENT = 0.04  # share of the residuals' variance that smooth functions explain
_CORE = 0.12  # share of the rows whose mean gives its direction


def _bends(scene: Scene, poison: Poison) -> Tensor:
    """Whether the labels are still far from a linear model without the ``poison``."""
    rest = scene.sample.with_weights(scene.sample.weights * ~poison.of_sample)
    theta = stiff_fit(scene, rest.weights)
    residuals = replace(
        rest, y=(scene.targets - log_chances(rest, theta).exp_())[:, 1:], offset=None
    )
    bends = bends_for(rest, scene.columns, theta.diff(dim=1))
    bend = bend_of(residuals, scene.columns, bends, rest.zeros())
    return weighted_mean(bend[:, 0].square(), rest.weights)[:, 0] > _BENT


class _Outcomes(NamedTuple):
    old: Poison
    new: Poison


def remove_overlapping(scene: Scene, found: Candidates) -> Candidates:
    """Of two classes, try the crowded half-space whose labels the plain fit explains least.

    Poison that lies among the clean rows leaves no gap, but it leads the gradients' variance.
    """
    rows, weights, given = scene.rows, scene.sample.weights[:, None], scene.targets
    chances = log_chances(scene.sample, stiff_fit(scene, scene.sample.weights)).exp_()
    top = found.suspects.directions[:, :1]
    directions, own = torch.cat([top, top, -top, -top], 1), given.repeat(1, 2, 1)
    for _ in range(3):
        depth = -rows.forward(directions)
        edge = quantile(depth, weights, _CORE)[..., None]
        directions = unit(rows.adjoint((depth <= edge) * own * weights))
    depth = rows.forward(-directions)
    ordered, order = depth.sort()
    excess = (given - chances).repeat(1, 2, 1)
    terms = (excess, chances.prod(1, keepdim=True), 1 / scene.sample.total[:, None, None])
    excess, variance, shares = (
        (t * weights).expand_as(depth).gather(-1, order).cumsum(-1) for t in terms
    )
    scores, last = (excess / (variance + 1).sqrt() * (shares < MINORITY)).max(-1, keepdim=True)
    edge = ordered.gather(-1, last.maximum((shares < _CORE).sum(-1, keepdim=True)))
    middle = ordered.gather(-1, (shares < 0.5).sum(-1, keepdim=True))
    members, mirrored = (depth <= edge) * weights, (depth >= 2 * middle - edge) * weights
    # Poison adds rows to its side. A boundary that bends back only relabels them, and the clean
    # rows that poison has turned the fit against may be explained even less than it is.
    lopsided = members.sum(-1) > _LOPSIDED * mirrored.sum(-1)
    score, best = (scores[..., 0] * lopsided).max(-1)
    direction, edge, members = (pick(v, best)[:, None] for v in (directions, edge[..., 0], members))
    isolation, held = torch.full_like(edge, _ISOLATION), score[:, None] > _SIGNIFICANT
    groups = Groups(Regions(direction, edge * 0, edge), members, isolation, gapless=isolation > 0)
    tried = remove_contradicted(scene, found._replace(groups=groups, held=held))
    changed = (tried.poison.of_sample != found.poison.of_sample).any(-1)

    def unless_bent(scene: Scene, both: _Outcomes) -> _Outcomes:
        return both._replace(new=loop.merge(_bends(scene, both.new), both.old, both.new))

    outcomes = loop.revise(changed, unless_bent, scene, _Outcomes(found.poison, tried.poison))
    return found._replace(poison=outcomes.new)
