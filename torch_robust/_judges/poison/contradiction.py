"""Whether the other rows contradict a group's labels.

They also contradict a class that lies apart, and a natural part of one. But the first is most of
its class, and the second costs the other rows little to keep.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._core import loop
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._ops.softmax import Labels, logits_of
from ..._solvers import probe
from ..._solvers.least_squares import column_variances
from ..labels.noise import class_sizes, labels_of, of_label, one_hot, sum_by_class
from .search import Poison, Search, add_poison, per_row

_COLUMNS_PER_PRECISION = 20  # the penalty grows with the columns, so that no group is fitted free
_EXCESS, _WRONG = 0.15, 0.4  # shares of a group: beyond the prediction, and against it
_STARK = 10.0  # isolation that natural groups hardly reach, unless they are copies
_MOST_OF_CLASS, _ALL_OF_CLASS = 0.4, 0.9  # shares that a group must be under; the second if stark
_PURE = 0.95  # share with one label; a class that has lost rows to flips is not so pure
_COST = 1.0  # over the squared isolation: 4% of the other rows' loss at 5, and 1% at 10
_LEAST_LOSS = 0.1  # nats per row, since any change is a large share of a separable fit's loss
_FLIPS = 0.05  # share of wrong labels that the rest is taken to have, when single rows are judged


class Regions(Protocol):
    """Places in the features. Slot 0 is everywhere else, and a slot of isolation 0 is empty."""

    @property
    def isolation(self) -> Tensor:
        """``(B, G)``."""

    @property
    def spill(self) -> float:
        """How much of a group's poison is expected outside it."""

    def slot_of(self, x: Tensor) -> Tensor:
        """``(B, n)``, for ``(B, n, p)`` rows."""


class Candidates(NamedTuple):
    """Regions to judge, and the ``(B, k, p)`` :func:`stiff_fit` of all rows."""

    search: Search
    regions: Regions
    theta: Tensor

    def take(self, problems: Tensor) -> Candidates:
        regions = loop.take(self.regions, problems)  # type: ignore[type-var]
        return Candidates(self.search.take(problems), regions, self.theta[problems])


def stiff_fit(
    sample: Problem, k: int, weights: Tensor, theta: Tensor | None = None, flips: float = 0.0
) -> Tensor:
    """A softmax of the rows with these ``weights``, which allows for a share of ``flips``."""
    given = one_hot(labels_of(sample, k), torch.ones_like(weights), k)
    labels = Labels(given.lerp(1 - given, flips), weights[:, None], flips > 0)
    ridge = column_variances(sample, sample.weights) * (1 + sample.d / _COLUMNS_PER_PRECISION)
    return probe.fit_probes(sample, labels, ridge, None, theta).theta


def log_chances(problem: Problem, theta: Tensor) -> Tensor:
    return logits_of(problem, theta, theta.shape[1])[:, 0].log_softmax(1).clamp_min(-60)


def remove_contradicted(candidates: Candidates, old: Poison) -> Poison:
    """Hold out all groups, and fit the rest. A group of ``m`` rows is poison if

    - its labels exceed their predicted counts by over ``EXCESS m + sqrt(m)`` in all, and over
      ``WRONG m`` of them are not the predicted class,
    - it is not most of a class, and
    - putting it back raises the other rows' loss by the share
      ``(COST + (10 m / n)^2) / isolation^2``.

    The rise is divided among the groups by their pulls along the fit's shift. Stark groups answer
    for each other, or poison could be split into harmless pieces; but for a larger one only in the
    ratio of their sizes. The rows that go are those whose label is more likely the poison's than
    the model's.
    """
    search, regions, theta = candidates
    sample, isolation, k = search.sample, regions.isolation, theta.shape[1]
    labels, slot = labels_of(sample, k), regions.slot_of(sample.rows.operand())
    given, weights = one_hot(labels, torch.ones_like(sample.weights), k), sample.weights

    def by_group(values: Tensor) -> Tensor:
        """The ``(B, q, G)`` weighted sums of ``(B, q, n)`` values."""
        return sum_by_class(values * weights[:, None], slot, isolation.shape[1])

    counts, stark = by_group(given), isolation > _STARK
    size, (largest, label) = counts.sum(1), counts.max(1)
    most = torch.where(stark & (largest > _PURE * size), _ALL_OF_CLASS, _MOST_OF_CLASS)
    suspect = (isolation > 0) & (largest < most * class_sizes(weights, labels, k).gather(-1, label))
    rest = theta
    for _ in range(2):  # the groups that were cleared may then speak for the others
        rest = stiff_fit(sample, k, weights * ~suspect.gather(-1, slot), rest)
        before = log_chances(sample, rest)
        excess = counts - by_group(before.exp())
        wrong = by_group((before.max(1).indices != labels)[:, None])[:, 0]
        suspect &= (excess.relu().sum(1) > _EXCESS * size + size.sqrt()) & (wrong > _WRONG * size)
        if not bool(suspect.any()):
            return old

    kept, after = weights * ~suspect.gather(-1, slot), log_chances(sample, theta)
    losses = [-(of_label(logs, labels) * kept).sum(-1, keepdim=True) for logs in (before, after)]
    rise = (losses[1] - losses[0]) / (losses[0] + _LEAST_LOSS * kept.sum(-1, keepdim=True))
    pulls = by_group(((after - before) * (given - after.exp())).sum(1, True))[:, 0].relu() * suspect
    cost = rise * pulls / positive(pulls.sum(-1, keepdim=True))
    alike = (size[..., None] / positive(size[:, None])).clamp_max(1)
    cost = torch.where(stark, (alike * (cost * stark)[:, None]).sum(-1), cost)
    needed = _COST + (10 * size / sample.total[:, None]).square()
    poison = suspect & (cost * isolation.clamp_max(2 * _STARK).square() > needed)

    rest = stiff_fit(sample, k, kept, rest, _FLIPS)
    expected = by_group(log_chances(sample, rest).exp())
    shares = ((counts - expected) / positive(size[:, None] - expected)).clamp(0, 0.999)
    shares = shares * poison[:, None]
    shares[..., 0] = regions.spill * (shares * (1 - shares)).amax(-1)

    def rule(problem: Problem) -> Tensor:
        labels, slot = labels_of(problem, k), per_row(problem, regions.slot_of)
        share = shares.flatten(1).gather(-1, labels * isolation.shape[1] + slot)
        return share.logit() > of_label(log_chances(problem, rest), labels)

    return add_poison(search, old, rule(sample) & (weights > 0), rule)
