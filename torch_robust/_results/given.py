"""The targets as they were given, in the terms of a result, and by name."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._input.answers import Answers
from .._input.data import Data
from .._input.job import Job
from .._input.targets import ABSURD, as_floats
from .._input.text import UNLABELLED
from .recoding import renumbered


def given_targets(data: Data, job: Job) -> Tensor:
    """A ``(..., n[, k])`` copy. Values are floats. Labels are whole numbers as ``predict_label``
    gives them, and ``UNLABELLED`` where there is no usable one."""
    y, layout = as_floats(data.y).mT, data.layout
    if not job.options.fits_labels(data.var_weight is not None):
        y = data.y.detach().mT.to(torch.promote_types(y.dtype, data.dtype), copy=True)
        return layout.restore(y if layout.outputs and y.shape[2] > 1 else y[..., 0])
    missing = ~(y.abs() < ABSURD)
    missing = missing if data.unlabelled is None else missing | data.unlabelled.mT
    last = len(job.coding.fitted) - 1 if job.options.loss == "cross_entropy" else 1
    labels = y.nan_to_num().clamp(0, last).long()
    if y.shape[2] == 1:
        return layout.restore(
            renumbered(labels[..., 0], job.coding).masked_fill(missing[..., 0], UNLABELLED)
        )
    return layout.restore(
        renumbered(labels, job.coding).masked_fill(missing.all(2, True), UNLABELLED)
    )


def named(targets: Tensor, classes: list[str] | None) -> list[Any]:
    """``(n[, k])`` targets as Python's values: a number or a label, a tuple of values or of tags,
    and ``None`` where there is no target."""

    def label(number: int) -> Any:
        return None if number < 0 else classes[number] if classes else number

    def value(number: float) -> float | None:
        return number if math.isfinite(number) else None

    if targets.is_floating_point():
        return [
            tuple(map(value, row)) if targets.ndim > 1 else value(row) for row in targets.tolist()
        ]
    if targets.ndim == 1:
        return [None if n == UNLABELLED else classes[n] if classes else n for n in targets.tolist()]
    return [
        None if row[0] == UNLABELLED else tuple(label(j) for j, has in enumerate(row) if has)
        for row in targets.tolist()
    ]


def require_same_data(answers: Any, given: Tensor, classes: list[str] | None) -> None:
    """Refuse answers from a page that showed other targets than the ``given`` ones."""
    if not isinstance(answers, Answers):
        return
    rows = torch.tensor([*answers.given], dtype=torch.long, device=given.device)
    for (row, then), now in zip(answers.given.items(), named(given[rows], classes), strict=True):
        if not _same(then, now, given.is_floating_point()):
            raise ValueError(
                f"checked holds answers for other data: row {row} had the target {then!r}, and has "
                f"{now!r} here; pass y as it was when the page was written"
            )


def _same(then: Any, now: Any, values: bool) -> bool:
    """Values may have been read in another precision since."""
    if isinstance(then, tuple) and isinstance(now, tuple) and len(then) == len(now):
        return all(_same(a, b, values) for a, b in zip(then, now, strict=True))
    if values and isinstance(then, int | float) and isinstance(now, float):
        return math.isclose(then, now, rel_tol=1e-6)
    return bool(then == now)
