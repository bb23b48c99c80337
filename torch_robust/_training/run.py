"""The core of both callbacks: from each call of the head to the gradient that its rows deserve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._core.numeric import full_precision, positive
from .._core.select import quantile
from .._input.options import check_contamination
from .batches import find_module, last_linear, predicts_words
from .calls import Call
from .online import Evidence
from .step import Part, Watcher
from .stream import Passed
from .summaries import Form, Summary, labels_in, summarize
from .tracker import RowTracker

SHORT = 1.5  # epochs, up to which a run would gain nothing from a verdict at an epoch's end


def _residuals(form: Form, outputs: Tensor, targets: Tensor) -> Tensor:
    """The gradient of the usual loss of ``(m, k)`` outputs, up to a factor."""
    if form.targets == "values":
        return outputs - targets
    if form.targets == "tags":
        return outputs.sigmoid() - targets.clamp_min(0)
    if targets.shape[1] == 1:
        targets = F.one_hot(labels_in(form, targets)[0][:, 0], form.outputs)
    return outputs.softmax(1) - targets


def _retargeted(form: Form, call: Call, targets: Tensor, true: Tensor) -> Tensor:
    """The ``(m, k)`` gradient, with the usual loss's under the ``true`` targets where there are
    any. Its factor is the median over the batch of the given gradient's."""
    assert call.gradient is not None
    outputs, gradient = call.output.float(), call.gradient.float()
    ratios = gradient.abs().sum(1) / positive(_residuals(form, outputs, targets).abs().sum(1))
    factor = quantile(ratios.nan_to_num(0, torch.inf), (ratios > 0).float(), 0.5)
    mended = factor * _residuals(form, outputs, true.nan_to_num(0))
    return torch.where(true[:, :1].isnan(), gradient, mended)


