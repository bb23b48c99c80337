"""Running a LightningModule as far as its head, outside of training."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from .._training.batches import Unpack, call, evaluating
from .._training.hooks import WeakHook
from ._calls import Call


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
        self.call = Call(features, output)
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
def _muted(module: nn.Module) -> Iterator[None]:
    """``self.log`` refuses per-step values outside a step, and these are no training steps."""
    vars(module).update(log=lambda *_, **__: None, log_dict=lambda *_, **__: None)
    try:
        yield
    finally:
        del vars(module)["log"], vars(module)["log_dict"]


class Scorer:
    """Gets the head's input and output for any rows, in eval mode.

    It calls the module's ``forward`` if that does what ``training_step`` does, and otherwise
    ``training_step`` itself. Either is cut short at the head, so no loss, metric or optimizer
    after it runs.
    """

    def __init__(self, trainer: Any, module: Any, head: nn.Module, unpack: Unpack) -> None:
        self._trainer, self._module, self._head, self._unpack = trainer, module, head, unpack
        self._use_forward = self._pooled = False
        self._first_input: Tensor | None = None
        self._watching, self._chosen = False, False
        first = next(part for part in module.modules() if [*part.parameters(recurse=False)])
        self.hook = WeakHook(self, first)

    def on_forward(self, module: nn.Module, features: Any, output: Any) -> None:
        if self._watching and self._first_input is None and isinstance(features, Tensor):
            self._first_input = features.detach().clone()

    def before_step(self) -> None:
        self._watching, self._first_input = not self._chosen, None

    def choose_route(self, batch: Any, pooled: bool) -> None:
        """After the first training step: does ``forward`` feed the first layer the same values?"""
        if not self._watching:
            return
        trained, self._first_input, self._use_forward = self._first_input, None, True
        reached, self._pooled = None, pooled
        with suppress(Exception), self.session():  # forward may be missing, or take other inputs
            reached = self._run(batch)
        scored, self._watching, self._chosen = self._first_input, False, True
        self._use_forward = (
            reached is not None
            and trained is not None
            and scored is not None
            and trained.shape == scored.shape
            and torch.allclose(trained.float(), scored.float(), equal_nan=True)
        )
        self._first_input = None
        if pooled and not (self._use_forward or self._module.automatic_optimization):
            raise ValueError(
                "RobustFilter cannot score rows that a manual training_step pools; pool the head's "
                "outputs in forward"
            )

    @contextmanager
    def session(self) -> Iterator[None]:
        self._stop = _Stop(self._head, self._pooled)
        around = [part for part in self._module.modules() if self._head in part.modules()]
        with (
            ExitStack() as hooks,
            evaluating(self._module, self._trainer.strategy.root_device),
            _muted(self._module),
            torch.compiler.set_stance("force_eager"),
            self._trainer.precision_plugin.forward_context(),
        ):
            for part in around if self._pooled else [self._head]:
                hooks.callback(WeakHook(self._stop, part).remove)
            yield

    def _run(self, batch: Any) -> Call | None:
        step, stop = self._module.training_step, self._stop
        stop.call = None
        try:
            with torch.no_grad():
                if self._use_forward:
                    result = call(self._module, self._unpack(batch)[0])
                else:
                    result = step(*(batch, 0)[: len(inspect.signature(step).parameters)])
                stop.trace(result, last=True)
        except _Reached:
            return stop.call
        return None

    def score(self, batch: Any) -> tuple[Call | None, Any]:
        """The head's call, if any, and the targets of a batch from the loader, inside a session."""
        batch = self._trainer.precision_plugin.convert_input(batch)
        batch = self._module._on_before_batch_transfer(batch)
        batch = self._trainer.strategy.batch_to_device(batch)
        return self._run(batch), self._unpack(batch)[1]
