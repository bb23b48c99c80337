"""Whether the other rows contradict a group's labels.

They also contradict a class that lies apart, and a natural part of one. But the first is most of
its class, and the second costs the other rows little to keep.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import weighted_mean
from ..._core.numeric import pick, positive, unit
from ..._core.problem import Problem
from ..._core.select import quantile
from ..._solvers import probe
from ..._solvers.least_squares import column_variances
from ..._solvers.softmax import Labels, logits_of
from ..bends import bend_of, bends_for
from ..labels import noise
from ..start import Columns
from .groups import MINORITY, Groups, Regions
from .search import STARK, Case, Poison, Scene, find_poison, is_costly, with_poison

_TOLERANCE, _STEPS = 1e-4, 30  # of the fits
_FLIPS = 0.05  # share of wrong labels that the fit of the rest allows for
_EXCESS, _WRONG = 0.15, 0.4  # shares of a group: beyond the prediction, and against it
_MOST_OF_CLASS, _ALL_OF_CLASS = 0.4, 0.9  # shares that a group must be under; the second if stark
_OVERLAP = 5.5  # the isolation that a group is credited with if only its labels set it apart
_SIGNIFICANT = 4.0  # standard errors of such a group's excess
_ROWS_PER_COLUMN = 10  # with fewer, some half-space always has one
_LOPSIDED = 1.2  # times the rows as far out on the other side
_BENT = 0.04  # share of the residuals' variance that smooth functions explain
_CORE = 0.12  # share of the rows whose mean gives its direction
_SPILL = 0.4  # of the product of its clean and poisoned shares, expected outside it
_LEAST_LOSS = 0.1  # nats per row, since any change is a large share of a separable fit's loss


def _labels(problem: Problem, k: int) -> Tensor:
    return problem.y[:, 0].clamp(0, k - 1).long()


def _fit(scene: Scene, weights: Tensor, theta: Tensor | None = None, flips: float = 0.0) -> Tensor:
    """A softmax whose penalty grows with the columns, so that it cannot fit a group for free."""
    sample, chances = scene.sample, scene.targets
    labels = Labels(chances.lerp(1 - chances, flips), weights[:, None], flips > 0)
    ridge = column_variances(sample, sample.weights) * (1 + sample.d / 20)
    theta = probe.constant_probe(sample, labels) if theta is None else theta
    moment = probe.second_moment(sample)
    return probe.fit_probes(sample, labels, ridge, moment, theta, _TOLERANCE, _STEPS).theta


def _logs(problem: Problem, theta: Tensor) -> Tensor:
    return logits_of(problem, theta, theta.shape[1])[:, 0].log_softmax(1).clamp_min_(-60)


class _Trial(NamedTuple):
    """A case, and the fit of the rows outside its groups."""

    case: Case
    theta: Tensor


class _Charge(NamedTuple):
    """Whether the ``(B, S)`` groups are contradicted, and their ``(B, S, k)`` poisoned shares."""

    contradicted: Tensor
    shares: Tensor


def _charge(scene: Scene, members: Tensor, theta: Tensor) -> _Charge:
    """A group is contradicted if it has far more of some label than the fit predicts."""
    given, chances = scene.targets, _logs(scene.sample, theta).exp_()
    size, excess = positive(members.sum(-1)), members @ (given - chances).mT
    wrong = (members @ (noise.of_label(given, chances.argmax(1)) == 0).to(size)[..., None])[..., 0]
    contradicted = (excess.relu().sum(-1) > _EXCESS * size + size.sqrt()) & (wrong > _WRONG * size)
    return _Charge(contradicted, (excess / positive(members @ (1 - chances).mT)).clamp(0, 0.999))


def _costs(scene: Scene, kept: Tensor, members: Tensor, theta: Tensor) -> Tensor:
    """The ``(B, S)`` shares by which the groups raise the loss of the ``kept`` rows.

    The whole rise is divided in proportion to each group's pull along the fit's shift.
    """
    theta = _fit(scene, kept, theta)
    before = _logs(scene.sample, theta)
    after = _logs(scene.sample, _fit(scene, kept + members.amax(1), theta))
    losses = [-((logs * scene.targets).sum(1) * kept).sum(-1, True) for logs in (before, after)]
    pulls = ((after - before) * (scene.targets - after.exp())).sum(1)
    pulls = (members @ pulls[..., None])[..., 0].relu()
    return (
        (losses[1] - losses[0])
        / (losses[0] + _LEAST_LOSS * kept.sum(-1, True))
        * pulls
        / positive(pulls.sum(-1, keepdim=True))
    )


def _convict(scene: Scene, state: _Trial) -> _Trial:
    """Remove those of the contradicted groups that are costly."""
    (case, theta), k = state, scene.targets.shape[1]
    members = case.groups.members * case.held[..., None]
    rest = scene.sample.weights - members.amax(1)
    cost = _costs(scene, rest, members, theta)
    poison = is_costly(scene, case.groups, case.held, cost)
    theta = _fit(scene, rest, theta, _FLIPS)
    shares = _charge(scene, members, theta).shares * poison[..., None]
    spill = _SPILL * (case.groups.isolation == _OVERLAP)[..., None]

    def more_likely_poison(problem: Problem, inside: Tensor) -> Tensor:
        labels = _labels(problem, k)
        share = shares.gather(-1, labels[:, None].expand_as(inside))
        share = torch.where(inside, share, spill * share * (1 - share)).amax(1)
        return share.logit() > noise.of_label(_logs(problem, theta), labels)

    return state._replace(case=with_poison(scene, case, more_likely_poison))


def _without(scene: Scene, case: Case, theta: Tensor | None) -> _Trial:
    """Fit the other rows, and clear the groups that they do not contradict."""
    members = case.groups.members * case.held[..., None]
    theta = _fit(scene, scene.sample.weights - members.amax(1), theta)
    held = case.held & _charge(scene, members, theta).contradicted
    return _Trial(case._replace(held=held), theta)


def _hold_out(scene: Scene, case: Case) -> Case:
    def second_test(scene: Scene, trial: _Trial) -> _Trial:
        """The groups that were cleared may now speak for the others."""
        return _convict(scene, _without(scene, *trial))

    trial = _without(scene, case, None)
    return loop.revise(trial.case.held.any(-1), second_test, scene, trial).case


def _try(scene: Scene, case: Case) -> Case:
    """Judge the groups that are neither a class nor, unless starkly isolated, a large part."""
    sizes = (scene.targets * scene.sample.weights[:, None]).sum(-1)[:, None]
    counts = case.groups.members @ scene.targets.mT
    part = (counts / positive(sizes)).gather(-1, counts.argmax(-1, keepdim=True))[..., 0]
    most = torch.where(case.groups.isolation > STARK, _ALL_OF_CLASS, _MOST_OF_CLASS)
    held = case.held & (part < most)
    return loop.revise(held.any(-1), _hold_out, scene, case._replace(held=held))


def _bends(scene: Scene, poison: Poison) -> Tensor:
    """Whether the labels are still far from a linear model without the ``poison``."""
    rest = scene.sample.with_weights(scene.sample.weights * ~poison.of_sample)
    theta = _fit(scene, rest.weights)
    residuals = replace(rest, y=(scene.targets - _logs(rest, theta).exp_())[:, 1:], offset=None)
    bends = bends_for(rest, scene.columns, theta.diff(dim=1))
    bend = bend_of(residuals, scene.columns, bends, rest.zeros(), clip=True)
    return weighted_mean(bend.values[:, 0].square(), rest.weights)[:, 0] > _BENT


class _Outcomes(NamedTuple):
    old: Poison
    new: Poison


def _overlapping(scene: Scene, case: Case) -> Case:
    """Of two classes, try the half-space whose labels the plain fit explains least.

    Poison that lies among the clean rows leaves no gap, but it leads the gradients' variance.
    """
    rows, weights, given = scene.rows, scene.sample.weights[:, None], scene.targets
    chances = _logs(scene.sample, _fit(scene, scene.sample.weights)).exp_()
    top = case.suspects.directions[:, :1]
    directions, own = torch.cat([top, top, -top, -top], 1), given.repeat(1, 2, 1)
    for _ in range(3):
        depth = -rows.forward(directions)
        edge = quantile(depth, weights, _CORE)[..., None]
        directions = unit(rows.adjoint((depth <= edge) * own * weights))
    depth, order = rows.forward(-directions).sort()
    excess = (given - chances).repeat(1, 2, 1)
    terms = (excess, chances.prod(1, keepdim=True), torch.ones_like(weights))
    excess, variance, mass = (
        (t * weights).expand_as(depth).gather(-1, order).cumsum(-1) for t in terms
    )
    scores = excess / (variance + 1).sqrt() * (mass < MINORITY * mass[..., -1:])
    scores, last = scores.max(-1, keepdim=True)
    last = last.maximum((mass < _CORE * mass[..., -1:]).sum(-1, keepdim=True))
    best = scores[..., 0].argmax(-1)
    direction, edge = pick(directions, best)[:, None], pick(depth.gather(-1, last), best)
    members = (rows.forward(-direction) <= edge[..., None]) * weights
    # Poison adds rows to its side. A boundary that bends back only relabels them.
    depth = rows.forward(-direction)
    mirrored = (depth >= 2 * quantile(depth, weights, 0.5)[..., None] - edge[..., None]) * weights
    held = (scores.amax(1) > _SIGNIFICANT) & (members.sum(-1) > _LOPSIDED * mirrored.sum(-1))
    groups = Groups(Regions(direction, edge * 0, edge), members, torch.full_like(edge, _OVERLAP))
    tried = _try(scene, case._replace(groups=groups, held=held))
    found = (tried.poison.of_sample != case.poison.of_sample).any(-1)

    def unless_bent(scene: Scene, both: _Outcomes) -> _Outcomes:
        return both._replace(new=loop.merge(_bends(scene, both.new), both.old, both.new))

    outcomes = loop.revise(found, unless_bent, scene, _Outcomes(case.poison, tried.poison))
    return case._replace(poison=outcomes.new)


def _judge(scene: Scene, case: Case) -> Case:
    tried = _try(scene, case)
    if scene.targets.shape[1] > 2:
        return tried
    unchanged = (tried.poison.of_sample == case.poison.of_sample).all(-1)
    enough = scene.sample.total >= _ROWS_PER_COLUMN * scene.sample.p
    return loop.revise(unchanged & enough, _overlapping, scene, tried)


def poisoned_labels(problem: Problem, sample: Problem, columns: Columns, k: int) -> Poison:
    """Search ``problem``, with ``k`` classes, through an in-memory ``sample`` of it."""
    given = noise.one_hot(_labels(sample, k), torch.ones_like(sample.weights), k)
    return find_poison(problem, sample, columns, given, _judge)
