"""Which of the tracker's rows each index of a dataset is, when a ``Subset`` may be redrawn."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Subset


def source_indices(dataset: Any) -> Tensor | None:
    """Where a ``Subset``'s rows lie in the dataset beneath it, and beneath any further ones."""
    if not isinstance(dataset, Subset):
        return None
    indices = torch.as_tensor(dataset.indices, dtype=torch.long, device="cpu")
    beneath = source_indices(dataset.dataset)
    return indices % len(dataset.dataset) if beneath is None else beneath[indices]  # type: ignore[arg-type]


class Identity(NamedTuple):
    """The source index of each of the tracker's rows, and its row for each dataset index."""

    sources: Tensor
    rows: Tensor

    @classmethod
    def first(cls, sources: Tensor) -> Identity:
        return cls(sources, torch.arange(len(sources), device="cpu"))

    def redrawn(self, sources: Tensor) -> Identity:
        """For a new draw. Rows that were never drawn before are added at the end."""
        if torch.equal(self.sources[self.rows], sources):
            return self
        known = torch.cat([self.sources, sources[~torch.isin(sources, self.sources)].unique()])
        ordered, order = known.sort(stable=True)
        return Identity(known, order[torch.searchsorted(ordered, sources)])

    def columns(self) -> dict[str, Tensor]:
        """Each row's index in the present draw, or -1, and in the dataset beneath."""
        indices = torch.arange(len(self.rows), device="cpu")
        index = torch.full_like(self.sources, -1).scatter_reduce_(0, self.rows, indices, "amax")
        return {"index": index, "source_index": self.sources}
