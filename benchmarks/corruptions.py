"""What the field suite does to real targets."""

from __future__ import annotations

import numpy as np

SHARE = 0.2
KINDS = {
    "reg": ("untouched", "wrong units", "code", "pounds", "shift", "shuffled"),
    "count": ("untouched", "wrong units", "code"),
}


def wrong_labels(rng: np.random.Generator, y: np.ndarray, kind: str, share: float) -> np.ndarray:
    """``"flips"`` go to any other class, and ``"next"`` to the next; of two, only the larger's."""
    k, hit = y.max() + 1, (rng.random(len(y)) < share) & (kind != "untouched")
    if kind == "next" and k == 2:
        hit &= y == np.bincount(y).argmax()
    return np.where(hit, (y + (1 if kind == "next" else rng.integers(1, k, len(y)))) % k, y)


def wrong_values(
    rng: np.random.Generator,
    x: np.ndarray,
    y: np.ndarray,
    kind: str,
    counts: bool,
    share: float = SHARE,
) -> tuple[np.ndarray, np.ndarray]:
    """The new targets, and the rows that were hit. A ``kind`` not in :data:`KINDS` hits none."""
    hit = rng.permutation(len(y)) < round(share * len(y)) * (kind in KINDS["reg"][1:])
    given = y.copy()
    if kind == "wrong units":
        given[hit] *= 10
    elif kind == "pounds":
        given[hit] *= 2.2
    elif kind == "shift":
        design = np.c_[x, np.ones(len(y))]
        given[hit] += 10 * np.std(y - design @ np.linalg.lstsq(design, y, rcond=None)[0])
    elif kind == "code":
        given[hit] = 99 if counts else -999
    elif kind == "shuffled":
        given[hit] = rng.permutation(y[hit])
    return given, hit
