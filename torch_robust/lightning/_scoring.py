"""Running a LightningModule as far as its head, outside of training."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from .._training.batches import Unpack, call
from .._training.calls import Call
from .._training.hooks import WeakHook
from .._training.scoring import reaching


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
            reached = self.score(batch)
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
        device = self._trainer.strategy.root_device
        with (
            _muted(self._module),
            reaching(self._module, self._head, self._pooled, device) as reach,
        ):
            self._reach = reach
            yield

    def score(self, batch: Any) -> Call | None:
        """The head's call, if there is one, inside a session."""

        def forward() -> Any:
            if self._use_forward:
                return call(self._module, self._unpack(batch)[0])
            step = self._module.training_step
            return step(*(batch, 0)[: len(inspect.signature(step).parameters)])

        with self._trainer.precision_plugin.forward_context():  # which may set the default dtype
            return self._reach(forward)

    def prepared(self, batch: Any) -> Any:
        """A batch from the loader, as ``training_step`` would get it."""
        batch = self._trainer.precision_plugin.convert_input(batch)
        batch = self._module._on_before_batch_transfer(batch)
        return self._trainer.strategy.batch_to_device(batch)
