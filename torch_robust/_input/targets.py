"""Checks that the targets suit the loss."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.shards import Shards
from .data import Data
from .options import Options
from .text import UNLABELLED

MAX_CLASSES = 10_000
ABSURD = 1e12  # a target this large is a corrupt row, whatever the encoding
_MOST_NEGATIVE = 0.4  # share of counts; targets that were centred have about a half


def _refuse(values: Tensor, wrong: Tensor, expected: str) -> None:
    if bool(wrong.any()):
        raise ValueError(f"y contains {values[wrong][0].item():g}, but {expected}")


def check_counts(data: Data, shards: Shards) -> None:
    """A few negative counts are corrupt rows. Many, among the rows of all ranks, are no counts."""
    used = data.y[:, 0].isfinite()
    for weights in (data.weights, data.var_weight):
        used = used if weights is None else used & (weights > 0)
    counts = torch.stack([(used & (data.y[:, 0] < 0)).sum(), used.sum()])
    negative, rows = shards.add(counts).tolist()
    if negative > _MOST_NEGATIVE * rows:
        raise ValueError(
            f"y is negative in {negative} of {rows} rows, but loss='poisson' needs counts of at "
            "least 0; set unknown ones to NaN, or use loss='squared'"
        )


def check_targets(data: Data, options: Options) -> int:
    """Raise on labels or shares that the loss cannot mean; return how many classes they imply.

    Non-finite and absurd values are corrupt rows, not a wrong encoding, and pass.
    """
    if data.y.numel() == 0:
        return 0
    y = data.y.detach().to(torch.promote_types(data.y.dtype, torch.float32))
    ignored = (
        ~(y.abs() < ABSURD) if data.unlabelled is None else ~(y.abs() < ABSURD) | data.unlabelled
    )
    for weights in (data.weights, data.var_weight):
        ignored = ignored if weights is None else ignored | (weights[:, None] == 0)
    y = y.masked_fill(ignored, 1)
    if options.loss == "logistic" and data.var_weight is not None:
        expected = "with var_weight as the trials, y is the share of successes, from 0 to 1"
        _refuse(y, (y < 0) | (y > 1), expected)
        return 0
    if options.loss != "cross_entropy":
        mixed = (y == -1) & (y == 0).any(-1, keepdim=True)
        _refuse(
            y,
            ((y.abs() != 1) & (y != 0)) | mixed,
            f"loss={options.loss!r} needs labels that are 0/1, -1/1 or bool; "
            "for more classes use loss='cross_entropy', and for shares give the trials as "
            "var_weight",
        )
        return 0
    if bool((y == -1).any() & (y.abs() == 1).all()):
        return 2
    limit = options.classes or MAX_CLASSES
    _refuse(
        y,
        (y != y.round()) | (y < 0) | (y >= limit),
        f"labels must be whole numbers from 0 to {limit - 1}; label other rows {UNLABELLED}",
    )
    return max(int(y.amax()) + 1, 2)
