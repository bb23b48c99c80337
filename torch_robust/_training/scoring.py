"""Running a model as far as its head, outside of training."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from .batches import evaluating
from .calls import Call
from .hooks import WeakHook

Reach = Callable[[Callable[[], Any]], Call | None]


class _Reached(BaseException):
    """Ends a pass at the head. It is no ``Exception``, so that user code does not catch it."""


class _Stop:
    """Ends a pass at the head, or if that is ``pooled``, at the first module to pool its output.

    The gradient from there shows which positions count.
    """

    def __init__(self, head: nn.Module, pooled: bool) -> None:
        self._head, self.pooled = head, pooled
        self.call: Call | None = None

    def on_forward(self, module: nn.Module, features: Any, output: Any) -> Tensor | None:
        if module is not self._head:
            self.trace(output, last=False)
            return None
        self.call = Call.of(module, features, output)
        if not self.pooled:
            raise _Reached
        torch.set_grad_enabled(True)
        self.call.output = output.detach().requires_grad_()
        return self.call.output.clone()

    def trace(self, result: Any, last: bool) -> None:
        """End the pass if ``result`` has outputs for each row, or is the ``last`` and a loss."""
        if self.call is None:
            return
        leaves = [v for v in tree_leaves(result) if isinstance(v, Tensor) and v.requires_grad]
        output = self.call.output
        pooled = [v for v in leaves if v.shape[:1] == output.shape[:1] and v.ndim <= 2]
        pooled = [v for v in pooled if v.numel() == len(output) * output.shape[-1]]
        for value in pooled + [v for v in leaves if last and v.ndim == 0]:
            # Unequal weights, since a softmax's outputs have a constant sum.
            weights = torch.arange(1, value.numel() + 1, device=value.device).view_as(value)
            weights = (weights % 2 + 1).to(value.dtype)
            self.call.gradient = torch.autograd.grad(value, output, weights, allow_unused=True)[0]
            if self.call.gradient is not None:
                raise _Reached


@contextmanager
def reaching(
    model: nn.Module, head: nn.Module, pooled: bool, device: torch.device
) -> Iterator[Reach]:
    """Eval mode, and a function that runs a forward pass only as far as the head's call."""
    stop = _Stop(head, pooled)

    def reach(forward: Callable[[], Any]) -> Call | None:
        stop.call = None
        try:
            with torch.no_grad():
                stop.trace(forward(), last=True)
        except _Reached:
            return stop.call
        return None

    around = [part for part in model.modules() if head in part.modules()]
    with ExitStack() as hooks, evaluating(model, device), torch.compiler.set_stance("force_eager"):
        for part in around if pooled else [head]:
            hooks.callback(WeakHook(stop, part).remove)
        yield reach
