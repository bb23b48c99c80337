"""Whether the other rows contradict a group's labels.

They also contradict a class that lies apart, and a natural part of one. But the first is most of
its class, and the second costs the other rows little to keep.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._solvers import probe
from ..._solvers.least_squares import column_variances
from ..._solvers.softmax import Labels, logits_of
from ..labels import noise
from ..labels.noise import labels_of
from .search import STARK, Candidates, Scene, is_costly, with_poison

_TOLERANCE, _STEPS = 1e-4, 30  # of the fits
_FLIPS = 0.05  # share of wrong labels that the fit of the rest allows for
_EXCESS, _WRONG = 0.15, 0.4  # shares of a group: beyond the prediction, and against it
_MOST_OF_CLASS, _ALL_OF_CLASS = 0.4, 0.9  # shares that a group must be under; the second if stark
_SPILL = 0.4  # of the product of its clean and poisoned shares, expected outside a gapless group
_CLASSES_AT_A_TIME = 64
_LEAST_LOSS = 0.1  # nats per row, since any change is a large share of a separable fit's loss


def stiff_fit(
    scene: Scene, weights: Tensor, theta: Tensor | None = None, flips: float = 0.0
) -> Tensor:
    """A softmax whose penalty grows with the columns, so that it cannot fit a group for free."""
    sample, chances = scene.sample, scene.targets
    labels = Labels(chances.lerp(1 - chances, flips), weights[:, None], flips > 0)
    ridge = column_variances(sample, sample.weights).mul_(1 + sample.d / 20)
    theta = probe.constant_probe(sample, labels) if theta is None else theta
    return probe.fit_probes(sample, labels, ridge, None, theta, _TOLERANCE, _STEPS).theta


def log_chances(problem: Problem, theta: Tensor) -> Tensor:
    return logits_of(problem, theta, theta.shape[1])[:, 0].log_softmax(1).clamp_min_(-60)


def _log_chance_of(problem: Problem, theta: Tensor, labels: Tensor) -> Tensor:
    """Each row's log-chance of its own label. Many classes go a few at a time, to save memory."""
    if theta.shape[1] <= _CLASSES_AT_A_TIME:
        return noise.of_label(log_chances(problem, theta), labels)
    own, totals = torch.zeros_like(problem.weights), []
    for number, some in enumerate(theta.split(_CLASSES_AT_A_TIME, 1)):
        logits, places = problem.rows.forward(some), labels - number * _CLASSES_AT_A_TIME
        own = own.where(places < 0, noise.of_label(logits, places.clamp(0, some.shape[1] - 1)))
        totals.append(logits.logsumexp(1))
    return own - torch.stack(totals).logsumexp(0)


class _HeldOut(NamedTuple):
    """The candidates, and the fit of the rows outside them."""

    found: Candidates
    theta: Tensor


class _Excess(NamedTuple):
    """Whether the ``(B, S)`` groups are contradicted, and their ``(B, S, k)`` poisoned shares."""

    contradicted: Tensor
    shares: Tensor


def _excess(scene: Scene, members: Tensor, theta: Tensor) -> _Excess:
    """A group is contradicted if it has far more of some label than the fit predicts."""
    given, chances = scene.targets, log_chances(scene.sample, theta).exp_()
    size, excess = positive(members.sum(-1)), members @ (given - chances).mT
    wrong = (members @ (noise.of_label(given, chances.argmax(1)) == 0).to(size)[..., None])[..., 0]
    contradicted = (excess.relu().sum(-1) > _EXCESS * size + size.sqrt()) & (wrong > _WRONG * size)
    return _Excess(contradicted, (excess / positive(members @ (1 - chances).mT)).clamp(0, 0.999))


