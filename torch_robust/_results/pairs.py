"""The report on preference pairs, with each pair in the order that the caller gave it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from .._input.data import Data
from .._input.pairs import mirrored
from .inference import Deferred
from .report import Report


@dataclass(frozen=True)
class _Errors:
    """Mirrors the caller's data again when asked, so that a fit holds no copy of it."""

    deferred: Deferred
    rows: Tensor

    def __call__(self) -> Tensor:
        return replace(self.deferred, data=mirrored(self.deferred.data, self.rows))()


def unmirrored(report: Report, data: Data, rows: Tensor) -> Report:
    """The report on ``data``, from that on ``mirrored(data, rows)``. Only the labels differ."""
    assert isinstance(report.errors, Deferred)
    labels = report.values["suggested_labels"]
    values = report.values | {"suggested_labels": (1 - labels).where(rows, labels)}
    return Report(values, _Errors(replace(report.errors, data=data.mended or data), rows))
