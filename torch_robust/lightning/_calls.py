"""One call of the head, lined up with the batch's targets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.numeric import positive
from .._training.summaries import aligned


@dataclass
class Call:
    """The head's input and output, and the loss's gradient at that output, if it is known."""

    features: Any
    output: Tensor
    gradient: Tensor | None = None

    def is_pooled(self, targets: Tensor) -> bool:
        """Whether the head ran at every position, though a row has one target, as in a decoder."""
        k = self.output.shape[-1]
        per_position = (self.output.shape[:-1], self.output.shape)
        per_row = targets.shape[1:] in ((), (1,), (k,))
        return self.output.ndim > 2 and targets.shape not in per_position and per_row

    def pooled(self) -> Call:
        """The positions averaged as the gradient weighs them, which mostly picks one."""
        assert self.gradient is not None
        gradient = self.gradient.flatten(1, -2).float()
        shares = gradient.abs().sum(-1, keepdim=True)
        shares = shares / positive(shares.sum(1, keepdim=True))

        def mean(values: Tensor) -> Tensor:
            return (values.flatten(1, -2) * shares).masked_fill_(shares == 0, 0).sum(1)

        each = (
            isinstance(self.features, Tensor) and self.features.shape[:-1] == self.output.shape[:-1]
        )
        return Call(mean(self.features) if each else None, mean(self.output), gradient.sum(1))

    def lined_up(self, targets: Tensor) -> tuple[Call, Tensor]:
        """The call as ``(m, ..., k)``, and the targets to match. Its features may be its output."""
        call, m, shape = self, len(targets), self.output.shape
        if shape[:1] != (m,):  # positions may have been folded into the rows
            layouts = [s for s in (targets.shape, targets.shape[:-1]) if (s.numel(),) == shape[:-1]]
            if not layouts:
                raise ValueError(
                    f"RobustFilter's head gave shape {tuple(shape)} for a batch of {m} rows; it "
                    "must give one row for each"
                )
            parts = (call.output, call.gradient)
            call = Call(None, *(p if p is None else p.unflatten(0, layouts[0]) for p in parts))  # type: ignore[arg-type]
        elif call.is_pooled(targets):
            call = call.pooled()
        try:
            output, targets = aligned(call.output, targets)
        except ValueError as error:
            raise ValueError(f"RobustFilter's {error}, with head= and unpack=") from None
        features = call.features
        if not (torch.is_tensor(features) and features.is_floating_point() and len(features) == m):
            features = output
        gradient = None if call.gradient is None else call.gradient.view_as(output)
        return Call(features, output, gradient), targets
