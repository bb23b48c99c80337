"""Synthetic data with a known truth. Corrupt rows come first."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit


class Planted(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    bad: int

    def error(self, coef: np.ndarray) -> np.ndarray:
        return np.linalg.norm(coef - self.truth, axis=-1)

    def oracle_error(self) -> np.ndarray:
        return self.error(
            least_squares(self.x[..., self.bad :, :], self.y[..., self.bad :])[..., :-1]
        )


def least_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Coefficients, then the intercept."""
    design = np.concatenate([x, np.ones_like(x[..., :1])], -1)
    transposed = design.swapaxes(-1, -2)
    return np.linalg.solve(transposed @ design, transposed @ y[..., None])[..., 0]


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def regression(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    kind: str,
    share: float,
    noise: float = 0.1,
    sparsity: int | None = None,
) -> Planted:
    """Gaussian features of ``shape``, a unit-norm truth, and one ``kind`` of corruption."""
    x, truth = rng.normal(size=shape), rng.normal(size=(*shape[:-2], shape[-1]))
    if sparsity is not None:
        truth[..., rng.permutation(shape[-1])[sparsity:]] = 0
    truth = unit(truth)
    signal = (x @ truth[..., None])[..., 0]
    y, bad = signal + noise * rng.normal(size=signal.shape), int(share * shape[-2])
    size = y[..., :bad].shape
    if kind == "paper":
        y[..., :bad] += rng.uniform(-5, 5, size) * np.abs(signal).max(-1, keepdims=True)
    elif kind == "shift":
        y[..., :bad] += rng.uniform(10, 20, size)
    elif kind == "opposite":
        y[..., :bad] -= 2 * signal[..., :bad]
    else:
        assert kind == "leverage"
        x[..., :bad, :] = 0.3 * x[..., :bad, :] + 5 * truth[..., None, :]
        y[..., :bad] = -5
    return Planted(x, y, truth, bad)


def classification(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    share: float = 0.0,
    distance: float = 4.0,
    spread: float = 1.0,
    norm: float = 4.0,
) -> Planted:
    """Logistic labels, and one wrongly labelled cluster at 45 degrees to the truth."""
    x = rng.normal(size=shape)
    along, across = rng.normal(size=(2, *shape[:-2], shape[-1]))
    along = unit(along)
    across = unit(across - along * (along * across).sum(-1, keepdims=True))
    y = rng.random(shape[:-1]) < expit(norm * (x @ along[..., None])[..., 0])
    bad = int(share * shape[-2])
    x[..., :bad, :] = spread * x[..., :bad, :] + distance * unit(along + across)[..., None, :]
    y[..., :bad] = False
    return Planted(x, y, norm * along, bad)


def autoregression(
    rng: np.random.Generator, count: int, n: int, order: int, noise: float, outliers: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Clean series, the same with additive outliers from U(10, 20), and their coefficients.

    Coefficients are random with norm ``0.9 / sqrt(order)``, which keeps the series stationary.
    """
    truth = unit(rng.normal(size=(count, order))) * 0.9 / order**0.5
    clean = np.stack(
        [lfilter([noise], [1, *-lags], rng.normal(size=n + 100))[100:] for lags in truth]
    )
    hit = rng.permuted(np.tile(np.arange(n) < outliers, (count, 1)), axis=1)
    return clean, clean + hit * rng.uniform(10, 20, hit.shape), truth


def move_labels(
    rng: np.random.Generator, labels: np.ndarray, share: float, kind: str
) -> np.ndarray:
    """``share`` of the labels moved to the ``"next"`` class, or to a ``"random"`` other one."""
    k = labels.max() + 1
    step = 1 if kind == "next" else rng.integers(1, k, len(labels))
    return np.where(rng.permutation(len(labels)) < share * len(labels), (labels + step) % k, labels)
