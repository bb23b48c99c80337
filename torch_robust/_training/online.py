"""Which rows of a stream to drop, within the step in which each is first seen.

A window of rows goes before the tracker's judges, each time that the rows so far have doubled. What
they find in it says how many of the largest losses to drop from the batches that follow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .._core.numeric import positive
from .._core.select import quantile
from .._judges.network.sample import narrowed, ranks_within, sample_size
from .._judges.network.text import against_trend
from .findings import Rows, judge
from .summaries import Form, Summary, labels_in, summarize

_FIRST_WINDOW, _LONGEST_WAIT = 256, 2**18  # rows
_RECENT, _RECENT_PER_CLASS = 1024, 16  # rows among which a loss is ranked
_TYPICAL = 32  # least rows that give the typical size of a gradient
_FEW = 0.02  # corrupt share, under which dropping by the losses would hit mostly clean rows
_ENORMOUS = 100.0  # times the typical gradient, from which even a few wild values go
_APART = 1.5  # times the sound rows' gradients, or no one size would part the wild from them
_MOST_OF_CLASS = 0.9


@dataclass
class Evidence:
    """What was found, and the rows on their way to the judges.

    Attributes:
        seen: rows so far.
        due: the count at which the window is next judged.
        window: blocks of summaries, features and sizes of the loss.
        recent: the latest rows' classes and sizes.
        level: each class's corrupt share, or for values the size beyond which a row is wild.
        share: the highest share of wrong labels in any window.
        most: the largest share of a class that may be dropped.
    """

    seen: int = 0
    due: int = _FIRST_WINDOW
    window: list[list[Tensor]] = field(default_factory=list)
    recent: Tensor | None = None
    level: Tensor | None = None
    share: float = 0.0
    most: float = _MOST_OF_CLASS

    def keep(
        self, form: Form, features: Tensor, outputs: Tensor, targets: Tensor, used: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Whether to keep each of a batch's finite rows, and the size of its loss.

        For values, ``outputs - targets`` may be any multiple of the residuals. Only the ``used``
        rows count as evidence.
        """
        if form.targets == "values":
            outputs, targets = outputs * 0, self._in_typical_sizes(outputs - targets)
            groups, sizes = None, torch.linalg.vector_norm(targets, dim=1)
        else:
            groups, sizes = _groups_and_losses(form, outputs, targets)
        summary = partial(summarize, form, outputs, targets)
        return self._keep(form, summary, narrowed(features), used, groups, sizes), sizes

    def keep_summarised(self, form: Form, summary: Summary) -> tuple[Tensor, Tensor]:
        """The same for rows of many positions."""
        running, targets, labelled, finite = summary
        if form.targets == "values":
            return self.keep(Form("values", 1, False), running[:, :0], running, targets, labelled)
        sizes = running[:, 0] if form.judge == "text" else -running[:, 0]
        return self._keep(
            form, lambda: summary, running[:, :0], finite, (~labelled).long(), sizes
        ), sizes

    def _keep(
        self,
        form: Form,
        summary: Callable[[], Summary],
        features: Tensor,
        used: Tensor,
        groups: Tensor | None,
        sizes: Tensor,
    ) -> Tensor:
        self.seen += len(sizes)
        if self.seen > self.due - sample_size(form.classes if form.judge == "labels" else 0):
            running, labels, usable, _ = summary()
            parts = [
                running,
                labels * (form.judge in ("labels", "values")),
                features,
                usable & used,
                sizes,
            ]
            self.window.append([part.clone() for part in parts])
        if self.seen >= self.due:
            blocks = ([part.to(sizes.device) for part in block] for block in self.window)
            self._judge(form, *map(torch.cat, zip(*blocks, strict=True)))
            self.window, self.due = [], self.seen + min(self.seen, _LONGEST_WAIT)
        if self.level is None:
            return torch.ones_like(sizes, dtype=torch.bool)
        level = self.level = self.level.to(sizes)
        if groups is None:
            return sizes < level
        length = max(_RECENT, _RECENT_PER_CLASS * len(level))
        everyone, losses = self._remember(torch.stack([groups.to(sizes), sizes]), length)
        counts = torch.zeros_like(level).index_add_(0, everyone.long(), torch.ones_like(losses))
        ranks = ranks_within(everyone, -losses)[-len(sizes) :]
        return ranks + 0.5 > (level * counts)[groups]

    def _remember(self, columns: Tensor, length: int) -> Tensor:
        """The batch's ``(q, n)`` columns, after as many earlier ones as make up ``length``."""
        joined = (
            columns if self.recent is None else torch.cat([self.recent.to(columns), columns], 1)
        )
        self.recent = joined[:, -max(length, columns.shape[1]) :]
        return self.recent

    def _in_typical_sizes(self, slopes: Tensor) -> Tensor:
        """Residuals shrink as the network learns, and a gradient scaler changes their units."""
        slopes = slopes * len(slopes)
        sizes = self._remember(slopes.abs().amax(1)[None], _TYPICAL)[0]
        return (slopes / positive(quantile(sizes, sizes.sign(), 0.5))).clamp_(-1e9, 1e9)

    def _judge(self, form: Form, *window: Tensor) -> None:
        running, targets, features, usable, sizes = window
        running = against_trend(running, usable) if form.judge == "text" else running
        rows = Rows(
            form, running, targets, features if features.shape[1] else None, usable.to(sizes)
        )
        finding = judge(rows, presumed=self.level is not None and form.targets != "values")
        flagged = rows.weights * (finding.scores > 0)
        if finding.poison is not None:  # a loss does not show it
            flagged *= ~finding.poison
        if form.targets == "values":
            self.level = None
            wild = quantile(sizes, flagged, 0.1)
            sound = quantile(sizes, rows.weights - flagged, 0.99)
            many = (flagged.sum() > _FEW * usable.sum()) & (wild > _APART * sound)
            if bool(many | (flagged.any() & (wild > _ENORMOUS))):
                self.level = (wild * sound).sqrt()
        elif finding.corrupt:
            chances = finding.scores.sigmoid() * rows.weights if form.judge == "labels" else flagged
            self.level = self._class_shares(rows, chances)

    def _class_shares(self, rows: Rows, chances: Tensor) -> Tensor | None:
        """A network hides more of the noise with each pass, so the highest share so far stands."""
        last = rows.form.classes if rows.form.judge == "labels" else 1
        wrong, total = (
            chances.new_zeros(last + 1).index_add_(0, rows.labels, w)
            for w in (chances, rows.weights)
        )
        count = max(float(total.sum()), 1)
        share, error = float(wrong.sum()) / count, 0.5 / count**0.5
        if self.level is None and share - 2 * error < _FEW:
            return None
        self.share = max(self.share, share - error)
        missed = max(self.share - share, 0) / max(1 - share, 1e-6)
        level = (wrong + missed * (total - wrong)) / total.clamp_min(1)
        return level.clamp_max_(self.most)

    def state(self) -> dict[str, Any]:
        return vars(self) | {"window": [[*block] for block in self.window]}


def _groups_and_losses(form: Form, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Rows are ranked within their class. Those without a label are the last group."""
    labels, given = labels_in(form, targets)
    if form.targets == "classes":
        losses = -outputs.log_softmax(1).gather(1, labels)[:, 0]
    else:
        losses = F.softplus(outputs * (1 - 2 * labels)).sum(1)
    if form.judge == "labels":
        return labels[:, 0].masked_fill(~given[:, 0], form.classes), losses
    return (~given[:, 0]).long(), losses
