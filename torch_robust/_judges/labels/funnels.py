"""Classes that have drawn labels from all the others, as a faint backdoor's target has.

A softmax learns the trigger, and then finds nothing wrong. Prototypes hardly notice it, and take
the rows for their true classes. A natural part of a class, or a confusion, is taken for one or two.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.numeric import positive
from ..._core.select import quantile
from . import noise
from .classes import Classes
from .prototypes import Prototypes

_STRAY = 0.02  # chance of its own label, under which a row is taken for another class
_LEAST_ROWS, _LEAST_SHARE = 10, 0.08  # of a class that strays; calibration allows about _STRAY
_EXCESS = 4  # times the share in the median class
_LEAST_SOURCES, _SOURCES = 3.0, 0.5  # effective number of classes, and their share of the others


def undo_funnels(classes: Classes, prototypes: Prototypes) -> tuple[Tensor, Tensor]:
    """The labels with the drawn rows given back, and the ``(B, k)`` rates at which classes drew."""
    labels, weights, k = classes.labels, classes.weights, classes.k
    if k - 1 <= _LEAST_SOURCES:
        return labels, weights.new_zeros(len(labels), k)
    strays = weights * (noise.of_label(prototypes.logits.softmax(1), labels) < _STRAY)
    sources = noise.sum_by_class(classes.members(strays), prototypes.logits.max(1).indices, k)
    counts, sizes = sources.sum(-1), noise.class_sizes(weights, labels, k)
    shares = counts / positive(sizes)
    usual = quantile(shares, sizes.sign(), 0.5)[:, None]
    variety = counts.square() / positive(sources.square().sum(-1))
    funnel = (counts >= _LEAST_ROWS) & (shares > (_EXCESS * usual).clamp_min(_LEAST_SHARE))
    funnel &= variety > max(_LEAST_SOURCES, _SOURCES * (k - 1))
    inflow = funnel * counts / positive(sizes.sum(-1, keepdim=True) - sizes)
    return torch.where(funnel.gather(-1, labels), prototypes.truth.max(1).indices, labels), inflow
