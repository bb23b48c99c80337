"""Whether the caller's data is still what was fitted. A fit refers to it, and holds no copy."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.numeric import eps, widest
from .._core.shards import Shards
from .data import Data

_IN_MEMORY, _STREAMED = 1e-10, 1e-6  # relative; a loader may round differently on another pass


def checksum(per_row: Tensor, seen: Tensor, shards: Shards) -> Tensor:
    """``(B, q + p)`` sums of ``(B, q, n)`` finite values, and of a few ``(B, m, p)`` whole rows.

    Each row counts by its position, so that a change of the order shows too.
    """
    dtype, device = widest(per_row.device), per_row.device
    positions = torch.linspace(1, 2, per_row.shape[-1], dtype=dtype, device=device)
    return torch.cat([shards.add(per_row.to(dtype) @ positions), seen.sum(1, dtype=dtype)], -1)


def require_unchanged(data: Data, now: Tensor, then: Tensor, wanted: str) -> None:
    tolerance = _IN_MEMORY if isinstance(data.x, Tensor) else _STREAMED
    if not torch.allclose(now, then, rtol=max(tolerance, 8 * eps(now)), atol=0):
        raise ValueError(
            f"x, y or a weight was changed after the fit, and fit.{wanted} needs the fitted data; "
            f"read fit.{wanted} first, or fit again"
        )
