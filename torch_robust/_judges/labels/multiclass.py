"""The automatic recipe for many classes.

Label noise and poison need different tools. Prototypes that leave each row out find the wrong
labels, and the search for triggers finds the rows that a model would fit. A softmax fit of the
trusted rows then reconsiders every label, and the final fit learns from the corrected ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numeric import choose
from ..._core.problem import Problem
from ..._core.rows import Rows
from ..._core.select import quantile
from ..._input.options import Options
from ..._solvers.probe import Solver
from ..poison.backdoor import beyond, find_triggers
from ..verdict import Verdict, all_clean
from . import annotators
from . import noise as noise
from .classes import Classes, Standard, standard_of
from .prototypes import Prototypes, fit_prototypes, left_out_scores

_REMOTE = 10  # times the median length, beyond which a row is corrupt whatever its label
_MAX_TRIGGERS = 3  # per class
_SHARPER = 1.3  # a penalised fit is underconfident
_CERTAIN = 20.0  # log-odds of a row that is removed for its features


@dataclass(frozen=True)
class _Views:
    """All rows, with a column of ones, and a standardised subsample in memory."""

    problem: Problem
    affine: Rows
    labels: Tensor
    sample: Problem
    standard: Standard
    classes: Classes

    def project(self, linear: Tensor) -> Tensor:
        return self.affine.forward(self.standard.on_raw_rows(linear))


def _labels(problem: Problem, k: int) -> Tensor:
    return problem.y[:, 0].clamp(0, k - 1).long()  # -1 is class 0 of two


def _views(problem: Problem, k: int) -> _Views:
    sample = problem.sample(max(20_000, 50 * k))
    x = sample.rows.dense()[..., : problem.d]
    standard = standard_of(x, sample.weights)
    z = (x - standard.centre).div_(standard.scale)
    classes = Classes(z, _labels(sample, k), sample.weights, k)
    affine = problem.rows if problem.bias else replace(problem.rows, ones=True)
    return _Views(problem, affine, _labels(problem, k), sample, standard, classes)


def _solver(views: _Views, problem: Problem, options: Options) -> Solver:
    weights = views.classes.weights
    moment = views.sample.rows.gram(weights / weights.sum(-1, keepdim=True))
    variances = views.standard.scale[:, 0].square().nan_to_num(posinf=1)
    variances = torch.nn.functional.pad(variances, (0, int(problem.bias)))
    return Solver(problem, moment, variances if options.l2 is None else None)


def _without_remote(views: _Views) -> tuple[_Views, Tensor]:
    classes = views.classes
    lengths = classes.rows.norms()
    limit = _REMOTE * quantile(lengths, classes.weights, 0.5).clamp_min(1)[:, None]
    distance = views.affine.scaled_squares(1 / views.standard.scale, views.standard.centre).sqrt()
    classes = classes.with_weights(classes.weights * (lengths <= limit))
    return replace(views, classes=classes), distance > limit


def _between_classes(views: _Views) -> _Views:
    """Move the origin to the middle of the classes. A dominant class would otherwise sit on it,
    and have no direction."""
    classes, standard = views.classes, views.standard
    members = classes.members(classes.weights)
    votes = members.sum(-1).clamp_max(20)[:, None]
    middle = votes / votes.sum(-1, keepdim=True) @ classes.means(members)
    centre = standard.centre + middle * standard.scale.nan_to_num(posinf=0)
    classes = replace(classes, z=classes.z.sub_(middle))
    return replace(views, classes=classes, standard=replace(standard, centre=centre))


def _without_triggers(views: _Views) -> tuple[_Views, Prototypes, Tensor]:
    """Take out each class's poison, and fit the prototypes on what is left."""
    poisoned = torch.zeros_like(views.labels, dtype=torch.bool)
    prototypes = fit_prototypes(views.classes)
    for _ in range(_MAX_TRIGGERS):
        classes = views.classes
        trusted = noise.of_label(prototypes.truth, classes.labels) > 0.1
        triggers = find_triggers(
            classes.with_weights(classes.weights * trusted), views.problem.seed
        )
        if not bool(triggers.offset.isfinite().any()):
            break
        poisoned |= beyond(views.project(triggers.direction), triggers, views.labels) > 0
        sound = beyond(classes.rows.forward(triggers.direction), triggers, classes.labels) <= 0
        views = replace(views, classes=classes.with_weights(classes.weights * sound))
        prototypes = fit_prototypes(views.classes)
    return views, prototypes, poisoned


def _on_all_rows(views: _Views, prototypes: Prototypes, weights: Tensor) -> Tensor:
    """The true-class chances of every row, where the prototypes saw a subsample or a copy."""
    if views.sample is views.problem:
        return prototypes.truth.clone()
    classes, calibration = views.classes, prototypes.calibration
    basis, labels = views.standard.on_raw_rows(prototypes.root), views.labels
    trust = torch.ones_like(weights)
    for _ in range(2):
        scores = left_out_scores(views.affine, basis, labels, weights, trust, classes.k)
        calibration = noise.calibrate(scores, labels, weights, calibration, 2, views.affine.shards)
        truth = noise.posterior(calibration.logits(scores), labels, calibration.transition)
        trust = noise.of_label(truth, labels)
    return truth


