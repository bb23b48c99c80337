"""Better features for the judges than the head's input."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from .._training.hooks import WeakHook


def backbone_of(model: Any) -> nn.Module | None:
    """The part of a Hugging Face model that is beneath its head, inside any wrapper of PEFT's."""
    model = model.get_base_model() if hasattr(model, "get_base_model") else model
    backbone = getattr(model, "base_model", model)
    return backbone if isinstance(backbone, nn.Module) and backbone is not model else None


class MeanStates:
    """The mean of each row's last hidden states.

    A classifier's head gets the state of one token, which says little before it is fine-tuned.

    Attributes:
        mask: of the tokens in the batch that is about to run.
    """

    def __init__(self, backbone: nn.Module) -> None:
        self.mask: Tensor | None = None
        self._states: Tensor | None = None
        self.hook = WeakHook(self, backbone)

    def on_forward(self, module: nn.Module, features: Any, output: Any) -> None:
        states = getattr(output, "last_hidden_state", None)
        self._states = states.detach() if isinstance(states, Tensor) and states.ndim == 3 else None

    def __call__(self) -> Tensor | None:
        """``(m, d)`` for the latest call of the backbone."""
        states, mask = self._states, self.mask
        if states is None:
            return None
        if mask is None or mask.shape != states.shape[:2]:
            return states.float().mean(1)
        total = states.float().masked_fill(mask[..., None] == 0, 0).sum(1)
        return total / mask.sum(1, keepdim=True).clamp_min(1)
