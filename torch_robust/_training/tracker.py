"""``RowTracker``: which rows to train on, epoch by epoch, in any training loop."""

from __future__ import annotations

import csv
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._core.numeric import full_precision
from .._core.shards import default_shards
from .._input.options import check_choice, check_contamination, check_count
from .._judges import network
from .._judges.labels.noise import class_minimum
from .._results.state import check_stamp, stamp
from .observations import TASKS, Observations, Seen

_MOMENTUM = {"classification": 0.9, "regression": 0.3}
_LONGEST_WARMUP = 10
_CERTAIN = 20.0  # the score of poison
_ROW_STATE = (
    "scores",
    "weights",
    "outliers",
    "_poison",
    "_known",
    "_broken",
    "_running",
    "_targets",
)
_OTHER_STATE = ("epoch", "task", "_started", "_suspects")


def check_settings(mode: str, scoring: str, contamination: Any, warmup: Any, task: str) -> None:
    check_choice("mode", mode, ("filter", "reweight"))
    check_choice("scoring", scoring, ("both", "loss", "spectral"))
    check_choice("task", task, TASKS)
    check_contamination(contamination)
    if warmup != "auto":
        check_count("warmup", warmup)


class RowTracker:
    """Keeps a running score for every row of a dataset, and the weight that the row deserves.

    Call :meth:`observe` on each batch and :meth:`update` after each epoch, and multiply each
    row's loss by ``weights[index]``. Keep observing rows of weight 0, so that they can return.

    Args:
        num_rows: the size of the dataset.
        mode: ``"filter"`` gives weights of 0 or 1, and ``"reweight"`` also values between.
        scoring: ``"loss"`` trims by running loss, ``"spectral"`` by the head's features and
            gradients, and ``"both"`` joins the running loss with the search of the features.
        contamination: ``"auto"``, or an upper bound on the share of rows to drop.
        warmup: the epochs before any row is dropped; ``"auto"`` waits, for up to 10, until the
            suspects stop changing or start to be memorised.
        task: ``"classification"``, ``"regression"``, or ``"auto"`` to tell by the targets.
        epochs: how long training will be, if known. An automatic warm-up then takes at most a
            quarter of it.
        sync: whether the ranks of a running ``torch.distributed`` job pool what they observe.

    Attributes:
        scores: ``(num_rows,)``, higher is more suspect, and rows above 0 are flagged.
        weights: ``(num_rows,)``.
        outliers: ``(num_rows,)`` bool. All three are on the CPU, where samplers need them.
        epoch: how many updates there have been.

    Example:
        >>> x = torch.linspace(-1, 1, 100)[:, None]
        >>> y = 2 * x + 0.1 * torch.sin(50 * x)
        >>> y[7] = 50.0
        >>> tracker = RowTracker(100, scoring="loss", warmup=1)
        >>> tracker.observe(torch.arange(100), 2 * x, y)
        >>> tracker.update()
        >>> tracker.outliers.nonzero()[:, 0]
        tensor([7])
    """

    def __init__(
        self,
        num_rows: int,
        *,
        mode: str = "filter",
        scoring: str = "both",
        contamination: float | str = "auto",
        warmup: int | str = "auto",
        task: str = "auto",
        epochs: int | None = None,
        sync: bool = True,
    ) -> None:
        check_settings(mode, scoring, contamination, warmup, task)
        self.num_rows = check_count("num_rows", num_rows)
        self.mode, self.scoring, self.task, self._sync = mode, scoring, task, sync
        self._bound = check_contamination(contamination)
        self._warmup = None if isinstance(warmup, str) else warmup
        self.scores = torch.zeros(num_rows, dtype=torch.float32, device="cpu")
        self.weights = torch.ones_like(self.scores)
        self.outliers, self._poison, self._known, self._broken = (self.scores > 0 for _ in range(4))
        self._running, self._targets = self.scores[:, None][:, :0], self.scores[:, None][:, :0]
        self._suspects: list[int] = []
        self.epoch, self._started = 0, False
        self._longest_warmup = (
            _LONGEST_WARMUP
            if epochs is None
            else min(_LONGEST_WARMUP, max(check_count("epochs", epochs) // 4, 1))
        )
        self._observed = Observations(num_rows)

    @property
    def wants_features(self) -> bool:
        """Whether this epoch's update searches the features: at epochs 1, 3, 9, 27 and so on.

        With ``scoring="spectral"`` every update does.
        """
        due = 3**20 % (self.epoch + 1) == 0
        return self.scoring == "spectral" or (self.scoring == "both" and due)

    def observe(
        self, indices: Any, outputs: Tensor, targets: Tensor, features: Tensor | None = None
    ) -> None:
        """Record a batch. A row that comes twice in an epoch counts once.

        Args:
            indices: ``(m,)`` dataset indices.
            outputs: ``(m, k)`` or ``(m,)`` of the head: logits, or predicted values.
            targets: ``(m,)`` class labels, or values shaped like the outputs.
            features: ``(m, d)``, the head's input. Needed unless ``scoring="loss"``.
        """
        if features is None and self.scoring != "loss":
            raise ValueError(
                f"scoring={self.scoring!r} needs features, the head's input; pass them, or use "
                "scoring='loss'"
            )
        self._observed.add(indices, outputs, targets, features if self.wants_features else None)

    def update(self) -> None:
        """End the epoch: fold in what was observed, and renew the weights. Without new
        observations it does nothing. Under DDP, every rank must call it."""
        seen = self._observed.collect(default_shards() if self._sync else None, self.task)
        if seen is None:
            return
        with torch.no_grad(), full_precision(seen.values.device):
            self.task = seen.task
            self._remember(seen)
            self.epoch += 1
            self._judge(seen)

    def _remember(self, seen: Seen) -> None:
        values, present = seen.values.cpu(), seen.usable.cpu()
        if self._running.shape[1] == 0:
            self._running, self._targets = torch.zeros_like(values), seen.targets.cpu()
        momentum = min(_MOMENTUM[self.task], self.epoch / (self.epoch + 2))
        blended = torch.lerp(values, self._running, momentum * self._known[:, None].float())
        self._running = torch.where(present[:, None], blended, self._running)
        self._targets = torch.where(present[:, None], seen.targets.cpu(), self._targets)
        self._known = (self._known | present) & ~seen.broken.cpu()
        self._broken = (self._broken | seen.broken.cpu()) & ~present

    def _end_warmup(self, suspects: int, systematic: bool) -> None:
        """Early epochs misjudge hard rows, and late ones have memorised the wrong labels.

        So the warm-up ends when the suspects stop changing, or start to vanish. Systematic noise
        is learned like a signal from the start, so waiting gains nothing there.
        """
        history = self._suspects = [*self._suspects[-_LONGEST_WARMUP:], suspects]
        if self._warmup is not None:
            self._started |= self.epoch >= self._warmup
        elif self.task == "regression" or self.epoch >= self._longest_warmup:
            self._started = True
        elif self.epoch >= 3:
            steady = max(history[-3:]) - min(history[-3:]) <= 0.003 * suspects
            self._started |= steady or systematic or suspects < 0.93 * max(history[2:])

    def _judge(self, seen: Seen) -> None:
        device = seen.values.device
        running, known = self._running.to(device), self._known.to(device).float()
        targets, classes = self._targets.to(device), None
        if self.task == "classification":
            targets, classes = targets[:, 0].long(), running.shape[1]
            verdict = network.judge_labels(running, targets, known)
        else:
            verdict = network.judge_residuals(running, known)
        suspect = (verdict.scores > 0) & (known > 0)
        self._end_warmup(int(suspect.sum()), verdict.systematic)
        poison = self._poison.to(device)
        if seen.features is not None:
            sound = (seen.usable & ~poison & ~(suspect & (verdict.scores > 2))).float()
            poison = poison | (
                network.find_poison(seen.features, targets, sound, classes) & seen.usable
            )
            if self.scoring == "spectral":
                share, usable = float(suspect.sum() / known.sum().clamp_min(1)), seen.usable.float()
                verdict = network.judge_gradients(seen.features, seen.slopes(), usable, share)
        self._poison = poison.cpu()
        self._publish(verdict, poison, known, None if classes is None else targets)

    def _publish(
        self, verdict: network.Verdict, poison: Tensor, known: Tensor, labels: Tensor | None
    ) -> None:
        scores = verdict.scores.masked_fill(poison, _CERTAIN).maximum(verdict.scores) * known
        # Poison is learned quickly, so only a warm-up of a given length holds it back.
        flagged = (scores > 0) & ((poison & (self._warmup is None)) | self._started)
        if self._bound is not None:
            flagged &= ~network.within_quota(scores, known, self._bound)
        if labels is not None:
            flagged &= ~class_minimum(
                scores[None], labels[None], known[None], self._running.shape[1]
            )[0]
        weights = (~flagged).float()
        if self.mode == "reweight" and self._started and self._bound != 0:
            weights = torch.where(scores < 0, verdict.weights, weights)
        self.scores = scores.cpu().masked_fill(self._broken, torch.inf)
        self.outliers, self.weights = flagged.cpu() | self._broken, weights.cpu() * ~self._broken

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write every row's index, score, weight and flag, most suspect first.

        For classification, the given label and the network's running guess follow.
        """
        columns = {
            "index": torch.arange(self.num_rows, device="cpu"),
            "score": self.scores,
            "weight": self.weights,
            "outlier": self.outliers.long(),
        }
        if self.task == "classification" and self.epoch:
            columns["label"] = self._targets[:, 0].long().masked_fill(~self._known, -1)
            columns["suggested_label"] = self._running.argmax(-1).masked_fill(~self._known, -1)
        order = self.scores.argsort(descending=True, stable=True)
        draft = Path(f"{os.fspath(path)}.part")
        try:
            with draft.open("w", newline="") as file:
                writer = csv.writer(file)
                writer.writerow(columns)
                writer.writerows(zip(*(v[order].tolist() for v in columns.values()), strict=True))
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def state_dict(self) -> dict[str, Any]:
        """The state as of the last update, as tensors and plain values."""
        values = {name.lstrip("_"): getattr(self, name) for name in (*_ROW_STATE, *_OTHER_STATE)}
        return stamp("RowTracker") | {
            name: value.clone() if isinstance(value, Tensor) else value
            for name, value in values.items()
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        check_stamp(state, "RowTracker")
        if len(state["scores"]) != self.num_rows:
            raise ValueError(
                f"the saved state has {len(state['scores'])} rows, but the dataset has "
                f"{self.num_rows}; resume on the same dataset, or start a new tracker"
            )
        values = {name: state[name.lstrip("_")] for name in (*_ROW_STATE, *_OTHER_STATE)}
        for name, value in values.items():
            setattr(self, name, value.cpu().clone() if isinstance(value, Tensor) else value)
        self._observed = Observations(self.num_rows)
