"""A class that has drawn rows from all the others, as the target of a faint backdoor has.

A softmax learns the trigger, and then finds nothing wrong. Prototypes hardly notice it, and take
the rows for their true classes. A natural part of a class, or a confusion, is taken for one or two.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._core.select import quantile
from ..labels.noise import class_sizes, labels_of, of_label, one_hot, sum_by_class
from .contradiction import log_chances, stiff_fit
from .search import Poison

_STRAY = 1.5  # logits by which a row's label scores under the best class
_LEAST_ROWS, _LEAST_SHARE = 10, 0.08  # of a class that strays
_EXCESS = 4  # times those of the median class
_LEAST_SOURCES, _SOURCES = 3.0, 0.5  # effective number of classes, and their share of the others


def find_funnels(problem: Problem, sample: Problem, prototypes: Tensor) -> Poison | None:
    """Search ``problem`` through a sample and its ``(B, k, n)`` held-out ``prototypes`` scores.

    The rows that go are those of such a class whose label is more likely the poison's than that of
    a softmax which never saw the class's doubtful rows.
    """
    k, weights = prototypes.shape[1], sample.weights
    if k - 1 <= _LEAST_SOURCES:
        return None
    labels, (best, guess) = labels_of(sample, k), prototypes.max(1)
    strays = weights * (of_label(prototypes, labels) < best - _STRAY)
    sources = sum_by_class(one_hot(labels, strays, k), guess, k)
    counts, sizes = sources.sum(-1), class_sizes(weights, labels, k)
    shares = counts / positive(sizes)
    # Uniform flips give every class as many strays, and overlap gives it the same share.
    usual, usual_count = (quantile(v, sizes.sign(), 0.5)[:, None] for v in (shares, counts))
    variety = counts.square() / positive(sources.square().sum(-1))
    funnel = counts > (_EXCESS * usual_count).clamp_min(_LEAST_ROWS)
    funnel &= shares > (_EXCESS * usual).clamp_min(_LEAST_SHARE)
    funnel &= variety > max(_LEAST_SOURCES, _SOURCES * (k - 1))
    if not bool(funnel.any()):
        return None
    theta = stiff_fit(sample, k, weights * ~(funnel.gather(-1, labels) & (guess != labels)))
    odds = torch.where(funnel, shares.logit(), -torch.inf)

    def rule(rows: Problem) -> Tensor:
        labels = labels_of(rows, k)
        return odds.gather(-1, labels) > of_label(log_chances(rows, theta), labels)

    return Poison(rule(sample), rule(problem))
