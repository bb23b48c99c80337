"""What the field suite's sections share: its sets, its splits, and its summaries."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .harness import Report, at_most

SPLITS = 3
Results = dict[str, dict[str, float]]  # by set, then by figure


def tables(report: Report, *kinds: str) -> list[Path]:
    return sorted(path for kind in kinds for path in report.file("tables").glob(f"{kind}_*.npz"))


def over_splits(case: Any) -> dict[str, float]:
    runs = [case(split) for split in range(SPLITS)]
    return {name: float(np.median([run[name] for run in runs])) for name in runs[0]}


def cell(results: Results, figure: str, targets: Sequence[float | None] = ()) -> str:
    """The median, 90th percentile and worst of a figure, beside any targets for them."""
    values = [figures[figure] for figures in results.values() if figure in figures]
    if not values:
        return ""
    summary = zip(np.quantile(values, [0.5, 0.9, 1]), (*targets, None, None, None), strict=False)
    return " / ".join(f"{v:.3g}" if most is None else at_most(v, most) for v, most in summary)
