"""Which labels are wrong, from class scores that did not see them.

Labels are ``(B, n)`` indices, and ``transition[b, true, seen]`` is the chance that a row of one
class is labelled as another.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._core.select import kth
from ..._core.shards import LOCAL, Shards
from ..._ops.label_noise import chances_of

SMALL_CLASS = 8  # rows that a class keeps, or all if it has fewer
CERTAIN = 20.0  # log-odds of a row that is removed for its features


def labels_of(problem: Problem, k: int) -> Tensor:
    return problem.y[:, 0].clamp(0, k - 1).long()  # -1 is class 0 of two


def of_label(values: Tensor, labels: Tensor) -> Tensor:
    """Each row's entry of ``(B, k, n)`` values for its own class."""
    return values.gather(1, labels[:, None])[:, 0]


def one_hot(labels: Tensor, weights: Tensor, classes: int) -> Tensor:
    """``(B, k, n)``, with each row's weight at its class."""
    empty = weights.new_zeros(len(labels), classes, labels.shape[-1])
    return empty.scatter_(1, labels[:, None], weights[:, None])


def sum_by_class(values: Tensor, labels: Tensor, classes: int, shards: Shards = LOCAL) -> Tensor:
    """``(B, q, n)`` values summed over each class's rows: ``(B, q, k)``."""
    empty = values.new_zeros(*values.shape[:2], classes)
    return shards.add(empty.scatter_add_(-1, labels[:, None].expand_as(values), values))


def class_sizes(weights: Tensor, labels: Tensor, classes: int, shards: Shards = LOCAL) -> Tensor:
    return sum_by_class(weights[:, None], labels, classes, shards)[:, 0]


def class_minimum(
    odds: Tensor, labels: Tensor, weights: Tensor, k: int, shards: Shards = LOCAL
) -> Tensor:
    """The few most plausible rows of each class that has hardly any with ``odds`` under 0."""
    left = class_sizes(weights * (odds < 0), labels, k, shards)
    short = left < class_sizes(weights, labels, k, shards).clamp_max(SMALL_CLASS)
    if not bool(short.any()):
        return short.gather(-1, labels)
    limit = kth(odds[:, None], one_hot(labels, weights, k), left * 0 + SMALL_CLASS, shards)
    return short.gather(-1, labels) & (odds <= limit.gather(-1, labels))


def posterior(logits: Tensor, labels: Tensor, transition: Tensor) -> Tensor:
    """``(B, k, n)`` probabilities of the true class, given the features and the label."""
    return (logits + chances_of(labels, positive(transition).log())).softmax(1)


def wrong_odds(truth: Tensor, labels: Tensor) -> Tensor:
    """The ``(B, n)`` log-odds that each label is not the true class."""
    others = truth.scatter(1, labels[:, None], 0).sum(1)
    return positive(others).log() - positive(of_label(truth, labels)).log()


def under_zero(odds: Tensor) -> Tensor:
    """Scores in the same order that flag no row, for when no corruption was found."""
    return torch.nn.functional.logsigmoid(odds - CERTAIN / 2).clamp_max_(-1e-6)
