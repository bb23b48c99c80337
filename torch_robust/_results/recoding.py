"""From the classes that were fitted back to the numbers that the caller gave them."""

from __future__ import annotations

import torch
from torch import Tensor

from .._input.coding import Coding

# The fitted logits of a row average 0, so the best of them is at least that. Even 10,000 classes
# this far below it share a probability of 1e-9.
_EMPTY_INTERCEPT = -30.0


def expanded(values: Tensor, coding: Coding, empty: float | None = None) -> Tensor:
    """``(B, fitted, ...)`` as ``(B, count, ...)``.

    A class without rows gets ``empty``, or else the spare class's values, or else zeros.
    """
    if coding.present is None:
        return values
    if empty is not None or not coding.spare:
        filler = torch.full_like(values[:, :1], empty or 0)
        values = torch.cat([values[:, : len(coding.present)], filler], 1)
    return values.index_select(1, coding.places(values.device))


def renumbered(labels: Tensor, coding: Coding) -> Tensor:
    """``(B, n)`` classes, or ``(B, n, k)`` tags, in the caller's numbering."""
    if coding.pair is not None:
        negative, positive = coding.pair
        return negative + (positive - negative) * labels
    if coding.present is None:
        return labels
    if labels.ndim == 2:
        return labels.new_tensor(coding.fitted)[labels]
    return expanded(labels.mT, coding, 0).mT


def recoded(flat: dict[str, Tensor], coding: Coding) -> dict[str, Tensor]:
    """The fields of a flat batch that change with the caller's numbering."""
    if coding.pair is None and coding.present is None:
        return {}
    labels = flat["suggested_labels"]
    values = {
        "suggested_labels": renumbered(labels, coding),
        "coef": expanded(flat["coef"], coding),
        "intercept": expanded(flat["intercept"], coding, _EMPTY_INTERCEPT),
    }
    if labels.ndim > 2:
        values |= {"l2": expanded(flat["l2"], coding), "_cells": renumbered(flat["_cells"], coding)}
    return values
