"""Metrics for when the validation set is dirty too. Needs the ``lightning`` extra.

For the precision, recall and AUROC of the flags, use torchmetrics' own binary metrics on
``fit.outliers`` and ``fit.scores``.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ._core.batch import check_fraction
from ._core.select import keep_smallest, kept_mass
from ._input.options import check_choice
from ._input.text import UNLABELLED
from ._judges.network.labels import noise_rate
from ._judges.network.values import judge_residuals

try:
    from torchmetrics import Metric
    from torchmetrics.utilities import dim_zero_cat
except ImportError as error:
    raise ImportError(
        "torch_robust.metrics needs torchmetrics: install the 'lightning' extra"
    ) from error

__all__ = ["EstimatedContamination", "TrimmedError"]


def _errors(preds: Tensor, target: Tensor) -> Tensor:
    """``(n, k)`` differences; a trailing dimension of 1 may be left off either."""
    if (
        preds.ndim == 0
        or preds.reshape(len(preds), -1).shape != target.reshape(len(target), -1).shape
    ):
        raise ValueError(
            f"preds has shape {tuple(preds.shape)} and target {tuple(target.shape)}; match them"
        )
    dtype = torch.promote_types(preds.dtype, torch.float32)
    return preds.to(dtype).reshape(len(preds), -1) - target.to(dtype).reshape(len(preds), -1)


def _logits(preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """``(n, k)`` logits and ``(n,)`` labels; one logit stands for two classes."""
    if preds.ndim not in (1, 2) or target.numel() != len(preds):
        raise ValueError(
            f"preds has shape {tuple(preds.shape)} and target {tuple(target.shape)}; give "
            "(n, k) logits and (n,) labels"
        )
    logits = preds.float().reshape(len(preds), -1)
    logits = torch.nn.functional.pad(logits, (int(logits.shape[1] == 1), 0))
    return logits, target.flatten().long()


class TrimmedError(Metric):
    """The mean error of the rows that are left without the worst ``trim`` share.

    Trimming is over all rows of all ranks, not per batch. Rows whose error is not finite count
    as the worst, and are always left out. A label of -100 is no row.

    Args:
        trim: the share of rows to leave out; at least the corrupt share.
        error: ``"squared"``, ``"absolute"``, or ``"cross_entropy"`` for logits and labels.
        **kwargs: for ``torchmetrics.Metric``.

    Example:
        >>> metric = TrimmedError(trim=0.25)
        >>> metric(torch.zeros(4), torch.tensor([1.0, -1.0, 1.0, 99.0]))
        tensor(1.)
    """

    higher_is_better = False
    is_differentiable = False
    full_state_update = False
    errors: list[Tensor]

    def __init__(self, trim: float = 0.1, error: str = "squared", **kwargs: Any) -> None:
        check_fraction("trim", trim)
        check_choice("error", error, ("squared", "absolute", "cross_entropy"))
        super().__init__(**kwargs)
        self.trim, self.error = trim, error
        self.add_state("errors", default=[], dist_reduce_fx="cat")

    def update(self, preds: Tensor, target: Tensor) -> None:
        if self.error == "cross_entropy":
            errors = torch.nn.functional.cross_entropy(*_logits(preds, target), reduction="none")
            errors = errors.masked_fill(target.flatten() == UNLABELLED, -1)
        else:
            errors = _errors(preds, target).abs().pow(2 if self.error == "squared" else 1).mean(1)
        self.errors.append(errors.detach())

    def compute(self) -> Tensor:
        errors = dim_zero_cat(self.errors)
        counted = (errors != -1).to(errors.dtype)  # an error of -1 marks padding
        finite, errors = errors.isfinite() * counted, errors.nan_to_num(0, 0, 0)
        mass = kept_mass(counted.sum(), self.trim).minimum(finite.sum())
        kept = keep_smallest(errors, finite, mass)
        return (errors * kept).sum() / kept.sum()


class EstimatedContamination(Metric):
    """The share of rows whose targets a good model's predictions expose as corrupt.

    Args:
        task: ``"regression"`` for values, or ``"classification"`` for logits and labels. A
            model's honest mistakes, where it is unsure, do not count as corruption.
        **kwargs: for ``torchmetrics.Metric``.

    Example:
        >>> target = torch.sin(torch.arange(100.0))
        >>> target[:10] = 50.0
        >>> EstimatedContamination()(torch.zeros(100), target)
        tensor(0.1000)
    """

    higher_is_better = None
    is_differentiable = False
    full_state_update = False
    rows: list[Tensor]

    def __init__(self, task: str = "regression", **kwargs: Any) -> None:
        check_choice("task", task, ("regression", "classification"))
        super().__init__(**kwargs)
        self.task = task
        self.add_state("rows", default=[], dist_reduce_fx="cat")

    def update(self, preds: Tensor, target: Tensor) -> None:
        if self.task == "regression":
            self.rows.append(_errors(preds, target).detach())
        else:
            logits, labels = _logits(preds, target)
            self.rows.append(torch.cat([logits.detach(), labels[:, None]], 1))

    def compute(self) -> Tensor:
        rows = dim_zero_cat(self.rows)
        counted = rows[:, -1] != UNLABELLED
        finite = (rows.abs().amax(1) < 1e15).to(rows.dtype)
        rows = rows.masked_fill(finite[:, None] == 0, 0)
        if self.task == "regression":
            return 1 - (finite * (judge_residuals(rows, finite, cutoff=3.5) <= 0)).mean()
        labels, usable = rows[:, -1].long().clamp_min(0), finite * counted
        return 1 - usable.sum() / counted.sum() * (1 - noise_rate(rows[:, :-1], labels, usable))
