"""The clusters within which rows' errors may be correlated."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.shards import Shards
from .text import is_missing


def cluster_codes(ids: Any, device: torch.device, shards: Shards) -> Tensor:
    """``(..., n)`` numbers, text or dates as whole numbers, which count from 0 in each problem."""
    if shards.size > 1:
        raise ValueError("cluster cannot be combined with group; fit the rows in one process")
    if not isinstance(ids, Tensor):
        array = np.asarray(ids)
        if array.dtype.kind in "OUS":
            numbers: dict[Any, float] = {}
            coded = [
                np.nan if is_missing(name) else numbers.setdefault(name, len(numbers))
                for name in array.ravel().tolist()
            ]
            array = np.reshape(coded, array.shape)
        absent = array != array
        codes = np.unique(array, return_inverse=True)[1].reshape(array.shape)
        ids, missing = torch.as_tensor(codes, device=device), int(absent.sum())
    else:
        ids, missing = ids.detach().to(device), int(ids.isnan().sum())
    if missing:
        raise ValueError(f"cluster is missing for {missing} rows; give each a cluster of its own")
    if ids.ndim == 0 or ids.numel() == 0:
        return ids
    ordered, order = ids.sort()
    starts = torch.cat([ordered[..., :1], ordered[..., :-1]], -1) != ordered
    return torch.empty_like(order).scatter(-1, order, starts.cumsum(-1))


def count_clusters(codes: Tensor, weights: Tensor) -> Tensor:
    """The ``(B,)`` number of clusters that have any weight."""
    return torch.zeros_like(weights).scatter_add(1, codes, weights).sign().sum(1)
