"""What the field suite does to real tables. Each function returns new targets, and the rows hit."""

from __future__ import annotations

import numpy as np

SHARE = 0.2


def wrong_values(
    rng: np.random.Generator, y: np.ndarray, kind: str, counts: bool
) -> tuple[np.ndarray, np.ndarray]:
    hit = rng.permutation(len(y)) < round(SHARE * len(y)) * (kind != "untouched")
    given = y.copy()
    if kind == "wrong units":
        given[hit] *= 10
    elif kind == "code":
        given[hit] = 99 if counts else -999
    elif kind == "shuffled":
        given[hit] = rng.permutation(y[hit])
    return given, hit
