"""Running a LightningModule as far as its head, outside of training."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from .._training.batches import Unpack, call, evaluating
from .._training.hooks import WeakHook


class _Reached(BaseException):
    """Ends a pass at the head. It is no ``Exception``, so that user code does not catch it."""

    def __init__(self, features: Tensor, output: Tensor) -> None:
        self.features, self.output = features, output


class _Stop:
    def on_forward(self, features: Tensor, output: Tensor) -> None:
        raise _Reached(features, output)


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

    def __init__(self, trainer: Any, module: Any, head: nn.Linear, unpack: Unpack) -> None:
        self._trainer, self._module, self._head, self._unpack = trainer, module, head, unpack
        self._use_forward = False
        self._first_input: Tensor | None = None
        self._watching, self._chosen = False, False
        first = next(part for part in module.modules() if [*part.parameters(recurse=False)])
        self.hook = WeakHook(self, first)

    def on_forward(self, features: Any, _: Tensor) -> None:
        if self._watching and self._first_input is None and isinstance(features, Tensor):
            self._first_input = features.detach().clone()

    def before_step(self) -> None:
        self._watching = not self._chosen

    def choose_route(self, batch: Any) -> None:
        """After the first training step: does ``forward`` feed the first layer the same values?"""
        if not self._watching:
            return
        trained, self._first_input, self._use_forward = self._first_input, None, True
        reached = None
        with suppress(Exception), self.session():  # forward may be missing, or take other inputs
            reached = self._run(batch)
        scored, self._watching, self._chosen = self._first_input, False, True
        self._use_forward = (
            reached is not None
            and trained is not None
            and scored is not None
            and trained.shape == scored.shape
            and torch.allclose(trained.double(), scored.double(), equal_nan=True)
        )
        self._first_input = None

    @contextmanager
    def session(self) -> Iterator[None]:
        stop = _Stop()
        with (
            evaluating(self._module, self._head.weight.device),
            _muted(self._module),
            WeakHook(stop, self._head).handle,
            torch.compiler.set_stance("force_eager"),
            self._trainer.precision_plugin.forward_context(),
        ):
            yield

    def _run(self, batch: Any) -> _Reached | None:
        step = self._module.training_step
        try:
            if self._use_forward:
                call(self._module, self._unpack(batch)[0])
            else:
                step(*(batch, 0)[: 1 if len(inspect.signature(step).parameters) == 1 else 2])
        except _Reached as reached:
            return reached.with_traceback(None)
        return None

    def score(self, batch: Any) -> tuple[Tensor, Any, Tensor]:
        """The outputs, targets and features of a batch from the loader, inside a session."""
        batch = self._trainer.precision_plugin.convert_input(batch)
        batch = self._module._on_before_batch_transfer(batch)
        batch = self._trainer.strategy.batch_to_device(batch)
        reached = self._run(batch)
        if reached is None:
            raise ValueError("RobustFilter's head is not called in eval mode; name another head")
        return reached.output, self._unpack(batch)[1], reached.features
