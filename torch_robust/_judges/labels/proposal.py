"""The start for labels: a subsample without its poison, and prototypes that survive bad labels."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.linalg import factorize
from ..._core.moments import weighted_mean
from ..._core.numeric import signs
from ..._core.problem import Problem
from ..._core.rows import Rows
from ..._input.options import Options
from ..._ops.columns import Columns, columns_of
from ..._solvers.folds import cells_of, folds_of
from ..poison.backdoor import beyond, find_triggers
from ..poison.labels import poisoned_labels
from . import noise
from .classes import Classes, Standard, standardized_classes
from .funnels import undo_funnels
from .neighbours import held_out_votes
from .noise import labels_of
from .prototypes import Prototypes, held_out_prototypes

_REMOTE = 60  # usual distances from the medians; such a row would set the columns' scale
_COMPONENTS = 128  # that stand in for a wide problem's columns, for prototypes and neighbours
_MOST_TRIGGERS = 3  # per class


class Proposal(NamedTuple):
    """What the judge starts from.

    Attributes:
        sample: rows in memory. Removed ones have weight 0, and drawn ones their true class.
        folds: ``(B, m)`` of the sample.
        logits: ``(B, k, m)`` for the sample, from prototypes of the other folds.
        votes: ``(B, k, m)`` for the sample, from neighbours in the other folds.
        removed: ``(B, n)`` bool, the rows that are remote or poison.
        inflow: ``(B, k)`` share of the other classes' labels that each class has drawn.
        dummy: ``(B, d)``, whether a column is an indicator.
    """

    sample: Problem
    folds: Tensor
    logits: Tensor
    votes: Tensor
    removed: Tensor
    inflow: Tensor
    dummy: Tensor


def classes_in(options: Options) -> int:
    return options.classes or 2


def subsample(problem: Problem, k: int) -> Problem:
    return problem.sample(max(20_000, 50 * k, 20 * problem.p * (k == 2 and not problem.wide)))


def _classes(sample: Problem, k: int) -> tuple[Classes, Standard]:
    x = sample.rows.dense()[..., : sample.d]
    return standardized_classes(x, labels_of(sample, k), sample.weights, k)


def _leading_components(sample: Problem, columns: Columns) -> Problem:
    """The rows' coordinates near their top principal axes, by one step of subspace iteration."""
    rows, shares = sample.rows, sample.weights[:, None]
    scale = torch.nn.functional.pad(1 / columns.spread.mT, (0, int(sample.bias)))
    scores = rows.forward(signs((_COMPONENTS, sample.p), sample.seed, scale) * scale)
    axes = rows.adjoint(scores.sub_(weighted_mean(scores, shares)).mul_(shares)) * scale
    axes = factorize(axes @ axes.mT).whiten(axes.mT).mT * scale
    return replace(sample, rows=Rows(rows.forward(axes).mT, rows.dtype, sample.bias), wide=False)


def _without_triggers(
    problem: Problem, sample: Problem, k: int, folds: Tensor
) -> tuple[Classes, Prototypes, Tensor]:
    """The sample without each class's poison, its prototypes, and all rows' poison."""
    classes, standard = _classes(sample, k)
    affine = problem.rows if problem.bias else replace(problem.rows, ones=True)
    prototypes, poison = held_out_prototypes(classes, folds), problem.weights < 0
    for _ in range(_MOST_TRIGGERS):
        trusted = noise.of_label(prototypes.truth, classes.labels) > 0.1
        triggers = find_triggers(classes.with_weights(classes.weights * trusted), problem.seed)
        if not bool(triggers.offset.isfinite().any()):
            break
        projections = affine.forward(standard.on_raw_rows(triggers.direction))
        poison |= beyond(projections, triggers, labels_of(problem, k)) > 0
        sound = beyond(classes.rows.forward(triggers.direction), triggers, classes.labels) <= 0
        classes = classes.with_weights(classes.weights * sound)
        prototypes = held_out_prototypes(classes, folds)
    return classes, prototypes, poison


def propose(problem: Problem, options: Options) -> Proposal:
    k = classes_in(options)
    sample = subsample(problem, k)
    columns = columns_of(sample)
    squares = problem.rows.scaled_squares(1 / columns.spread.mT, columns.centre.mT)
    sample = sample.with_weights(sample.weights * (columns.distance <= _REMOTE * columns.usual))
    folds = folds_of(sample, labels_of(sample, k))
    found = poisoned_labels(problem, sample, columns, k)
    sample = sample.with_weights(sample.weights * ~found.of_sample)
    if options.loss == "cross_entropy":
        classes, prototypes, poison = _without_triggers(problem, sample, k, folds)
    else:
        classes = _classes(_leading_components(sample, columns) if sample.wide else sample, k)[0]
        prototypes, poison = held_out_prototypes(classes, folds), problem.weights < 0
    labels, inflow = undo_funnels(classes, prototypes)
    sample = replace(sample.with_weights(classes.weights), y=labels[:, None].to(sample.y))
    removed = poison | found.of_whole | (squares > (_REMOTE * columns.usual) ** 2 * problem.d)
    # The rows of a crowded cell tie as neighbours, so their order would decide.
    voters = replace(classes, labels=labels, weights=classes.weights * ~cells_of(sample).crowded)
    votes = held_out_votes(voters, folds)
    return Proposal(sample, folds, prototypes.logits, votes, removed, inflow, columns.dummy)
