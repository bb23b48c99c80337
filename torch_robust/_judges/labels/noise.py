"""Which labels are wrong, from class scores that did not see them.

Labels are ``(B, n)`` indices, and ``transition[b, true, seen]`` is the chance that a row of one
class is labelled as another.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.moments import mean_and_variance, weighted_mean
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._core.select import kth
from ..._core.shards import LOCAL, Shards

SMALL_CLASS = 8  # rows that a class keeps, or all if it has fewer
WIDEST_GAP = 60.0  # between logits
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


def transition_from(counts: Tensor) -> Tensor:
    """Rates from ``(B, k, k)`` counts: one common rate, and pairs that stand clearly above it.

    With many classes most pairs have a handful of rows, and their own rates would be noise.
    """
    k, sizes = counts.shape[-1], positive(counts.sum(-1, keepdim=True))
    rates = counts / sizes
    if k > 2:  # the rates of two classes are never pooled
        common = off = 1 - torch.eye(k, dtype=counts.dtype, device=counts.device)
        for _ in range(5):
            pooled = (counts * common).sum((1, 2), True)
            base = pooled / positive((sizes * common).sum((1, 2), True))
            common = off * (counts <= base * sizes + 3 * (base * sizes).sqrt() + 2)
        rates = torch.where(common > 0, base.clamp_min(1e-6), rates)
    rates.diagonal(dim1=-2, dim2=-1).sub_(rates.sum(-1)).add_(1).clamp_min_(0.05)
    return rates


def chances_of(labels: Tensor, transition: Tensor) -> Tensor:
    """``(B, k, n)``: the chance of each row's label, if it belongs to each class."""
    return transition.gather(-1, labels[:, None].expand(-1, transition.shape[1], -1))


def posterior(logits: Tensor, labels: Tensor, transition: Tensor) -> Tensor:
    """``(B, k, n)`` probabilities of the true class, given the features and the label."""
    seen = chances_of(labels, positive(transition).log())
    return seen.add_(logits).softmax(1)


class Calibration(NamedTuple):
    """The map from scores to logits, ``sharpness * scores + offsets``, and the noise."""

    sharpness: Tensor
    offsets: Tensor
    transition: Tensor

    def logits(self, scores: Tensor) -> Tensor:
        return torch.addcmul(self.offsets[..., None], self.sharpness[:, None, None], scores)


def first_guess(sizes: Tensor, sharpness: float) -> Calibration:
    """Starts from heavy noise: EM leaves that behind on clean labels, but never leaves none."""
    k = sizes.shape[-1]
    transition = 0.7 * torch.eye(k, dtype=sizes.dtype, device=sizes.device) + 0.3 / k
    offsets = (sizes + 1e-6).log()
    return Calibration(sizes[:, 0] * 0 + sharpness, offsets, transition.expand(len(sizes), k, k))


def least_sharpness(scores: Tensor, weights: Tensor) -> Tensor:
    """What a clear gap between the classes' scores implies.

    If every row wins by much the same margin, the labels alone cannot tell a noisy label from an
    unsure model. But no row is near a boundary then, so the model is not unsure.
    """
    best = scores.topk(2, 1).values
    mean, variance = mean_and_variance(best[:, 0] - best[:, 1], weights)
    return (mean.square() / positive(variance) - 3).clamp(0, 10) / mean.clamp_min(1e-6)


def least_balanced_sharpness(logits: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    """The same for a softmax, in which a common class makes a gap of its own."""
    members = one_hot(labels, weights, logits.shape[1])
    balanced = (members / members.sum(-1, keepdim=True).clamp_min(1)).sum(1, keepdim=True)
    return least_sharpness(logits - weighted_mean(logits, balanced), weights)


def calibrate(
    scores: Tensor, labels: Tensor, weights: Tensor, state: Calibration, steps: int
) -> Calibration:
    """EM on the likelihood of the labels that were seen.

    The offsets stay at the labels' own frequencies. Free, they would let a hard class vanish into
    a neighbour, with its labels explained as that neighbour's noise.
    """
    k, least = scores.shape[1], least_sharpness(scores, weights)
    for _ in range(steps):
        logits = state.logits(scores)
        prior, truth = logits.softmax(1), posterior(logits, labels, state.transition)
        counts = sum_by_class(truth.mul_(weights[:, None]), labels, k)
        mean = prior.mul_(scores).sum(1)
        slope = (truth.mul_(scores).sum(1) - mean * weights).sum(-1)
        curvature = ((prior.mul_(scores).sum(1) - mean.square()) * weights).sum(-1)
        limit = state.sharpness / 2
        sharpness = state.sharpness + (1.5 * slope / positive(curvature)).clamp(-limit, limit)
        state = Calibration(sharpness.maximum(least), state.offsets, transition_from(counts))
    return state


def wrong_odds(truth: Tensor, labels: Tensor) -> Tensor:
    """The ``(B, n)`` log-odds that each label is not the true class."""
    others = truth.scatter(1, labels[:, None], 0).sum(1)
    return positive(others).log() - positive(of_label(truth, labels)).log()


def under_zero(odds: Tensor) -> Tensor:
    """Scores in the same order that flag no row, for when no corruption was found."""
    return torch.nn.functional.logsigmoid(odds - CERTAIN / 2).clamp_max_(-1e-6)
