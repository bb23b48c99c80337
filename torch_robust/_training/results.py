"""What both callbacks take as arguments, and give as results."""

from __future__ import annotations

import os
import warnings
from typing import Any

import torch
from torch import Tensor

from .._input.options import RobustWarning, check_count
from .._input.text import UNLABELLED
from .._results.frame import frame_of
from .stream import Passed
from .tables import write_csv
from .tracker import RowTracker, check_settings


class Results:
    """The verdicts of a run by dataset index, on the CPU.

    For a stream they are in the order in which this rank met the rows of the latest epoch.
    """

    _tracker: RowTracker | None
    _passed: Passed | None = None
    _checks: Any = None

    def _configure(self, head: Any, checked: Any, **settings: Any) -> None:
        check_settings(**settings)
        if head is not None and not isinstance(head, str):
            raise TypeError(f"head must be a layer's name, such as 'fc', not {type(head).__name__}")
        if checked is not None and settings["scoring"] != "both":
            raise ValueError(f"checked needs scoring='both', not {settings['scoring']!r}")
        self.head, self.mode, self._checks = head, settings["mode"], checked
        self._settings, self._tracker = settings, None

    @property
    def tracker(self) -> RowTracker:
        """The tracker behind the results. A stream has none."""
        if self._passed is not None:
            raise RuntimeError("a stream's rows have no index, so they have no tracker")
        if self._tracker is None:
            raise RuntimeError("RobustFilter has no results yet; train with it first")
        return self._tracker

    def _places(self) -> Tensor | slice:
        """The tracker's row that speaks for each index of the dataset."""
        return slice(None)

    def _sources(self) -> dict[str, Tensor]:
        """Columns that say where each of the tracker's rows is in the data."""
        return {}

    def _columns(self) -> dict[str, Tensor]:
        return self._passed.columns() if self._passed else self.tracker._columns() | self._sources()

    def _by_index(self, name: str) -> Tensor:
        if self._passed is not None:
            return self._passed.columns()[name]
        return getattr(self.tracker, name + "s")[self._places()]

    @property
    def outliers(self) -> Tensor:
        """``(len(dataset),)`` bool: the rows judged corrupt."""
        return self._by_index("outlier").bool()

    @property
    def scores(self) -> Tensor:
        """``(len(dataset),)``: higher is more suspect."""
        return self._by_index("score")

    @property
    def weights(self) -> Tensor:
        """``(len(dataset),)``: each row's weight in the next epoch."""
        return self._by_index("weight")

    @property
    def checked(self) -> Tensor:
        """``(len(dataset),)`` bool: the rows whose true targets were given."""
        return self.outliers & False if self._passed else self.tracker._checked[self._places()]

    @property
    def suggested_labels(self) -> Tensor | None:
        """``(len(dataset),)``: a flagged row's likeliest class, and any other's label.

        It is -1 for a row that was not judged, and ``None`` unless each row has one class.
        """
        columns = self._columns()
        if "label" not in columns:
            return None
        labels = torch.where(columns["outlier"] > 0, columns["suggested_label"], columns["label"])
        return labels[self._places()]

    def to_check(self, k: int) -> Tensor:
        """The dataset indices of up to ``k`` rows that are most worth a person's time.

        For one class or a few values a row, they are chosen as by ``Fit.to_check``. For tags,
        tokens and streams, they are the most suspect rows.
        """
        count = check_count("k", k, 0)
        if self._passed is not None:
            return self.scores.argsort(descending=True, stable=True)[:count]
        places = torch.arange(self.tracker.num_rows, device="cpu")[self._places()]
        indices = torch.full((self.tracker.num_rows,), -1, device="cpu")
        indices[places] = torch.arange(len(places), device="cpu")
        return indices[self.tracker._to_check(indices >= 0, count)]

    def to_frame(self) -> Any:
        """A pandas frame by dataset index, with the columns of ``Fit.to_frame``.

        ``given`` is there for one class or a few values a row, and ``suggested`` for classes.
        """
        targets, form = {}, None if self._passed else self.tracker._observed.form
        if (suggested := self.suggested_labels) is not None:
            labels = {"given": self._columns()["label"][self._places()], "suggested": suggested}
            targets = {k: v.masked_fill(v < 0, UNLABELLED) for k, v in labels.items()}
        elif form and form.has_targets and (history := self.tracker._history).targets.shape[1]:
            given = history.targets.masked_fill(history.seen[:, None] == 0, torch.nan)
            targets = {"given": given[self._places()].squeeze(1)}
        verdicts = {"score": self.scores, "outlier": self.outliers, "weight": self.weights}
        return frame_of(targets, verdicts | {"checked": self.checked}, None)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the results for review, most suspect row first.

        For a ``Subset``, ``source_index`` is each row's index in the dataset beneath it, and rows
        of earlier draws have an ``index`` of -1. Packed text has a line for each ``document``.
        """
        write_csv(path, self._columns())

    def _warn_if_idle(self, acted: bool) -> None:
        suspects = int(((self.scores > 0) & self.scores.isfinite()).sum())
        if suspects and not acted and self._settings["contamination"] != 0:
            warnings.warn(
                f"RobustFilter suspects {suspects} of {len(self.scores)} rows, but training ended "
                "before any was dropped; see its scores or to_csv, and train longer or "
                "without them",
                RobustWarning,
                stacklevel=1,
            )