def _costs(scene: Scene, kept: Tensor, members: Tensor, theta: Tensor) -> Tensor:
    """The ``(B, S)`` shares by which the groups raise the loss of the ``kept`` rows.

    The whole rise is divided in proportion to each group's pull along the fit's shift.
    """
    theta = stiff_fit(scene, kept, theta)
    before = log_chances(scene.sample, theta)
    after = log_chances(scene.sample, stiff_fit(scene, kept + members.amax(1), theta))
    losses = [-((logs * scene.targets).sum(1) * kept).sum(-1, True) for logs in (before, after)]
    pulls = ((after - before) * (scene.targets - after.exp())).sum(1)
    pulls = (members @ pulls[..., None])[..., 0].relu()
    rise = (losses[1] - losses[0]) / (losses[0] + _LEAST_LOSS * kept.sum(-1, keepdim=True))
    return rise * pulls / positive(pulls.sum(-1, keepdim=True))


class _Priced(NamedTuple):
    """The same, and which of the ``(B, S)`` groups are costly."""

    found: Candidates
    theta: Tensor
    costly: Tensor


def _members_and_rest(scene: Scene, found: Candidates) -> tuple[Tensor, Tensor]:
    members = found.groups.members * found.held[..., None]
    return members, scene.sample.weights - members.amax(1)


def _remove_costly(scene: Scene, state: _HeldOut) -> _HeldOut:
    """Remove those of the contradicted groups that are costly."""
    found, theta = state
    members, rest = _members_and_rest(scene, found)
    costly = is_costly(scene, found.groups, found.held, _costs(scene, rest, members, theta))
    removed = loop.revise(costly.any(-1), _remove, scene, _Priced(found, theta, costly))
    return state._replace(found=removed.found)


def _remove(scene: Scene, state: _Priced) -> _Priced:
    (found, theta, poison), k = state, scene.targets.shape[1]
    members, rest = _members_and_rest(scene, found)
    theta = stiff_fit(scene, rest, theta, _FLIPS)
    shares = _excess(scene, members, theta).shares * poison[..., None]
    spill = _SPILL * found.groups.gapless[..., None].to(shares.dtype)

    def more_likely_poison(problem: Problem, inside: Tensor, slots: Tensor) -> Tensor:
        labels, slots = labels_of(problem, k), slots[..., None]
        share = shares.gather(1, slots.expand(-1, -1, k)).gather(
            -1, labels[:, None].expand_as(inside)
        )
        share = torch.where(inside, share, spill.gather(1, slots) * share * (1 - share)).amax(1)
        return share.logit() > _log_chance_of(problem, theta, labels)

    return state._replace(found=with_poison(scene, found, poison, more_likely_poison))


def _without(scene: Scene, found: Candidates, theta: Tensor | None) -> _HeldOut:
    """Fit the other rows, and clear the groups that they do not contradict."""
    members, rest = _members_and_rest(scene, found)
    theta = stiff_fit(scene, rest, theta)
    held = found.held & _excess(scene, members, theta).contradicted
    return _HeldOut(found._replace(held=held), theta)


def _hold_out(scene: Scene, found: Candidates) -> Candidates:
    def second_test(scene: Scene, held_out: _HeldOut) -> _HeldOut:
        """The groups that were cleared may now speak for the others."""
        return _remove_costly(scene, _without(scene, *held_out))

    held_out = _without(scene, found, None)
    return loop.revise(held_out.found.held.any(-1), second_test, scene, held_out).found


def remove_contradicted(scene: Scene, found: Candidates) -> Candidates:
    """Judge the groups that are neither a class nor, unless starkly isolated, a large part."""
    sizes = (scene.targets * scene.sample.weights[:, None]).sum(-1)[:, None]
    counts = found.groups.members @ scene.targets.mT
    part = (counts / positive(sizes)).gather(-1, counts.argmax(-1, keepdim=True))[..., 0]
    most = torch.where(found.groups.isolation > STARK, _ALL_OF_CLASS, _MOST_OF_CLASS)
    held = found.held & (part < most.to(part.dtype))
    return loop.revise(held.any(-1), _hold_out, scene, found._replace(held=held))
