"""Labels that are text, as class indices."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .convert import as_tensor

UNLABELLED = -100  # PyTorch's ``ignore_index``


def _text_array(value: Any) -> np.ndarray | None:
    """``value`` as an array of objects, if any of them is text."""
    listed = isinstance(value, list | tuple)
    if isinstance(value, Tensor) or (listed and any(isinstance(v, Tensor) for v in value[:1])):
        return None
    try:  # NumPy would turn a NaN in a list of strings into the word "nan"
        array = np.asanyarray(value, dtype=object if listed else None)
    except (TypeError, ValueError):
        return None
    if not array.ndim or array.dtype.kind not in "OSUT":
        return None
    array = np.ma.filled(array.astype(object), "")
    return array if any(isinstance(v, str | bytes) for v in array.flat) else None


def is_text(value: Any) -> bool:
    return _text_array(value) is not None


def is_missing(label: Any) -> bool:
    if label is None or type(label).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(label, int | float | np.number) and (label != label or label == UNLABELLED)


class Vocabulary:
    """Numbers text labels in the order in which they first appear, over any number of batches."""

    def __init__(self) -> None:
        self._indices: dict[str, int] = {}
        self._numbers: Tensor | bool = False  # whether any batch had labels that are not text

    @property
    def names(self) -> list[str] | None:
        """The labels by their index, or ``None`` if there was no text."""
        if self._indices and bool(self._numbers):
            raise TypeError("the labels are text in some batches and numbers in others; use one")
        return [*self._indices] or None

    def encode(self, name: str, value: Any, device: torch.device | None = None) -> Tensor:
        """``as_tensor``, but text becomes indices, and missing or empty text ``UNLABELLED``."""
        array = _text_array(value)
        if array is None:
            labels = as_tensor(name, value, device)
            self._numbers = (labels.isfinite() & (labels != UNLABELLED)).any() | self._numbers
            return labels
        indices = np.array([self._index(name, label) for label in array.flat], dtype=np.int64)
        return as_tensor(name, indices.reshape(array.shape), device)

    def decode(self, indices: Tensor) -> np.ndarray:
        """The text that :meth:`encode` was given."""
        words = np.array([*self._indices, ""], dtype=object)
        return words[torch.where(indices >= 0, indices, -1).long().cpu().numpy()]

    def _index(self, name: str, label: Any) -> int:
        if isinstance(label, str | bytes):
            word = label.decode() if isinstance(label, bytes) else str(label)
            return self._indices.setdefault(word, len(self._indices)) if word else UNLABELLED
        if is_missing(label):
            return UNLABELLED
        raise TypeError(
            f"{name} mixes text with {label!r}; make every label text, or None where it is missing"
        )
