"""The file of rows for a person to review."""

from __future__ import annotations

import csv
import os

from torch import Tensor

from .._core.files import replacing


def write_csv(path: str | os.PathLike[str], columns: dict[str, Tensor]) -> None:
    """Write the rows by falling ``"score"``."""
    order = columns["score"].argsort(descending=True, stable=True)
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(zip(*(v[order].tolist() for v in columns.values()), strict=True))
