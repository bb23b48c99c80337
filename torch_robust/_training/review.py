"""The file of rows for a person to review."""

from __future__ import annotations

import csv
import os
from pathlib import Path

from torch import Tensor


def write_csv(path: str | os.PathLike[str], columns: dict[str, Tensor]) -> None:
    """Write the rows by falling ``"score"``. An older file is replaced only by a whole one."""
    order = columns["score"].argsort(descending=True, stable=True)
    draft = Path(f"{os.fspath(path)}.part")
    try:
        with draft.open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(columns)
            writer.writerows(zip(*(v[order].tolist() for v in columns.values()), strict=True))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
