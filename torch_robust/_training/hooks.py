"""A forward hook that neither keeps its owner alive nor follows a model into copies."""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch import Tensor, nn


class WeakHook:
    """A forward hook that calls its owner's ``on_forward``, and goes when the owner does.

    A copy of the model gets a hook that does nothing, so it can be pickled and trained apart.
    """

    def __init__(self, owner: Any = None, head: nn.Module | None = None) -> None:
        # Compiled code must not trace the hook. As a decorator this would slow the import.
        self._eager = torch.compiler.disable(self._forward)
        self._owner = None if owner is None else weakref.ref(owner)
        if head is not None:
            self.handle = head.register_forward_hook(self)
            weakref.finalize(owner, self.handle.remove)

    def _forward(self, _: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        owner = None if self._owner is None else self._owner()
        if owner is not None and inputs:
            owner.on_forward(inputs[0], output)

    def __call__(self, *args: Any) -> None:
        self._eager(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return (WeakHook, ())
