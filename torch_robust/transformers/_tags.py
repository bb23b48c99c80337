"""Carrying each batch's dataset indices to the model.

The Trainer strips unknown columns, rebuilds samplers and reads batches ahead. But it keeps the
dataset and the collator, and hands whatever that returns to the model. So the indices ride along in
the batch, and a hook takes them out before the model sees them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

KEY = "torch_robust_rows"
_SHIFTED, _LABELS = "shift_labels", "labels"
_LENGTHS = "seq_lengths"  # TRL's column, of the documents in a packed row


@dataclass(frozen=True)
class Tag:
    """A batch's indices, and its labels, which the Trainer may keep from the model.

    ``owner`` identifies the callback that it is for.
    """

    owner: int
    indices: list[int]
    labels: Any


def labels_in(batch: Any) -> Any:
    return batch.get(_SHIFTED) if batch.get(_SHIFTED) is not None else batch.get(_LABELS)


class Indexed(Dataset[tuple[int, Any]]):
    """Gives each row with its index."""

    def __init__(self, rows: Any) -> None:
        self.rows = rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[int, Any]:
        return int(index), self.rows[index]

    def __getitems__(self, indices: list[int]) -> list[tuple[int, Any]]:
        together = getattr(self.rows, "__getitems__", None)
        rows = together(indices) if together else [self.rows[index] for index in indices]
        return [*zip(map(int, indices), rows, strict=True)]

    def __getattr__(self, name: str) -> Any:
        """Accelerate looks for ``set_epoch``, for one."""
        return getattr(vars(self).get("rows"), name)


@dataclass(frozen=True)
class Tagging:
    """The user's collator, for the rows of :class:`Indexed`."""

    collate: Callable[[list[Any]], Any]
    owner: int

    def __call__(self, pairs: list[tuple[int, Any]]) -> Any:
        batch = self.collate([row for _, row in pairs])
        if not isinstance(batch, MutableMapping):
            raise ValueError(
                f"RobustFilter needs batches that are dicts, not a {type(batch).__name__}"
            )
        return {**batch, KEY: Tag(self.owner, [index for index, _ in pairs], labels_in(batch))}


@contextmanager
def tagged(loader: Any, owner: int) -> Iterator[None]:
    """A DataLoader forbids a new dataset, and Accelerate's wraps the one that is read."""
    settings = vars(getattr(loader, "base_dataloader", loader))
    own = {name: settings[name] for name in ("dataset", "collate_fn")}
    settings.update(dataset=Indexed(own["dataset"]), collate_fn=Tagging(own["collate_fn"], owner))
    try:
        yield
    finally:
        settings.update(own)


def documents_in(dataset: Any) -> Tensor:
    """How many documents each of the dataset's rows holds."""
    if _LENGTHS in (getattr(dataset, "column_names", None) or ()):
        return torch.tensor([*map(len, dataset[_LENGTHS])], device="cpu")
    return torch.ones(len(dataset), dtype=torch.long, device="cpu")


def documents_of(
    positions: Tensor | None, labels: Tensor, count: int | None
) -> tuple[Tensor, int] | None:
    """Each token's document, and their number, unless each line of the batch is one.

    A document begins where the ``positions`` are 0. Padding looks like further documents, but it
    has no labels. Without the expected ``count``, as in a stream, the documents are counted.
    """
    if count == len(labels) or positions is None or positions.shape != labels.shape:
        return None
    starts = positions == 0
    if count is None and len(labels) > 1:
        return None
    if len(labels) > 1:  # each line may end in padding, which must not count
        later = (labels != -100).flip(1).cumsum(1).flip(1) > 0
        starts = starts & later
        if int(starts.sum()) != count:
            raise ValueError(
                "RobustFilter cannot tell the packed documents apart; set padding_free=True"
            )
    owners = starts.flatten().cumsum(0).view(labels.shape) - 1
    count = count or int(owners.max()) + 1
    return owners.clamp(0, count - 1), count
