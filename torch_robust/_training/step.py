"""Watching the head through a training step, and checking the guesses on the first."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._input.options import RobustWarning
from .._input.text import UNLABELLED
from .calls import Call
from .confirm import LEAST_UNITS, Units, confirmed_form, units_of
from .hooks import WeakHook, on_gradient
from .summaries import Form, guess_form


class Part(NamedTuple):
    """The rows that one loader gave to a step.

    Attributes:
        rows: ``(m,)`` keys on the CPU, or ``None`` in a stream.
        targets: as the batch has them.
        documents: where text is packed, each position's place among the rows, and their number.
    """

    rows: Tensor | None
    targets: Tensor
    documents: tuple[Tensor, int] | None = None


def shifted(targets: Tensor) -> Tensor:
    """Each position's next token."""
    return pad(targets[:, 1:], (0, 1), value=UNLABELLED)


def _joined(parts: Sequence[Part]) -> Part:
    if len(parts) == 1:
        return parts[0]
    keys = [part.rows for part in parts if part.rows is not None]
    return Part(torch.cat(keys) if keys else None, torch.cat([part.targets for part in parts]))


class Watcher:
    """Pairs each call of the head with its rows, and hands both on when the gradient arrives.

    Args:
        handle: takes the call, its rows, and whether they are new in this step. It returns the
            gradient to use in place of the call's, or ``None``.
        remedy: what to tell the user if a guess is wrong.

    Attributes:
        form: of the targets, once the loss's gradient has confirmed it.
        shift: whether the loss pairs each position with the next one's target.
        pooled: whether the head runs at each position for one target a row.
        words: whether the head is known to be a language model's.
        paused: whether calls are ignored for now.
    """

    def __init__(
        self,
        name: str,
        head: nn.Module,
        task: str,
        vouched: bool,
        handle: Callable[[Call, Part, bool], Tensor | None],
        remedy: str,
    ) -> None:
        self._name, self._task, self._vouched = name, task, vouched
        self._handle, self._remedy = handle, remedy
        self.form: Form | None = None
        self.shift = self.pooled = self.paused = self.words = False
        self._units: tuple[list[Units], list[Units]] = [], []
        self._parts: list[Part] = []
        self._has_run_backward = self._has_gradient = False
        self._waiting: dict[int, tuple[Call, Part]] = {}
        self._calls: list[tuple[Call, int, Part]] = []
        self.hook = WeakHook(self, head)

    def begin(self, parts: Sequence[Part]) -> None:
        """Watch a step with these rows, which the head must receive in this order."""
        self._calls.clear()
        self._parts, self._waiting, self._calls, self._taken = [*parts], {}, [], 0
        self._has_run_backward = self._has_gradient = False

    def _take(self, output: Tensor) -> tuple[int, Part]:
        """The next loaders' rows, as many as the call has."""
        first = self._taken % len(self._parts)
        sizes = (
            torch.tensor([len(part.targets) for part in self._parts[first:]], device="cpu")
            .cumsum(0)
            .tolist()
        )
        count = sizes.index(len(output)) + 1 if len(output) in sizes else 1
        self._taken += count
        return first, _joined(self._parts[first : first + count])

    def on_forward(self, module: nn.Module, features: Any, output: Any) -> None:
        """A step that goes on after a backward pass, as L-BFGS does, is judged by its first."""
        if not self._parts or self.paused:
            return
        if not isinstance(output, Tensor):
            raise self._unconnected()
        recomputed = torch._C._current_graph_task_id() != -1  # by activation checkpointing
        again = self._taken >= len(self._parts)
        if again and not (recomputed or self._has_run_backward):
            raise ValueError(
                "RobustFilter's head was called 2 times on the same rows in one training step; it "
                "must be called once, so name another head, or join the calls"
            )
        place, part = self._take(output)
        features = features.detach() if isinstance(features, Tensor) else None
        # Logits at many positions are too large to copy.
        small = output.ndim <= 2 and len(output) == len(part.targets)
        call = Call.of(module, features, output.detach().clone() if small else output.detach())
        if not again:
            self._waiting[place], self.pooled = (call, part), call.is_pooled(part.targets)
        if output.requires_grad:
            self._calls.append((call, place, part))
            on_gradient(output, partial(self._on_gradient, self._calls, len(self._calls) - 1))

    def _unconnected(self) -> ValueError:
        return ValueError(
            f"RobustFilter's head {self._name!r} does not lead to the loss. {self._remedy}"
        )

    def after_backward(self) -> None:
        self._has_run_backward = True
        if self.form is None and self._parts and not self._has_gradient:
            raise self._unconnected()

    def _on_gradient(
        self, calls: list[tuple[Call, int, Part]], number: int, gradient: Tensor
    ) -> Tensor | None:
        """Inside the backward pass, so that an error comes before the optimizer's step."""
        if not calls:  # the graph has outlived its step
            return None
        call, place, part = calls[number]
        call, self._has_gradient = Call(call.features, call.output, gradient, call.first), True
        new = self._waiting.pop(place, None) is not None
        if self.form is None:
            self._confirm(call, part.targets)
        return self._handle(call, self.as_the_loss_has_it(part), new)

    def as_the_loss_has_it(self, part: Part) -> Part:
        return part._replace(targets=shifted(part.targets)) if self.shift else part

    def _confirm(self, call: Call, given: Tensor) -> None:
        """The targets as they are come first, and then for tokens the next ones."""
        tokens = given.ndim == 2 and not given.is_floating_point()
        for shift, earlier in zip((False, True), self._units, strict=True):
            lined, targets = call.lined_up(shifted(given) if shift else given)
            assert lined.gradient is not None
            earlier.append(units_of(lined.output, targets, lined.gradient))
            units, positions = (
                Units(*map(torch.cat, zip(*earlier, strict=True))),
                lined.output.ndim > 2,
            )
            if len(units.outputs) < LEAST_UNITS:
                return
            if form := confirmed_form(units, self._task, positions):
                self.form, self.shift, self._units = (
                    form.as_text(shift or self.words),
                    shift,
                    ([], []),
                )
                return
            if not (tokens and positions):
                break
        message = (
            f"RobustFilter cannot confirm that the loss pulls the output of {self._name!r} "
            f"towards the batch's targets (task={self._task!r}). {self._remedy}"
        )
        if not self._vouched:
            raise ValueError(message)
        warnings.warn(f"{message}. As you did, it goes on", RobustWarning, stacklevel=1)
        self.form = guess_form(lined.output, targets.float(), self._task)

    def end(self) -> None:
        """A skipped step's rows are observed too, unless only a gradient could pool them."""
        waiting, self._waiting, self._parts = self._waiting, {}, []
        self._calls.clear()
        for call, part in waiting.values():
            if not call.is_pooled(part.targets):
                self._handle(call, self.as_the_loss_has_it(part), True)
