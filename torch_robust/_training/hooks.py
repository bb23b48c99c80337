"""A forward hook that neither keeps its owner alive nor follows a model into copies."""

from __future__ import annotations

import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


def _hide_from_copies(hooks: dict[int, Any]) -> None:
    """Make ``copy`` and ``pickle`` leave our hooks out of a module's table.

    Both ask the instance how to rebuild it. The table cannot be swapped for a subclass, since the
    handles of other hooks point to it.
    """
    table = weakref.ref(hooks)

    def reduce(_protocol: int) -> tuple[Any, ...]:
        others = [item for item in (table() or {}).items() if not isinstance(item[1], WeakHook)]
        return OrderedDict, (), None, None, iter(others)

    vars(hooks)["__reduce_ex__"] = reduce


def _take_off(table: weakref.ref[Any], key: int) -> None:
    if (hooks := table()) is not None:
        hooks.pop(key, None)
        if not any(isinstance(hook, WeakHook) for hook in hooks.values()):
            vars(hooks).pop("__reduce_ex__", None)


class WeakHook:
    """A forward hook that calls its owner's ``on_forward``, and goes when the owner does.

    Without arguments it does nothing. Models that were saved whole with format 1 hold such hooks.
    """

    def __init__(self, owner: Any = None, module: nn.Module | None = None) -> None:
        # Compiled code must not trace the hook. As a decorator this would slow the import.
        self._eager = torch.compiler.disable(self._forward)
        self.owner = (lambda: None) if owner is None else weakref.ref(owner)
        if module is not None:
            key, hooks = module.register_forward_hook(self).id, module._forward_hooks
            _hide_from_copies(hooks)
            self.remove = weakref.finalize(owner, _take_off, weakref.ref(hooks), key)

    def _forward(self, module: nn.Module, inputs: tuple[Any, ...], output: Any) -> Any:
        owner = self.owner()
        return owner and owner.on_forward(module, inputs[0] if inputs else None, output)

    def __call__(self, *args: Any) -> Any:
        return self._eager(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return (WeakHook, ())


def on_gradient(output: Tensor, hook: Callable[[Tensor], Tensor | None]) -> None:
    """``output.register_hook``, but the hook survives a change of the output in place.

    A linear layer's output at several positions is a view, which such a change would give a new
    history. So the hook goes on the tensor beneath it.
    """
    base, shape = output._base, output.shape
    whole = base is not None and base.numel() == output.numel() and base.grad_fn is not None
    if base is None or not (whole and base.is_contiguous() and output.is_contiguous()):
        output.register_hook(hook)
        return

    def on_base(gradient: Tensor) -> Tensor | None:
        changed = hook(gradient.reshape(shape))
        return None if changed is None else changed.reshape(gradient.shape)

    base.register_hook(on_base)


def hooks_on(module: nn.Module) -> list[WeakHook]:
    return [hook for hook in module._forward_hooks.values() if isinstance(hook, WeakHook)]
