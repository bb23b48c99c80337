"""Telling the loss of a head from its targets."""

from __future__ import annotations

from collections import Counter

import torch
from torch import Tensor

from .._core.shards import Shards
from .._input.labels import sums_to_one
from .._input.options import CLASSIFYING
from .._input.targets import ABSURD, as_floats
from .._input.text import UNLABELLED

_NEARLY_ALL = 0.9  # targets that look like labels this often may be labels with a few errors
_WHOLE = 1e-2  # how far a share that was rounded, times its trials, is from a whole number


def classification_loss(outputs: int) -> str:
    return "logistic" if outputs <= 2 else "cross_entropy"


def _count(targets: Tensor, trials: Tensor | None, shards: Shards) -> Counter[str]:
    """Over all ranks, how many known values and whole rows pass or fail each test for labels."""
    y = as_floats(targets if targets.ndim == 2 else targets.reshape(-1, 1))
    known = (y.abs() < ABSURD) & (y != UNLABELLED)
    whole_rows, distributions = known.all(1), sums_to_one(y.mT)
    ends = (y.where(known, 1).amin(), y.where(known, 0).amax()) if y.numel() else (0, 1)
    shares = torch.zeros_like(known)
    if trials is not None and trials.shape == y.shape[:1]:
        successes = y * trials[:, None]
        whole = (successes - successes.round()).abs() < _WHOLE
        shares = (whole & (y >= 0) & (y <= 1)) | (trials[:, None] == 0)
    values = {
        "not binary": (y != 0) & (y != 1),
        "not signs": (y.abs() != 1) | targets.is_floating_point(),
        "not ternary": (y != 0) & (y.abs() != 1),
        "not two levels": (y < 0) | (y > 1) | ((y > ends[0]) & (y < ends[1])),
        "not shares": ~shares,
        "ones": y == 1,
    }
    masks = {name: mask & known for name, mask in values.items()} | {
        "distributions": whole_rows & distributions,
        "other rows": whole_rows & ~distributions,
        "partial rows": (y == UNLABELLED).any(1) & known.any(1),
    }
    counts = dict(zip(masks, torch.stack([m.sum() for m in masks.values()]).tolist(), strict=True))
    counts["several columns"] = y.shape[1] > 1
    return sum(map(Counter, shards.share(counts)), Counter())


def _loss_of_columns(counts: Counter[str], outputs: int) -> str | None:
    """The loss of several columns that are labels: classes, or tags."""
    binary = not counts["not binary"]
    if counts["distributions"] and not counts["other rows"] and not counts["partial rows"]:
        return "cross_entropy" if outputs > 1 and not binary else classification_loss(outputs)
    return "logistic" if binary or not counts["not shares"] else None


def classifier_loss(targets: Tensor, trials: Tensor | None, outputs: int, shards: Shards) -> str:
    """The loss of a head that is known to give logits."""
    counts = _count(targets, trials, shards)
    if not counts["several columns"]:
        return classification_loss(outputs)
    if trials is not None or not counts["not signs"]:
        return "logistic"
    return _loss_of_columns(counts, outputs) or classification_loss(outputs)


def guess_loss(
    targets: Tensor, trials: Tensor | None, outputs: int, declared: str | None, shards: Shards
) -> str:
    """The loss of any head, which may have ``declared`` what it is for."""
    counts = _count(targets, trials, shards)
    if not counts["several columns"]:
        labels = not (counts["not binary"] and counts["not signs"] and counts["not shares"])
        logits = labels or outputs > 1 or declared in CLASSIFYING
        return classification_loss(outputs) if logits else "squared"
    if declared == "squared":
        return declared
    if loss := _loss_of_columns(counts, outputs):
        return loss if trials is None else "logistic"
    like_labels = (
        not counts["not ternary"]
        or not counts["not two levels"]
        or counts["ones"] > _NEARLY_ALL * (counts["ones"] + counts["not binary"])
        or counts["distributions"] > _NEARLY_ALL * (counts["distributions"] + counts["other rows"])
    )
    if like_labels or declared is not None:
        raise ValueError(
            "cannot tell the loss from the targets, which may be labels but are neither all 0 or "
            "1 nor all rows that sum to 1; pass loss='cross_entropy' for classes, "
            "loss='logistic' for several tags a row, or loss='squared' for values"
        )
    return "squared"
