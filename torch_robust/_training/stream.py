"""The results for a stream, whose rows have no index, and are judged as they pass."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor


class Passed:
    """Each row's score, in the order in which this rank met the rows of the latest epoch.

    Attributes:
        epoch: how many passes have ended.
    """

    def __init__(self, state: Mapping[str, Any] | None = None) -> None:
        self._blocks: list[Tensor] = [] if state is None else [state["rows"].cpu().clone()]
        self.epoch: int = 0 if state is None else state["epoch"]
        self._ended: bool = state is not None and state["ended"]

    def add(self, scores: Tensor, labels: Tensor, guesses: Tensor) -> None:
        if self._ended:
            self._blocks, self._ended = [], False
        self._blocks.append(torch.stack([scores, labels.to(scores), guesses.to(scores)], 1))
        if len(self._blocks) > 1024:
            self._table()

    def update(self) -> None:
        """End the pass."""
        self.epoch, self._ended = self.epoch + (not self._ended), True

    def _table(self) -> Tensor:
        if len(self._blocks) != 1 or not self._blocks[0].is_cpu:
            blocks = [block.cpu() for block in self._blocks]
            self._blocks = [torch.cat([torch.zeros(0, 3, device="cpu"), *blocks])]
        return self._blocks[0]

    def columns(self) -> dict[str, Tensor]:
        """As ``RowTracker._columns``."""
        scores, labels, guesses = self._table().unbind(1)
        columns = {
            "index": torch.arange(len(scores), device="cpu"),
            "score": scores,
            "weight": (scores <= 0).float(),
            "outlier": (scores > 0).long(),
        }
        named = {"label": labels.long(), "suggested_label": guesses.long()}
        return columns | (named if bool((labels >= 0).any()) else {})

    def state(self) -> dict[str, Any]:
        return {"rows": self._table().clone(), "epoch": self.epoch, "ended": self._ended}
