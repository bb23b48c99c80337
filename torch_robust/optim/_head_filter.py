"""Filtering per-sample gradients where they leave a linear head."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from .._core.batch import check_fraction
from .._core.numeric import full_precision, positive
from .._core.rows import Rows
from .._core.vectors import Vectors
from .._training.hooks import WeakHook
from ..functional._cov_filter import QuotaFilter

_POWER_STEPS = 4  # with fewer, the directions may miss one large cluster


def check_head(head: Any) -> nn.Linear:
    if not isinstance(head, nn.Linear):
        raise TypeError(f"head must be the model's last nn.Linear, not {type(head).__name__}")
    return head


class HeadFilter:
    """Drops a share of each batch's rows during the backward pass.

    A row's gradient at the head is its output gradient times its input, so one ordinary backward
    pass has them all. Zeroing a row's output gradient removes it from every earlier layer too.
    The choice does not depend on the loss's scale, so a gradient scaler does not disturb it.
    """

    def __init__(self, head: nn.Linear, contamination: float) -> None:
        check_fraction("contamination", contamination)
        self.contamination, self.weights = contamination, torch.zeros(0, device="cpu")
        self.power_steps = _POWER_STEPS
        self._bias = check_head(head).bias is not None
        self.hook = WeakHook(self, head)

    def state(self) -> dict[str, Any]:
        return {"contamination": self.contamination, "power_steps": self.power_steps}

    def load(self, state: dict[str, Any]) -> None:
        """A run that was saved in format 1 goes on as it began, with one power step."""
        self.contamination, self.power_steps = state["contamination"], state.get("power_steps", 1)

    def on_forward(self, features: Tensor, output: Tensor) -> None:
        if output.requires_grad:
            output.register_hook(lambda gradient: self._filter(features.detach(), gradient))

    def _filter(self, features: Tensor, gradient: Tensor) -> Tensor:
        with torch.no_grad(), full_precision(gradient.device):
            dtype = torch.promote_types(gradient.dtype, torch.float32)
            slopes = gradient.reshape(-1, gradient.shape[-1]).to(dtype)
            rows = features.reshape(len(slopes), -1).to(dtype)
            # NaN comes from a corrupt target and is dropped. Infinity may be an overflow, which
            # a gradient scaler has to see.
            overflow, usable = slopes.isinf().any(-1), slopes.isfinite().all(-1)
            slopes = slopes.nan_to_num(0, 0, 0)
            slopes = slopes / positive(slopes.abs().amax())
            vectors = Vectors(
                Rows(rows.nan_to_num(0, 0, 0)[None], dtype, self._bias), slopes.T[None]
            )
            quota = QuotaFilter(self.contamination, rounds=3, n_directions=8)
            kept = quota(vectors, usable[None].to(dtype), self.power_steps)[0].maximum(overflow)
            self.weights = kept.view(gradient.shape[:-1])
            factor = (self.weights * (len(kept) / positive(kept.sum())))[..., None]
        return torch.where(factor > 0, gradient * factor.to(gradient.dtype), 0)
