"""Find rows that were given a trigger and a false label.

A linear model learns the trigger, so such rows have a small loss. But a classifier that does not
whiten hardly notices a trigger, and takes them for their true classes. What they have in common
beyond those classes' means points along it. In the whitened features they then stand apart from
the rest of their class, with a clear gap, which a class's natural sub-topics seldom do.

The search for poison cannot serve here. It asks what a group costs the other rows, and a backdoor
is made to cost them nothing.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.moments import mean_and_variance
from ..._core.numeric import positive, signs, unit
from ..._core.problem import Problem
from ..._core.select import quantile
from ..labels.noise import class_sizes, labels_of, of_label, sum_by_class
from .classes import Classes, standardized_classes
from .search import Poison

# Separations: the gap between two sides' means, over the sum of their spreads.
_ISOLATED = 2.7
_STARK = 3.3
_BEYOND_DOUBT = 7.0
_LEAST_ROWS = 8
_STEPS = 5
_MOST_TRIGGERS = 3  # per class


class Triggers(NamedTuple):
    """One half-space per class: ``(B, k, d)`` directions and ``(B, k)`` offsets.

    A row is poison if it is beyond its own class's offset, which is infinite for a sound class.
    """

    direction: Tensor
    offset: Tensor


def _by_row(per_class: Tensor, labels: Tensor) -> Tensor:
    return per_class.gather(-1, labels)


def _mean_and_spread(classes: Classes, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    powers = torch.stack([weights, weights * values, weights * values.square()], 1)
    size, total, squares = sum_by_class(powers, classes.labels, classes.k).unbind(1)
    mean = total / positive(size)
    return mean, (squares / positive(size) - mean.square()).clamp_min(0).sqrt()


class _Residuals(NamedTuple):
    """``(B, n, d)`` whitened rows about their class means. A row meets only its own class's
    direction, so these products cost a ``k``-th of those with every class."""

    values: Tensor
    classes: Classes

    def own(self, per_class: Tensor) -> Tensor:
        """Each row's own of ``(B, k, d)`` vectors."""
        return per_class.flatten(0, 1).index_select(0, self._slots()).view_as(self.values)

    def project(self, directions: Tensor) -> Tensor:
        return self.own(directions).mul_(self.values).sum(-1)

    def sums(self, weights: Tensor) -> Tensor:
        size, _, d = self.values.shape
        weighted = (self.values * weights[..., None]).flatten(0, 1)
        empty = weighted.new_zeros(size * self.classes.k, d)
        return empty.index_add_(0, self._slots(), weighted).view(size, -1, d)

    def _slots(self) -> Tensor:
        labels = self.classes.labels
        problems = torch.arange(len(labels), device=labels.device)[:, None]
        return (labels + self.classes.k * problems).flatten()


