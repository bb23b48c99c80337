"""Filtering per-sample gradients where they leave a linear head."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._core.numeric import full_precision, positive
from .._core.rows import Rows
from .._core.vectors import Vectors
from .._training.hooks import WeakHook, hooks_on, on_gradient
from ..functional._cov_filter import QuotaFilter
from ._selection import Selection

_POWER_STEPS = 4  # with fewer, the directions may miss one large cluster


def check_head(head: Any) -> nn.Linear:
    if not isinstance(head, nn.Linear):
        raise TypeError(f"head must be the model's last nn.Linear, not {type(head).__name__}")
    return head


def take_head(owner: Any, head: nn.Linear) -> WeakHook:
    """Hook ``owner`` to the head, and take off the filter of any older optimizer."""
    for hook in hooks_on(head):
        if isinstance(hook.owner(), HeadFilter):
            hook.remove()
    return WeakHook(owner, head)


def as_rows(features: Tensor, outputs: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One finite row for each sample and position, in at least single precision."""
    dtype = torch.promote_types(slopes.dtype, torch.float32)
    a, b, c = (v.reshape(-1, v.shape[-1]).to(dtype) for v in (features, outputs, slopes))
    c = c.masked_fill(~c.isfinite().all(1, keepdim=True), 0)
    return a.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0), c


class HeadFilter:
    """Drops some of each batch's rows during the backward pass, while the head is in training.

    A row's gradient at the head is its output gradient times its input, so one ordinary backward
    pass has them all. Zeroing a row's output gradient removes it from every earlier layer too.
    The choice does not depend on the loss's scale, so a gradient scaler does not disturb it.
    """

    def __init__(self, head: nn.Linear, contamination: float | str) -> None:
        self.selection, self.weights = Selection(contamination), torch.zeros(0, device="cpu")
        self.power_steps, self._head = _POWER_STEPS, check_head(head)
        self._hook = take_head(self, head)

    def remove(self) -> None:
        if self._hook in hooks_on(self._head):
            self._hook.remove()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_hook": self._hook in hooks_on(self._head)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy filters the copy of the head."""
        vars(self).update(state)
        self._hook = take_head(self, self._head) if state["_hook"] else WeakHook()

    def state(self) -> dict[str, Any]:
        return self.selection.state() | {"power_steps": self.power_steps}

    def load(self, state: dict[str, Any]) -> None:
        """A run that was saved in format 1 goes on as it began, with one power step."""
        self.selection.load(state)
        self.power_steps = state.get("power_steps", 1)

    def on_forward(self, head: nn.Module, features: Tensor | None, output: Tensor) -> None:
        if head.training and output.requires_grad and features is not None:
            on_gradient(output, partial(self._filter, features.detach(), output.detach().clone()))

    def _filter(self, features: Tensor, outputs: Tensor, gradient: Tensor) -> Tensor:
        if not gradient.numel():
            self.weights = gradient.new_ones(gradient.shape[:-1])
            return gradient
        with torch.no_grad(), full_precision(gradient.device):
            rows, outputs, slopes = as_rows(features, outputs, gradient)
            # NaN comes from a corrupt target and is dropped. Infinity may be an overflow, which
            # a gradient scaler has to see.
            overflow = gradient.isinf().any(-1).flatten()
            usable = gradient.isfinite().all(-1).flatten().to(rows)

            def trim(share: float) -> Tensor:
                if share == 0:
                    return usable
                design = Rows(rows[None], rows.dtype, self._head.bias is not None)
                vectors = Vectors(design, (slopes / positive(slopes.abs().amax())).T[None])
                quota = QuotaFilter(share, rounds=3, n_directions=8)
                counted = usable * slopes.any(1)  # padding has no gradient, and is no row
                return quota(vectors, counted[None], self.power_steps)[0] + (usable - counted)

            kept = self.selection.keep(rows, outputs, slopes, trim).maximum(overflow)
            self.weights = kept.view(gradient.shape[:-1])
            factor = (self.weights * (len(kept) / positive(kept.sum())))[..., None]
        return torch.where(factor > 0, gradient * factor.to(gradient.dtype), 0)
