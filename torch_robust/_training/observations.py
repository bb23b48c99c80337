"""One epoch's outputs, targets and features, by dataset index and pooled across ranks."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.blas import block_size
from .._core.numeric import full_precision
from .._core.shards import Shards
from .._judges.network.sample import narrowed
from .summaries import Form, Summary, aligned, guess_form, summarize

_UNLABELLED, _USABLE, _BROKEN = 1, 2, 3  # what was seen of a row; 0 is nothing
_ABSURD = 1e15


class Seen(NamedTuple):
    """An epoch, with a row for every index of the dataset.

    Attributes:
        running: the rows' ``Summary.running``.
        targets: and their ``Summary.targets``.
        features: ``(n, d)``, if they were wanted.
        usable: the rows that were observed, with targets, and finite.
        broken: the rows that were observed, and not finite.
    """

    running: Tensor
    targets: Tensor
    features: Tensor | None
    usable: Tensor
    broken: Tensor


def _as_rows(name: str, values: Any, count: int) -> Tensor:
    if not isinstance(values, Tensor) or values.shape[:1] != (count,):
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(
            f"{name} must be a tensor with one row for each of the batch's {count} rows, as "
            f"({count},) or ({count}, ...), not {found}"
        )
    return values.detach()


class Observations:
    """Batches wait until they fill a block, and are then summarised into one table.

    So a step costs a few copies and no host read, and nothing grows as rows times classes.
    """

    def __init__(self, num_rows: int, task: str, form: Form | None = None) -> None:
        self.num_rows, self.task, self.form = num_rows, task, form
        self._indices: list[Tensor] = []
        self._batches: list[list[Tensor]] = []
        self._waiting = 0
        self._tables: list[Tensor] = []
        self._clock = 0

    def add(self, indices: Tensor, outputs: Tensor, targets: Any, features: Tensor | None) -> None:
        count = len(indices)
        outputs, targets = _as_rows("outputs", outputs, count), _as_rows("targets", targets, count)
        if not outputs.numel():
            return
        parts = [*aligned(outputs, targets.to(outputs.device))]
        if parts[0].ndim > 2:  # lengths may vary, and a copy may be large
            return self._summarise(indices, *parts)
        if features is not None:
            parts.append(_as_rows("features", features, count).reshape(count, -1))
        self._indices.append(indices)
        self._batches.append([part.to(outputs.device, torch.float32, copy=True) for part in parts])
        self._waiting += sum(part.numel() for part in parts)
        if self._waiting > block_size(outputs.device):
            self._flush()

    def _flush(self) -> None:
        indices, batches = self._indices, self._batches
        self._indices, self._batches, self._waiting = [], [], 0
        if batches:
            self._summarise(torch.cat(indices), *map(torch.cat, zip(*batches, strict=True)))

    def _summarise(
        self, indices: Tensor, outputs: Tensor, targets: Tensor, features: Tensor | None = None
    ) -> None:
        form = self.form = self.form or guess_form(outputs, targets.float(), self.task)
        if (outputs.shape[-1], outputs.ndim > 2) != (form.outputs, form.positions):
            raise ValueError(
                f"the outputs have shape {tuple(outputs.shape)}, unlike the earlier ones "
                f"with {form.outputs} columns; use a new tracker for another head"
            )
        with torch.no_grad(), full_precision(outputs.device):
            self.put(
                indices,
                summarize(form, outputs, targets),
                None if form.judge == "agreement" else features,
            )

    def put(self, indices: Tensor, summary: Summary, features: Tensor | None = None) -> None:
        """Record rows that are summarised already."""
        *columns, labelled, finite = summary
        if self.form is not None and self.form.judge == "text":
            self._clock += 1
            columns[0] = torch.nn.functional.pad(columns[0][:, :3], (0, 1), value=self._clock)
        if features is not None:
            finite = finite & (features.abs().amax(1) < _ABSURD)
            columns.append(narrowed(features.masked_fill_(~finite[:, None], 0)))
        status = torch.where(finite, torch.where(labelled, _USABLE, _UNLABELLED), _BROKEN)
        columns.insert(0, status[:, None].to(columns[0]))
        device = status.device
        empty = (part.new_zeros(self.num_rows, part.shape[1]) for part in columns)
        # A run that was resumed with other settings may want features that it did not before.
        alike = len(self._tables) == len(columns)
        self._tables = [table.to(device) for table in self._tables] if alike else [*empty]
        # A row that came twice keeps its last observation, on every device.
        ordered, order = indices.sort(stable=True)
        last = order[torch.searchsorted(ordered, indices, right=True) - 1].to(device)
        for table, part in zip(self._tables, columns, strict=True):
            table.index_copy_(0, indices.to(device), part[last])

    def state(self) -> dict[str, Any]:
        """What this rank has observed since the last :meth:`collect`."""
        self._flush()
        return {"tables": [table.cpu() for table in self._tables], "clock": self._clock}

    def load(self, state: dict[str, Any]) -> None:
        self._tables, self._clock = [table.clone() for table in state["tables"]], state["clock"]

    def collect(self, shards: Shards) -> Seen | None:
        """Everything observed on any rank since the last call, or ``None`` if nothing was."""
        self._flush()
        tables, self._tables, self._clock = self._tables, [], 0
        states = shards.share((bool(tables), self.form))
        if not all(any_rows for any_rows, _ in states):
            return None
        if len({form for _, form in states}) > 1:
            raise ValueError(f"the ranks read their targets differently ({states}); pass task=")
        if shards.size > 1:  # DDP may give a row to two ranks, and then the later one speaks
            turns = (tables[0] > 0) * (shards.rank + 1.0)
            theirs = shards.max(turns[..., None]) > turns
            step = block_size(turns.device) // max(table.shape[1] for table in tables)
            for table in tables:
                for block in table.masked_fill_(theirs, 0).split(step):
                    block.copy_(shards.add(block))
        status, running, targets, *features = tables
        usable, broken = status[:, 0] == _USABLE, status[:, 0] == _BROKEN
        return Seen(running, targets, features[0] if features else None, usable, broken)
