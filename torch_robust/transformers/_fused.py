"""Language models whose loss multiplies by the head's weight, so that the head never runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._core.numeric import full_precision
from .._input.text import UNLABELLED
from .._training.hooks import WeakHook
from .._training.run import Run
from .._training.step import Part
from .._training.summaries import Form, of_tokens
from .._training.tokens import Tokens


def _logits_of(model: Any, states: Tensor) -> Callable[[slice], Tensor]:
    """With the scale and the soft cap that the model's configuration gives."""
    head, config = model.get_output_embeddings(), model.config.get_text_config()
    whole = (
        None if p is None else getattr(p, "full_tensor", p.detach)()
        for p in (head.weight, head.bias)
    )
    weight, bias = whole
    scale = (getattr(config, "logit_scale", None) or 1) / (
        getattr(config, "logits_scaling", None) or 1
    )
    cap = getattr(config, "final_logit_softcapping", None)

    def logits(some: slice) -> Tensor:
        values = F.linear(states[some].to(weight), weight, bias)  # type: ignore[arg-type]
        values = values if scale == 1 else values * scale
        return values if cap is None else cap * torch.tanh(values / cap)

    return logits


class Fused:
    """Scores the labelled positions from the backbone's output, and masks the dropped rows' labels.

    The loss reads the labels only after the backbone has run, so a private copy of them can still
    be changed then.
    """

    def __init__(self, model: Any, run: Run) -> None:
        self._model = model.get_base_model() if hasattr(model, "get_base_model") else model
        self._run = run
        self._step: tuple[Part, Tensor] | None = None
        self.hook = WeakHook(self, self._model.base_model)

    def begin(self, part: Part, arguments: dict[str, Any]) -> None:
        """``arguments`` are those of the model's call, and get the copy."""
        name = "labels" if arguments.get("shift_labels") is None else "shift_labels"
        watcher, k = self._run.watcher, len(self._model.get_output_embeddings().weight)
        watcher.form, watcher.shift = watcher.form or Form("text", k, True), name == "labels"
        arguments[name] = arguments[name].clone()
        self._step = part, arguments[name]

    def on_forward(self, module: nn.Module, features: Any, output: Any) -> None:
        if self._step is None:
            return
        (part, copy), self._step, states = self._step, None, output[0].detach()
        labels = self._run.watcher.as_the_loss_has_it(part).targets.to(states.device)
        lines = torch.arange(len(labels), device=labels.device)[:, None].expand_as(labels)
        owners, rows = part.documents or (lines, len(labels))
        places = (labels != UNLABELLED).nonzero().unbind(1)
        if not len(places[0]):
            return
        with torch.no_grad(), full_precision(states.device):
            form, logits = self._run.form(), _logits_of(self._model, states[places])
            assert form is not None
            tokens = Tokens(
                logits, form.outputs, labels[places], places[0] >= 0, owners[places], rows
            )
            weights = self._run.weights_of(part, of_tokens(form, tokens))
        if weights is not None:
            copy.masked_fill_(weights.to(copy.device)[owners] == 0, UNLABELLED)
