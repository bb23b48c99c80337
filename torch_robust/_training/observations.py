"""One epoch's outputs, targets and features, by dataset index and pooled across ranks."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.numeric import full_precision
from .._core.shards import LOCAL, Shards
from .._judges.network import narrowed

TASKS = ("auto", "classification", "regression")
_ABSURD = 1e15


class Seen(NamedTuple):
    """An epoch, with a row for every index of the dataset.

    Attributes:
        task: ``"classification"`` or ``"regression"``.
        values: ``(n, k)`` class probabilities, or residuals.
        targets: ``(n, 1)`` labels, or ``(n, k)`` values.
        features: ``(n, d)``, if they were wanted.
        usable: the rows that were observed, and finite.
        broken: the rows that were observed, and not finite.
    """

    task: str
    values: Tensor
    targets: Tensor
    features: Tensor | None
    usable: Tensor
    broken: Tensor

    def slopes(self) -> Tensor:
        """The loss's gradient at the head's output, up to its sign."""
        if self.task == "regression":
            return self.values
        return self.values.scatter_add(1, self.targets.long(), -torch.ones_like(self.targets))


def guess_task(targets: Tensor, outputs: int) -> str:
    """Classification for one label per row, for class probabilities, or for targets of 0 and 1.

    Rows that were not observed are all zero.
    """
    if outputs == 1:
        classes = bool(((targets == 0) | (targets == 1)).all())
    else:
        sums = targets.sum(1)
        chances = (targets >= 0).all() & (((sums - 1).abs() < 1e-3) | (sums == 0)).all()
        classes = targets.shape[1] == 1 or bool(chances)
    return "classification" if classes else "regression"


def as_rows(name: str, values: Any, count: int) -> Tensor:
    if not isinstance(values, Tensor) or values.ndim not in (1, 2) or len(values) != count:
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(
            f"{name} must be a tensor with one row for each of the batch's {count} rows, as "
            f"({count},) or ({count}, k), not {found}"
        )
    return values.detach().to(torch.float32, copy=True).reshape(count, -1)


class Observations:
    """Batches are only appended while training, so that observing costs no host read."""

    def __init__(self, num_rows: int) -> None:
        self.num_rows = num_rows
        self._indices: list[Tensor] = []
        self._batches: list[list[Tensor]] = []

    def add(self, indices: Any, outputs: Tensor, targets: Tensor, features: Tensor | None) -> None:
        indices = torch.as_tensor(indices, device="cpu").long().flatten().clone()
        count = len(indices)
        parts = [as_rows("outputs", outputs, count), as_rows("targets", targets, count)]
        if parts[1].shape[1] not in (1, parts[0].shape[1]):
            raise ValueError(
                f"targets of shape {tuple(targets.shape)} do not go with outputs of shape "
                f"{tuple(outputs.shape)}; give one label, or one value per output, for each row"
            )
        if count and not 0 <= int(indices.min()) <= int(indices.max()) < self.num_rows:
            raise ValueError(f"indices must be dataset positions, from 0 to {self.num_rows - 1}")
        if features is not None:
            with full_precision(features.device):
                parts.append(narrowed(as_rows("features", features, count)))
        self._indices.append(indices)
        self._batches.append([part.to(outputs.device) for part in parts])

    def _latest(self) -> Tensor:
        """For each row, the position of its last observation, or -1."""
        latest = torch.full((self.num_rows,), -1, device="cpu")
        if not self._indices:
            return latest
        indices = torch.cat(self._indices)
        return latest.scatter_reduce_(0, indices, torch.arange(len(indices), device="cpu"), "amax")

    def collect(self, shards: Shards | None, task: str) -> Seen | None:
        """Everything observed on any rank since the last call, or ``None`` if nothing was."""
        shards = shards or LOCAL
        if not all(shards.share(bool(self._batches))):
            return None
        columns = [torch.cat(parts) for parts in zip(*self._batches, strict=True)]
        latest = self._latest().to(columns[0].device)
        self._indices, self._batches = [], []
        present = latest >= 0
        table = torch.cat(columns, 1)[latest]
        finite = (table.abs().amax(1) < _ABSURD) & present
        table = table.masked_fill_(~finite[:, None], 0)
        usable, observed = shards.add(torch.stack([finite, present]).float())
        table = shards.add(table) / usable.clamp_min(1)[:, None]  # DDP may give a row to two ranks
        outputs, targets, *features = table.split([part.shape[1] for part in columns], 1)
        if task == "auto":
            task = guess_task(targets, outputs.shape[1])
        if task == "regression":
            values, targets, labelled = targets - outputs, targets.expand_as(outputs), usable > 0
        else:
            if outputs.shape[1] == 1:
                outputs, targets = torch.nn.functional.pad(outputs, (1, 0)), (targets > 0.5).float()
            if targets.shape[1] > 1:
                targets = targets.argmax(1, keepdim=True).float()
            # Labels outside the classes, such as an ignore_index, are not ours to judge.
            labelled = (usable > 0) & (targets[:, 0] >= 0) & (targets[:, 0] < outputs.shape[1])
            values, targets = outputs.softmax(1), targets * labelled[:, None]
        broken = (observed > 0) & (usable == 0)
        return Seen(
            task, values, targets.contiguous(), features[0] if features else None, labelled, broken
        )
