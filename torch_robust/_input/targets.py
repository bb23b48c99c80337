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


def as_floats(y: Tensor) -> Tensor:
    return y.detach().to(torch.promote_types(y.dtype, torch.float32))


def has_weight(data: Data) -> Tensor:
    """The ``(B, n)`` rows that no weight of 0 removes."""
    kept = torch.ones_like(data.y[:, 0], dtype=torch.bool)
    for weights in (data.weights, data.var_weight):
        kept = kept if weights is None else kept & (weights > 0)
    return kept


def in_use(data: Data, y: Tensor) -> Tensor:
    """The ``(B, n)`` rows whose labels, given as ``(B, k, n)`` floats, will be read."""
    return (y.abs() < ABSURD).all(1) & (y != UNLABELLED).any(1) & has_weight(data)


def _refuse(values: Tensor, wrong: Tensor, expected: str) -> None:
    if bool(wrong.any()):
        raise ValueError(f"y contains {values[wrong][0].item():g}, but {expected}")


def check_signs(y: Tensor, weighted: Tensor, options: Options, shards: Shards) -> Tensor:
    """The targets that the log link cannot give. A few are corrupt rows. Many, among the
    ``weighted`` rows of all ranks, mean that the loss is the wrong one."""
    gamma, used = options.power == 2, y.isfinite() & weighted
    outside = y <= 0 if gamma else y < 0
    counts = torch.stack([(used & outside).sum(), used.sum()])
    impossible, rows = shards.add(counts).tolist()
    if impossible <= _MOST_NEGATIVE * rows:
        return outside
    if gamma:
        raise ValueError(
            f"y is zero or negative in {impossible} of {rows} rows, but a gamma fit needs targets "
            "above 0; set unknown ones to NaN, or for real zeros use loss='tweedie' with a power "
            "under 2"
        )
    raise ValueError(
        f"y is negative in {impossible} of {rows} rows, but loss={options.loss!r} needs "
        f"{'counts' if options.loss == 'poisson' else 'targets'} of at least 0; set unknown ones "
        "to NaN, or use loss='squared'"
    )


def check_targets(data: Data, options: Options) -> int:
    """Raise on labels or shares that the loss cannot mean; return how many classes they imply.

    Non-finite and absurd values are corrupt rows, not a wrong encoding, and pass.
    """
    if data.y.numel() == 0:
        return 0
    y = as_floats(data.y)
    ignored = ~(y.abs() < ABSURD) | ~has_weight(data)[:, None]
    y = y.masked_fill(ignored if data.unlabelled is None else ignored | data.unlabelled, 1)
    if options.loss == "logistic" and data.var_weight is not None:
        expected = "with var_weight as the trials, y is the share of successes, from 0 to 1"
        _refuse(y, (y < 0) | (y > 1), expected)
        return 0
    if options.loss != "cross_entropy":
        mixed = (y == -1) & (y == 0).any(-1, keepdim=True)
        _refuse(
            y,
            ((y.abs() != 1) & (y != 0)) | mixed,
            f"loss={options.loss!r} needs labels that are 0/1, -1/1, bool or two other whole "
            "numbers, or one column of probabilities; for more classes use loss='cross_entropy', "
            "for the numbers of each row's tags a set, and for shares give the trials as "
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