def _gaussian_enough(views: _Views, options: Options) -> Tensor:
    """Whether a Gaussian model predicts held-out labels as well as a softmax fit does."""
    classes = views.classes
    held = classes.weights.cumsum(-1) % 5 < 1
    members = classes.members(classes.weights * ~held)
    linear, offsets = annotators.discriminant(classes, members)
    theta = _solver(views, views.sample, options).tune(members).theta
    right = [
        ((logits.max(1).indices == classes.labels) * classes.weights * held).sum(-1)
        for logits in (
            classes.rows.forward(linear) + offsets[..., None],
            views.sample.rows.forward(theta),
        )
    ]
    return right[0] >= right[1] - 0.01 * (classes.weights * held).sum(-1)


def _allow_for_annotators(
    views: _Views, options: Options, sampled: Tensor, truth: Tensor
) -> Tensor:
    """The mixture's chances where the labels look sound but lean one way, and it fits."""
    classes = views.classes
    total = classes.weights.sum(-1)
    found = (classes.weights * (1 - noise.of_label(sampled, classes.labels))).sum(-1)
    wanted = (total >= classes.k * max(views.problem.d, 100)) & (found < 0.1 * total)
    if not bool(wanted.any()):
        return truth
    mixture = annotators.fit_mixture(classes)
    wanted = wanted & annotators.shows_bias(classes, mixture)
    if not bool(wanted.any()):
        return truth
    logits = views.project(mixture.linear).add_(mixture.offsets[..., None])
    wanted = wanted & _gaussian_enough(views, options)
    return choose(wanted, noise.posterior(logits, views.labels, mixture.transition), truth)


def _believe(truth: Tensor, labels: Tensor, rows: Tensor) -> Tensor:
    """``truth``, with the given label made certain in ``rows``."""
    given = torch.where(rows, 1, noise.of_label(truth, labels))
    return truth.masked_fill_(rows[:, None], 0).scatter_(1, labels[:, None], given[:, None])


class Proposal(NamedTuple):
    """The prototypes, and the rows that were removed for their features."""

    views: _Views
    prototypes: Prototypes
    removed: Tensor


def propose(problem: Problem, options: Options) -> Proposal:
    assert options.classes is not None
    views, remote = _without_remote(_views(problem, options.classes))
    views, prototypes, poisoned = _without_triggers(_between_classes(views))
    return Proposal(views, prototypes, remote | poisoned)


def judge(problem: Problem, proposal: Proposal, options: Options) -> Verdict:
    (views, prototypes, removed), bound = proposal, options.contamination
    labels, k = views.labels, views.classes.k
    weights, solver = problem.weights * ~removed, _solver(views, problem, options)
    truth = _on_all_rows(views, prototypes, weights)
    spared = noise.class_minimum(
        noise.wrong_odds(truth, labels), labels, weights, k, problem.shards
    )
    targets = noise.one_hot(labels, weights * noise.of_label(truth, labels).maximum(spared), k)
    probe = solver.tune(targets)
    del targets

    logits = problem.rows.forward(probe.theta)
    # The softmax fit is the better classifier, but it has seen the labels that it judges.
    truth = truth.mul_(
        noise.posterior(_SHARPER * logits, labels, prototypes.calibration.transition)
    )
    truth = truth.clamp_min_(1e-30).sqrt_()
    truth = truth.div_(truth.sum(1, keepdim=True))
    truth = _allow_for_annotators(views, options, prototypes.truth, truth)
    odds = noise.wrong_odds(truth, labels)
    spared |= noise.class_minimum(odds, labels, weights, k, problem.shards)
    odds = odds.masked_fill(spared, 0).minimum(odds)
    odds = odds.masked_fill(removed, _CERTAIN).maximum(odds)
    flagged = odds > 0
    if bound is not None:
        flagged &= problem.keep(odds, bound) == 0
    best = torch.where(removed, logits.max(1).indices, truth.max(1).indices)
    del logits
    truth = _believe(truth, labels, (odds >= 0) & ~flagged)
    kept = problem.weights * noise.of_label(truth, labels) * ~flagged
    targets = truth.mul_((problem.weights * ~(removed & flagged))[:, None])
    outliers = flagged & (problem.weights > 0)
    return Verdict(
        weights=kept,
        outliers=outliers,
        poison=outliers & removed,
        scores=odds,
        cutoff=torch.zeros_like(problem.total),
        labels=torch.where(flagged, best, labels),
        soft_labels=targets.scatter_(1, labels[:, None], kept[:, None]),
        probe=(solver, probe),
    )


def unjudged(problem: Problem, options: Options) -> Verdict:
    """The given labels, as the solver takes them."""
    assert options.classes is not None
    views = _views(problem, options.classes)
    solver = _solver(views, problem, options)
    targets = noise.one_hot(views.labels, problem.weights, options.classes)
    probe = (solver, solver.tune(targets))
    return all_clean(problem.weights)._replace(
        labels=views.labels, soft_labels=targets, probe=probe
    )