class Run:
    """One training run. An adapter gives it each step's rows by key, and says when an epoch ends.

    Attributes:
        tracker: of the rows by their keys, or for a stream the record of those that have passed.
        online: judges rows within their step, where no earlier verdict can serve.
        acted: whether any row has lost weight, or been given another target.
        features: may give the latest call's rows other features than the head's input.
    """

    def __init__(
        self, model: nn.Module, head: str | None, remedy: str, settings: dict[str, Any]
    ) -> None:
        name, task = head or last_linear(model), settings["task"]
        self.head, vouched = find_module(model, name), bool(head) and task != "auto"
        self.watcher = Watcher(name, self.head, task, vouched, self._handle, remedy)
        self.watcher.words = predicts_words(model, self.head)
        self.tracker: RowTracker | Passed = Passed()
        self.answers: Tensor | None = None
        self.online: Evidence | None = None
        self.features: Callable[[], Tensor | None] = lambda: None
        self.acted = self._adopted = self._has_new_answers = False
        self._settings = settings

    @property
    def may_act_at_once(self) -> bool:
        return self._settings["warmup"] == "auto" and self._settings["contamination"] != 0

    def judge_online(self, state: dict[str, Any] | None = None) -> None:
        bound = check_contamination(self._settings["contamination"])
        self.online = Evidence(**(state or {}))
        self.online.most = self.online.most if bound is None else bound

    def form(self) -> Form | None:
        """The confirmed form. A tracker that was loaded keeps its own judge for the same head."""
        form, tracker = self.watcher.form, self.tracker
        if form is not None and isinstance(tracker, RowTracker) and not self._adopted:
            old = tracker._observed.form
            if old and (old.outputs, old.positions) == (form.outputs, form.positions):
                form = self.watcher.form = old
            self._has_new_answers, self._adopted = tracker._adopt(form, self.answers), True
        return form

    def look_ahead(self, epochs: float, score: Callable[[], None]) -> bool:
        """Judge the rows before they are trained on, if the run is short or has new checks.

        ``score`` observes them all. It returns whether that is settled, which needs the form.
        """
        tracker = self.tracker
        assert isinstance(tracker, RowTracker)
        if not all(tracker._shards.share(self.form() is not None)):
            return False
        unjudged = not bool(tracker._history.judged.any())
        if self.may_act_at_once and (self._has_new_answers or (epochs <= SHORT and unjudged)):
            score()
            tracker._judge(epochs=0)
            self.online = None if tracker._corrupt else self.online
        return True

    def observe(self, call: Call | None, part: Part) -> None:
        """Record a call from outside of training."""
        if call is not None and (call.gradient is not None or not self.watcher.pooled):
            with torch.no_grad(), full_precision(call.output.device):
                self._observe(call, self.watcher.as_the_loss_has_it(part), training=False)

    def has_changed(self, part: Part) -> bool:
        """Whether any of the rows has another class or value than when it was last observed."""
        form, targets = self.form(), part.targets.reshape(len(part.targets), -1).float().cpu()
        assert isinstance(self.tracker, RowTracker) and part.rows is not None
        if form is None or not form.has_targets:
            return False
        targets = labels_in(form, targets)[0].float() if form.judge == "labels" else targets
        return bool(self.tracker._history.has_changed(form, part.rows, targets).any())

    def weights_of(self, part: Part, summary: Summary) -> Tensor | None:
        """Record rows that are summarised already, and give their weights unless all are 1."""
        form = self.form()
        assert form is not None
        if isinstance(self.tracker, RowTracker) and part.rows is not None:
            self.tracker._observed.put(part.rows, summary)
        verdict = None if self.online is None else self.online.keep_summarised(form, summary)
        return self._weights(part, self._kept(verdict))

    def _kept(self, verdict: tuple[Tensor, Tensor] | None, *classes: Tensor) -> Tensor | None:
        """An online verdict, once it is recorded. ``classes`` are the labels and the guesses."""
        if verdict is None:
            return None
        kept, sizes = verdict
        warmup, bound = self._settings["warmup"], self._settings["contamination"]
        kept = kept | (bound == 0 or (warmup != "auto" and self.tracker.epoch < warmup))
        self.acted |= self.online is not None and self.online.level is not None
        if isinstance(self.tracker, Passed):
            sizes = positive(F.softplus(sizes))
            labels, guesses = classes or (torch.full_like(sizes, -1),) * 2
            self.tracker.add(
                torch.where(kept, -1 / sizes, sizes), labels, labels.where(kept, guesses)
            )
        return kept

    def _weights(self, part: Part, kept: Tensor | None) -> Tensor | None:
        if isinstance(self.tracker, Passed) or part.rows is None:
            return kept
        weights = self.tracker.weights[part.rows]
        if bool((weights == 1).all()):
            return kept
        self.acted = True
        return weights if kept is None else weights.to(kept.device) * kept

    def _observe(self, call: Call, part: Part, training: bool) -> Tensor | None:
        """Record the rows, and give their weights unless all are 1."""
        form, pooled = self.form(), call.is_pooled(part.targets)
        call, targets = call.lined_up(part.targets)
        assert form is not None
        unexpected = form.targets == "values" and not form.masked  # the first rows lacked no value
        if unexpected and call.gradient is not None and targets.shape == call.output.shape:
            targets = torch.where(targets.isnan() & (call.gradient == 0), call.output, targets)
        if part.documents is not None and form.judge != "text":
            raise ValueError(
                "RobustFilter can judge packed rows only for a language model; pad them"
            )
        if form.positions:
            summary = summarize(form, call.output, targets, part.documents)
            if training:
                return self.weights_of(part, summary)
            assert isinstance(self.tracker, RowTracker) and part.rows is not None
            self.tracker._observed.put(part.rows, summary)
            return None
        if (features := self.features()) is not None and len(features) == len(targets):
            call.features = features
        if isinstance(self.tracker, RowTracker) and part.rows is not None:
            parts = [part.rows, call.output, targets, call.features]
            if pooled and call.gradient is not None:  # no position stands for a row without one
                counted = (call.gradient.any(1) & call.gradient.isfinite().all(1)).cpu()
                parts = [values[counted.nonzero()[:, 0]] for values in parts]
            self.tracker._record(*parts)
        return self._weights(part, self._online(form, call, targets) if training else None)

    def _online(self, form: Form, call: Call, targets: Tensor) -> Tensor | None:
        if self.online is None:
            return None
        outputs, targets = call.output.float(), targets.float()
        features = call.features.flatten(1).float()
        if form.masked:
            targets = torch.where(targets.isnan(), outputs, targets)
        features = features[:, :0] if self._settings["scoring"] == "loss" else features
        finite = torch.cat([outputs, targets, features], 1).isfinite().all(1)
        features, outputs, targets = (v.nan_to_num(0, 0, 0) for v in (features, outputs, targets))
        kept, sizes = self.online.keep(form, features, outputs, targets, finite)
        verdict = kept & finite, sizes.masked_fill(~finite, torch.inf)
        if form.judge != "labels":
            return self._kept(verdict)
        labels, given = labels_in(form, targets)
        others = F.pad(outputs, (int(form.outputs == 1), 0)).scatter(1, labels, -torch.inf)
        return self._kept(verdict, labels.masked_fill(~given, -1)[:, 0], others.argmax(1))

    def _handle(self, call: Call, part: Part, new: bool) -> Tensor | None:
        with torch.no_grad(), full_precision(call.output.device):
            form, gradient = self.form(), call.gradient
            weights = self._observe(call, part, True) if new and form else self._weights(part, None)
            if new and not form and isinstance(self.tracker, Passed):
                # The rows are not judged, but later ones must keep their places.
                blank = torch.full((len(part.targets),), -1.0, device="cpu")
                self.tracker.add(blank * torch.inf, blank, blank)
            if gradient is None:
                return None
            true = None
            if form and isinstance(self.tracker, RowTracker) and part.rows is not None:
                true = self.tracker._true_targets(part.rows)
            if form and true is not None and not bool(true.isnan().all()):
                mended = _retargeted(form, *call.lined_up(part.targets), true.to(gradient.device))
                gradient, self.acted = call.with_gradient(mended, part.targets).to(gradient), True
            if weights is None:
                return gradient
            weights = weights.to(gradient)
            weights = weights if part.documents is None else weights[part.documents[0]].flatten()
            factors = weights.view(-1, 1)
            scaled = gradient.reshape(len(weights), -1) * factors
            return scaled.masked_fill_(factors == 0, 0).view(gradient.shape)
