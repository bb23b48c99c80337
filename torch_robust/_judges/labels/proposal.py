"""The start for labels: a sample without its remote rows and its poison, and its sketch."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.problem import Problem
from ..._core.select import quantile
from ..._input.options import Options
from ..._ops.columns import Columns, columns_of
from ..._ops.softmax import by_columns
from ..poison.labels import poisoned_labels
from .sketch import COMPONENTS, projection

_SAMPLE, _ROWS_PER_CLASS, _ROWS_PER_COLUMN = 20_000, 50, 20  # the largest size is drawn
_REMOTE = 60  # usual distances from the centre; such a row would set the columns' scale
_GAP = 10  # times the distance of the farthest row within that
_HEAVIEST = 30  # times the weight that nine rows in ten are within


class Proposal(NamedTuple):
    """What the judge starts from.

    Attributes:
        sample: rows in memory. Removed ones have weight 0.
        sketch: the same rows in few columns.
        columns: of the sketch.
        dummy: ``(B, d)``, whether each of the sample's columns is an indicator.
        removed: ``(B, n)`` bool for all rows, those that are remote or poison.
        project: maps a problem to its sketch.
    """

    sample: Problem
    sketch: Problem
    columns: Columns
    dummy: Tensor
    removed: Tensor
    project: Callable[[Problem], Problem]

    def weighted(self, factors: Tensor) -> Proposal:
        sample = self.sample.with_weights(self.sample.weights * factors)
        sketch = sample if self.sketch is self.sample else self.sketch.with_weights(sample.weights)
        return self._replace(sample=sample, sketch=sketch)

    def without(self, of_sample: Tensor, of_whole: Tensor) -> Proposal:
        return self.weighted(~of_sample)._replace(removed=self.removed | of_whole)


def classes_in(options: Options) -> int:
    return options.classes or 2


def sample_size(problem: Problem, k: int) -> int:
    """More draws than there are observations would only repeat them."""
    for_columns = _ROWS_PER_COLUMN * problem.p * (k == 2 and not problem.wide)
    size = max(_SAMPLE, _ROWS_PER_CLASS * k, for_columns)
    return size if problem.n <= size else min(size, max(round(float(problem.total.amax())), k))


def _capped(sample: Problem) -> Problem:
    """A row that outweighs nearly all others is still only one piece of evidence."""
    if sample.unweighted:
        return sample
    usual = quantile(sample.weights, sample.weights.sign(), 0.9)[:, None]
    return sample.with_weights(sample.weights.minimum(_HEAVIEST * usual))


def _remote(problem: Problem, sample: Problem, columns: Columns | None) -> tuple[Tensor, Tensor]:
    """Which rows of the sample are remote, and which of all. Wide rows go by their length.

    A heavy tail has rows at every distance, so there the limit moves out.
    """
    if columns is None:
        distance = sample.rows.norms()
        usual = quantile(distance, sample.weights, 0.75)[:, None]
    else:
        distance, usual = columns.distance, columns.usual
    tail = distance.where((distance < _REMOTE * usual) & (sample.weights > 0), 0).amax(-1, True)
    limit = (_REMOTE * usual).maximum(_GAP * tail).masked_fill(usual == 0, torch.inf)
    if sample.n == problem.n:
        return distance > limit, problem.local(distance > limit)
    if columns is None:
        return distance > limit, problem.rows.norms() > limit
    squares = problem.rows.scaled_squares(1 / columns.spread.mT, columns.centre.mT)
    return distance > limit, squares > limit**2 * problem.d


def sketched(problem: Problem, size: int) -> Proposal:
    """A sample of ``size`` rows without the remote ones, and its sketch."""
    sample = _capped(problem.sample(size))
    columns = None if sample.wide else columns_of(sample)
    remote, removed = _remote(problem, sample, columns)
    sample = by_columns(sample.with_weights(sample.weights * ~remote))
    if columns is not None and sample.d <= COMPONENTS:
        return Proposal(sample, sample, columns, columns.dummy, removed, lambda rows: rows)
    project = projection(sample, columns)
    dummy = sample.rows.zeros(sample.d).bool() if columns is None else columns.dummy
    sketch = project(sample)
    return Proposal(sample, sketch, columns_of(sketch), dummy, removed, project)


def propose(problem: Problem, options: Options) -> Proposal:
    k = classes_in(options)
    proposal = sketched(problem, sample_size(problem, k))
    if not options.seeks_poison:
        return proposal
    whole = problem if proposal.sample.n == problem.n else proposal.project(problem)
    return proposal.without(*poisoned_labels(whole, proposal.sketch, proposal.columns, k))
