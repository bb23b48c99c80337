"""One call of the head, lined up with the batch's targets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._core.numeric import positive
from .summaries import aligned

CONVOLUTIONS = nn.modules.conv._ConvNd


def _shares(gradient: Tensor) -> Tensor:
    """``(m, positions, 1)``: each position's part in its row's gradient."""
    sizes = gradient.flatten(1, -2).float().abs().sum(-1, keepdim=True)
    return sizes / positive(sizes.sum(1, keepdim=True))


@dataclass
class Call:
    """The head's input and output, and the loss's gradient at that output, if it is known.

    ``first`` says that the outputs of a position lie in the second dimension, as a convolution's.
    """

    features: Any
    output: Tensor
    gradient: Tensor | None = None
    first: bool = False

    @classmethod
    def of(cls, head: nn.Module, features: Any, output: Tensor) -> Call:
        return cls(features, output, first=isinstance(head, CONVOLUTIONS))

    def _channels_last(self, targets: Tensor) -> tuple[Call, Tensor]:
        """The shapes tell where they can, and otherwise the kind of head does."""
        shape = self.output.shape
        if len(shape) < 3:
            return self, targets
        as_first, as_last = targets.shape == (shape[0], *shape[2:]), targets.shape == shape[:-1]
        if not (as_first if as_first != as_last else self.first):
            return self, targets
        gradient = None if self.gradient is None else self.gradient.movedim(1, -1)
        features = (
            self.features.movedim(1, -1) if self.first and torch.is_tensor(self.features) else None
        )
        targets = targets.movedim(1, -1) if targets.ndim == len(shape) else targets
        return Call(features, self.output.movedim(1, -1), gradient), targets

    def is_pooled(self, targets: Tensor) -> bool:
        """Whether the head ran at every position, though a row has one target, as in a decoder."""
        call, targets = self._channels_last(targets)
        shape = call.output.shape
        per_row = targets.shape[1:] in ((), (1,), shape[-1:])
        return len(shape) > 2 and targets.shape not in (shape[:-1], shape) and per_row

    def with_gradient(self, of_rows: Tensor, targets: Tensor) -> Tensor:
        """A gradient like this call's, from a ``(m, k)`` one like that of :meth:`lined_up`."""
        assert self.gradient is not None
        if not self.is_pooled(targets):
            return of_rows.view_as(self.gradient)
        gradient = self._channels_last(targets)[0].gradient
        assert gradient is not None
        spread = (_shares(gradient) * of_rows[:, None]).view(gradient.shape)
        return spread if gradient is self.gradient else spread.movedim(-1, 1)

    def pooled(self) -> Call:
        """The positions averaged as the gradient weighs them, which mostly picks one."""
        assert self.gradient is not None
        gradient = self.gradient.flatten(1, -2).float()
        shares = _shares(self.gradient)

        def mean(values: Tensor) -> Tensor:
            return (values.flatten(1, -2) * shares).masked_fill_(shares == 0, 0).sum(1)

        each = (
            isinstance(self.features, Tensor) and self.features.shape[:-1] == self.output.shape[:-1]
        )
        return Call(mean(self.features) if each else None, mean(self.output), gradient.sum(1))

    def lined_up(self, targets: Tensor) -> tuple[Call, Tensor]:
        """The call as ``(m, ..., k)``, and the targets to match. Its features may be its output."""
        call, targets = self._channels_last(targets)
        m, shape = len(targets), call.output.shape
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
        gradient = None if call.gradient is None else call.gradient.reshape(output.shape)
        return Call(features, output, gradient), targets
