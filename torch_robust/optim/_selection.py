"""Which of a batch's rows an optimizer keeps: by evidence, or by a quota that spares classes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core.batch import check_fraction
from .._core.numeric import positive
from .._judges.network.sample import ranks_within
from .._training.online import Evidence
from .._training.summaries import Form
from ._reading import LEAST_ROWS, classes_of, form_of, targets_of

_LEEWAY = 2.0  # times the rate that one class may lose, since poison may all have one label
_SMALL = 2 / 3  # of the mean class's size, under which a class may lose less in proportion


def check_rate(contamination: Any) -> None:
    if isinstance(contamination, str) and contamination != "auto":
        raise ValueError(f"contamination={contamination!r} must be 'auto' or a share of the rows")
    if contamination != "auto":
        check_fraction("contamination", contamination)


class Selection:
    """What an optimizer has learned of its targets, and the rows that it keeps by that."""

    def __init__(self, contamination: float | str) -> None:
        check_rate(contamination)
        self.contamination = contamination
        self._form: Form | None = None
        self._first: Tensor | None = None
        self._counts: Tensor | None = None
        self._evidence = Evidence()

    @property
    def needs_gradients(self) -> bool:
        undecided = self._form is None or self._form.targets != "values"
        return self.contamination == "auto" or (undecided and self.contamination != 0)

    def quota(self, rows: int) -> float:
        """The rate, raised so that a batch too small for it still loses a row."""
        if isinstance(self.contamination, str) or self.contamination == 0:
            return 0.0
        return max(self.contamination, 1 / rows if rows > 1 else 0)

    def keep(
        self, features: Tensor, outputs: Tensor, slopes: Tensor, trim: Callable[[float], Tensor]
    ) -> Tensor:
        """``(n,)`` weights, from the head's finite inputs, outputs and gradients.

        ``trim`` gives the weights without a share of the rows, by the optimizer's own rule.
        """
        if self._form is None and self.needs_gradients:
            self._learn_form(outputs, slopes)
        if self.contamination == "auto":
            if self._form is None:
                return trim(0.0)
            if self._form.targets == "values":  # the slopes stand in for the residuals
                parts = slopes, slopes * 0
            else:
                parts = outputs, targets_of(self._form, outputs, slopes)
            return trim(0.0) * self._evidence.keep(self._form, features, *parts, slopes.any(1))[0]
        kept = trim(self.quota(len(slopes)))
        if self._form is None or self._form.targets == "values":
            return kept
        return self._spare(self._form, kept, outputs, slopes)

    def _learn_form(self, outputs: Tensor, slopes: Tensor) -> None:
        """Only the first few rows are read back to the host."""
        scaled = slopes * len(slopes)
        rows = torch.stack([outputs, scaled], 1)[: 64 * LEAST_ROWS].cpu()
        rows = rows if self._first is None else torch.cat([self._first.cpu(), rows])
        used = rows[:, 1].any(1)
        self._first = rows[(~used).byte().argsort(stable=True)[: int(used.sum())]]
        if len(self._first) >= LEAST_ROWS:
            self._form, self._first = form_of(*self._first.unbind(1)), None

    def _spare(self, form: Form, kept: Tensor, outputs: Tensor, slopes: Tensor) -> Tensor:
        """Give back what a class lost beyond its allowance, the mildest gradients first.

        A class that is not learned yet has the most outlying gradients, and would never be learned.
        """
        classes, used = classes_of(form, outputs, slopes), slopes.any(1).to(kept)
        sizes = kept.new_zeros(form.outputs + 1).index_add_(0, classes, used)
        counts = self._counts = sizes if self._counts is None else self._counts.to(sizes) + sizes
        size = counts * counts.sign().sum() / positive(_SMALL * counts.sum())
        rate = self.quota(len(kept))
        most = min(_LEEWAY * rate, (1 + rate) / 2)
        allowed = (size.clamp_max_(1) * (most * sizes + 1)).floor_()
        dropped = (kept < 1) & (used > 0)
        ranks = ranks_within(classes.masked_fill(~dropped, -1), -slopes.abs().sum(1))
        return kept.masked_fill(dropped & (ranks >= allowed[classes]), 1)

    def state(self) -> dict[str, Any]:
        return {
            "contamination": self.contamination,
            "form": self._form and tuple(self._form),
            "first": self._first,
            "counts": self._counts,
            "evidence": self._evidence.state(),
        }

    def load(self, state: dict[str, Any]) -> None:
        """Formats 1 and 2 hold only the rate."""
        self.contamination, form = state["contamination"], state.get("form")
        self._form, self._first = form and Form(*form), state.get("first")
        self._counts, self._evidence = state.get("counts"), Evidence(**state.get("evidence", {}))
        self._evidence.window = [*self._evidence.window]
