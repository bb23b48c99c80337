"""Whether the caller's data is still what was fitted. A fit refers to it, and holds no copy."""

from __future__ import annotations

import torch
from torch import Tensor

from .data import Data

_EXACT, _ROUNDED = 1e-10, 1e-6  # relative; float32 and a loader may round differently each time


def require_unchanged(data: Data, now: Tensor, then: Tensor, wanted: str) -> None:
    """Compare two checksums, before ``fit.<wanted>`` is computed."""
    exact = isinstance(data.x, Tensor) and data.dtype == torch.float64
    tolerance = _EXACT if exact else _ROUNDED
    if now.shape != then.shape or not torch.allclose(now, then, rtol=tolerance, atol=0):
        raise ValueError(
            f"x, y or a weight was changed after the fit, and fit.{wanted} needs the fitted data; "
            f"read fit.{wanted} first, or fit again"
        )