def _split(white: _Residuals, direction: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Two-means within each class at once: the group, its direction, its cut, its separation."""
    classes = white.classes
    labels, weights = classes.labels, classes.weights
    lengths = torch.linalg.vector_norm(white.values, dim=-1).square() * weights.clamp_max(1)
    scores = white.project(direction)
    group = weights * (scores > _by_row(_mean_and_spread(classes, scores, weights)[1], labels))
    for _ in range(_STEPS):
        sums = white.sums(group)
        size = positive(torch.linalg.vector_norm(sums, dim=-1))
        # Without its own share of the direction, or any few rows would look like a cluster.
        scores = white.project(sums) - lengths * group.sign()
        scores = scores / _by_row(size, labels)
        far, far_spread = _mean_and_spread(classes, scores, group)
        near, near_spread = _mean_and_spread(classes, scores, weights - group)
        cut = (far + near) / 2
        group = weights * (scores > _by_row(cut, labels))
    # Missing a few triggered rows leaves the backdoor open, so the cut leans towards the class.
    cut = (far - 4 * far_spread).maximum(near + 2 * near_spread).minimum(cut)
    return group, unit(sums), cut, (far - near) / positive(far_spread + near_spread)


def _apart_from_all(classes: Classes, group: Tensor, directions: Tensor) -> Tensor:
    """Each group's separation from every other row, along ``(B, k, d)`` raw directions.

    When a class splits in two by nature, one side of it lies among the other classes.
    """
    scores, weights = classes.rows.forward(directions), classes.weights[:, None]
    far, far_spread = _mean_and_spread(classes, of_label(scores, classes.labels), group)
    near, near_variance = mean_and_variance(scores, weights - classes.members(group))
    return (far - near) / positive(far_spread + near_variance.sqrt())


def _is_poison(classes: Classes, group: Tensor, within: Tensor, stark: Tensor) -> Tensor:
    """Whether each class's isolated group is no natural sub-topic.

    A sub-topic is somewhat tighter than its class. A group far more varied than a class is drawn
    from several, which only a trigger explains. Otherwise the gap must be ``stark``, the other
    rows must contradict the group, and it must be as varied as a class, or made of near copies,
    or far from everything.
    """
    labels, k = classes.labels, classes.k
    size, whole = class_sizes(group, labels, k), class_sizes(classes.weights, labels, k)
    guess = classes.nearest(classes.members(classes.weights - group), shrinkage=1)
    contradicted = class_sizes(group * (guess != labels), labels, k) > 0.6 * size
    distance = classes.means(classes.members(group)).square().sum(-1)
    squares = class_sizes(group * classes.rows.squares(), labels, k)
    typical = within.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    variety = (squares - size * distance) / positive(size - 1) / positive(typical)
    unnatural = (variety > 0.8) | (variety < 0.15) | (distance > 4 * typical)
    poison = (variety > 1.5) | (stark & contradicted & unnatural)
    sources = whole.sum(-1, keepdim=True) - whole  # the rows were taken from the other classes
    return poison & (size < 0.75 * whole) & (size < sources)


def find_triggers(classes: Classes, seed: int) -> Triggers:
    labels, weights = classes.labels, classes.weights
    members = classes.members(weights)
    means, within = classes.means(members), classes.within(members)
    root = classes.factor(within).root
    centres = means @ root.mT
    white = _Residuals(classes.z @ root.mT, classes)
    white.values.sub_(white.own(centres))

    guess = classes.nearest(members, shrinkage=10)
    strays = weights * (guess != labels)
    taken_for = sum_by_class(classes.members(strays), guess, classes.k)
    shared = white.sums(strays) + taken_for.sum(-1, keepdim=True) * centres - taken_for @ centres
    # A cluster strong enough to move the class's mean is the class's top eigenvector.
    top = signs(tuple(centres.shape[1:]), seed, centres).expand_as(centres)
    for _ in range(_STEPS):
        top = unit(white.sums(white.project(top) * weights))
    top = top * class_sizes(white.project(top) ** 3 * weights, labels, classes.k).sign()[..., None]

    best = Triggers(top, torch.full_like(top[..., 0], torch.inf))
    for start in (top, unit(shared)):
        group, direction, cut, separation = _split(white, start)
        # Narrow classes fall into distinct sub-topics by nature, so they set their own bar.
        usual = quantile(separation, (members.sum(-1) > 0).to(cut.dtype), 0.5)[:, None]
        isolated = separation > (1.5 * usual).clamp(_ISOLATED, _BEYOND_DOUBT)
        isolated &= class_sizes(group, labels, classes.k) >= _LEAST_ROWS
        if not bool(isolated.any()):
            continue
        apart = _apart_from_all(classes, group, direction @ root)
        isolated &= apart > 2
        stark = (separation > (2.2 * usual).clamp(_STARK, _BEYOND_DOUBT)) & (apart > 2.5)
        found = isolated & _is_poison(classes, group * _by_row(isolated, labels), within, stark)
        offset = cut + (direction * centres).sum(-1)
        best = Triggers(
            torch.where(found[..., None], direction @ root, best.direction),
            torch.where(found, offset, best.offset),
        )
    return best


def _is_beyond(projections: Tensor, triggers: Triggers, labels: Tensor) -> Tensor:
    """Whether each row is past its class's cut, from its ``(B, k, n)`` projections."""
    return of_label(projections, labels) > _by_row(triggers.offset, labels)


def find_backdoors(problem: Problem, sample: Problem, trusted: Tensor, k: int) -> Poison | None:
    """Search ``problem`` through the ``trusted`` rows of a sample. Ordinary wrong labels would
    blur the classes, and those that go from one class to another would look like a trigger."""
    (classes, standard), labels = standardized_classes(sample, k), labels_of(sample, k)
    affine = problem.rows if problem.bias else replace(problem.rows, ones=True)
    poison = none = Poison(sample.weights < 0, problem.weights < 0)
    for _ in range(_MOST_TRIGGERS):
        sound = sample.weights * (trusted & ~poison.of_sample)
        triggers = find_triggers(classes.with_weights(sound), problem.seed)
        if not bool(triggers.offset.isfinite().any()):
            break
        of_sample = _is_beyond(classes.rows.forward(triggers.direction), triggers, labels)
        projections = affine.forward(standard.on_raw_rows(triggers.direction))
        of_whole = _is_beyond(projections, triggers, labels_of(problem, k))
        poison = Poison(poison.of_sample | of_sample, poison.of_whole | of_whole)
    return None if poison is none else poison
