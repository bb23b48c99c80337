"""Watching the head through one training step, and checking the guesses on the first."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._input.options import RobustWarning
from .._training.confirm import LEAST_UNITS, Units, confirmed_form, units_of
from .._training.hooks import WeakHook
from .._training.summaries import Form, guess_form
from ._calls import Call

_REMEDY = (
    "Name the module whose output the loss receives with head= (an nn.Identity around the logits "
    "will do). If the loss shifts or changes the targets, do the same in unpack=lambda batch: "
    "(inputs, targets). If both are right and the loss is unusual, pass head= and task= to vouch "
    "for them"
)


class Watcher:
    """Keeps the head's call, and scales its gradient by the rows' weights.

    Attributes:
        form: of the targets, once the loss's gradient has confirmed it.
        pooled: whether the head runs at each position for one target a row.
    """

    def __init__(self, name: str, head: nn.Module, task: str, vouched: bool) -> None:
        self._name, self._task, self._vouched = name, task, vouched
        self.form: Form | None = None
        self.pooled = False
        self._units: list[Units] = []
        self._targets: Tensor | None = None
        self._call: Call | None = None
        self.hook = WeakHook(self, head)

    def begin(self, targets: Tensor | None, weights: Callable[[], Tensor] | None) -> None:
        """Watch a step whose rows have these targets. With ``None``, watch nothing."""
        self._targets, self._weights, self._call = targets, weights, None
        self._has_run_backward = False

    def on_forward(self, module: nn.Module, features: Any, output: Any) -> None:
        """A step that goes on after a backward pass, as L-BFGS does, is judged by its first."""
        if self._targets is None:
            return
        if not isinstance(output, Tensor):
            raise self._unconnected()
        if self._call is None:
            features = features.detach() if isinstance(features, Tensor) else None
            self._call = Call(features, output.detach().clone())
            self.pooled = self._call.is_pooled(self._targets)
            if output.requires_grad and (self.form is None or self.pooled):
                output.register_hook(self._on_gradient)
        elif not self._has_run_backward:
            raise ValueError(
                "RobustFilter's head was called 2 times in one training step; it must be called "
                "once, so name another head, or join the calls"
            )
        if output.requires_grad and self._weights is not None:
            weights = self._weights().to(output)
            weights = weights.repeat_interleave(len(output) // len(weights))
            weights = weights.view(-1, *[1] * (output.ndim - 1))
            output.register_hook(lambda gradient: torch.where(weights > 0, gradient * weights, 0))

    def _unconnected(self) -> ValueError:
        return ValueError(
            f"RobustFilter's head {self._name!r} does not lead to the loss. {_REMEDY}"
        )

    def after_backward(self) -> None:
        self._has_run_backward = True
        unseen = self._call is None or self._call.gradient is None
        if self.form is None and self._targets is not None and unseen:
            raise self._unconnected()

    def _on_gradient(self, gradient: Tensor) -> None:
        """Inside the backward pass, so that an error comes before the optimizer's step."""
        if self._call is None or self._targets is None:
            return
        self._call.gradient = gradient.clone()
        if self.form is not None:
            return
        call, targets = self._call.lined_up(self._targets)
        assert call.gradient is not None
        self._units.append(units_of(call.output, targets, call.gradient))
        units = Units(*map(torch.cat, zip(*self._units, strict=True)))
        if len(units.outputs) < LEAST_UNITS:
            return
        self._units, self.form = [], confirmed_form(units, self._task, call.output.ndim > 2)
        if self.form is None:
            message = (
                f"RobustFilter cannot confirm that the loss pulls the output of {self._name!r} "
                f"towards the batch's targets (task={self._task!r}). {_REMEDY}"
            )
            if not self._vouched:
                raise ValueError(message)
            warnings.warn(f"{message}. As you did, it goes on", RobustWarning, stacklevel=1)
            self.form = guess_form(call.output, targets.float(), self._task)

    def end(self) -> tuple[Call | None, Tensor | None]:
        """The step's call and targets. A step that was skipped may have neither."""
        call, targets, self._call, self._targets = self._call, self._targets, None, None
        return call, targets
