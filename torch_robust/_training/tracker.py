"""``RowTracker``: which rows to train on, epoch by epoch, in any training loop."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.numeric import full_precision
from .._core.shards import LOCAL, Shards, default_shards
from .._input.options import check_choice, check_contamination, check_count
from .._judges.checks.picks import CHECKED
from .._results.state import check_stamp, stamp
from .checked import rows_to_check, suited
from .findings import Rows
from .history import History, upgraded
from .observations import Observations, Seen
from .summaries import TASKS, Form
from .tables import write_csv
from .verdicts import decide, reviewed

_NEW = 0.03  # share of an epoch's rows that were never judged, from which the next is judged
_STEADY = 0.2  # change in the number of suspects, within which they have settled
_RESULTS = ("scores", "weights", "outliers")


def is_power_of(base: int, number: int) -> bool:
    return base ** round(math.log(number, base)) == number


def check_settings(mode: str, scoring: str, contamination: Any, warmup: Any, task: str) -> None:
    check_choice("mode", mode, ("filter", "reweight"))
    check_choice("scoring", scoring, ("both", "loss", "spectral"))
    check_choice("task", task, TASKS)
    check_contamination(contamination)
    if warmup != "auto":
        check_count("warmup", warmup)


class RowTracker:
    """Keeps a running score for every row of a dataset, and the weight that the row deserves.

    Call :meth:`observe` on each batch, multiply each row's loss by the weight that it returns, and
    call :meth:`update` after each epoch. Keep observing rows of weight 0, so that they can return.
    Nothing is dropped without evidence of corruption.

    Args:
        num_rows: the size of the dataset.
        mode: ``"filter"`` gives weights of 0 or 1, and ``"reweight"`` also values between.
        scoring: ``"both"`` judges by the head's inputs and the running predictions, and ``"loss"``
            by the predictions alone. ``"spectral"`` drops as many rows as ``"both"`` would, but
            picks them by a filter on the head's gradients.
        contamination: ``"auto"``, or an upper bound on the share of rows to drop.
        warmup: the epochs before any row is dropped; ``"auto"`` waits only for the evidence.
        task: ``"classification"``, ``"regression"``, or ``"auto"`` to tell by the targets.
        epochs: how long training will be, if known. If nothing has been found by then, the last
            epoch is judged too.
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
        >>> weights = tracker.observe(torch.arange(100), 2 * x, y)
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
        self._epochs = None if epochs is None else check_count("epochs", epochs)
        self.scores = torch.zeros(num_rows, dtype=torch.float32, device="cpu")
        self.weights, self.outliers = torch.ones_like(self.scores), self.scores > 0
        self._history, self._observed = History.blank(num_rows), Observations(num_rows, task)
        self.epoch, self._corrupt, self._behind = 0, False, False
        self._suspects: list[int] = []
        self._answers: Tensor | None = None

    @property
    def wants_features(self) -> bool:
        """Whether this epoch's update judges the rows by their features.

        It does at epochs 1, 2, 4, 8 and so on, for values at 1, 4, 16, and after an epoch with many
        rows that were never judged. With ``scoring="spectral"`` every update does.
        """
        epoch = self.epoch + 1
        due = is_power_of(4 if self.task == "regression" else 2, epoch) or self._behind
        due |= epoch == self._epochs and not self._corrupt
        return self.scoring == "spectral" or (self.scoring == "both" and due)

    @property
    def _is_blind(self) -> bool:
        """Whether rows are judged without features, which costs so little that every epoch is."""
        form = self._observed.form
        return self.scoring == "loss" or bool(
            form and (form.judge == "agreement" or form.positions)
        )

    def observe(
        self, indices: Any, outputs: Tensor, targets: Tensor, features: Tensor | None = None
    ) -> Tensor:
        """Record a batch. A row that comes twice in an epoch counts once.

        Args:
            indices: ``(m,)`` dataset indices.
            outputs: ``(m, k)`` or ``(m,)`` of the head: logits, or predicted values. A head that
                is applied at each position gives ``(m, ..., k)``.
            targets: class labels, without the last dimension; or class probabilities, tags or
                values, shaped like the outputs. -100 is no label.
            features: ``(m, d)``, the head's input. Needed unless ``scoring="loss"``.

        Returns:
            The batch's ``(m,)`` weights, on the outputs' device.
        """
        if features is None and self.scoring != "loss":
            raise ValueError(
                f"scoring={self.scoring!r} needs features, the head's input; pass them, or use "
                "scoring='loss'"
            )
        indices = torch.as_tensor(indices, device="cpu").long().flatten().clone()
        if bool(((indices < 0) | (indices >= self.num_rows)).any()):
            raise ValueError(f"indices must be dataset positions, from 0 to {self.num_rows - 1}")
        self._record(indices, outputs, targets, features)
        return self.weights[indices].to(outputs.device)

    def _record(
        self, indices: Tensor, outputs: Tensor, targets: Tensor, features: Tensor | None
    ) -> None:
        self._observed.add(indices, outputs, targets, features if self.wants_features else None)

    def update(self) -> None:
        """End the epoch: fold in what was observed, and renew the weights. Without new
        observations it does nothing. Under DDP, every rank must call it."""
        self._judge(epochs=1)

    @property
    def _shards(self) -> Shards:
        return default_shards() if self._sync else LOCAL

    def _judge(self, epochs: int) -> None:
        """Judge what was observed in so many ``epochs``: 1, or 0 for a pass ahead of training."""
        if (seen := self._observed.collect(self._shards)) is not None:
            with torch.no_grad(), full_precision(seen.running.device):
                self._update(seen, epochs)

    def _update(self, seen: Seen, epochs: int) -> None:
        form, device = self._observed.form, seen.running.device
        assert form is not None
        answers = None if self._answers is None else self._answers.to(device)
        history = self._history.to(device).remembering(seen, form, self.epoch + 1)
        # The rows that the first epoch missed, or that a later one brought, may be more next time.
        new = seen.usable & ~history.judged if self.epoch else ~seen.usable
        judged = self._is_blind or self.wants_features
        if judged:
            # A row that was not seen has no features, and keeps its score.
            present = history.seen > 0 if seen.features is None else seen.usable
            rows = Rows(
                form, history.running, history.targets, seen.features, present.float(), answers
            )
            settled = self._corrupt and self._has_settled()
            spectral = self.scoring == "spectral"
            search = is_power_of(4, self.epoch + 1) or self.epoch + 1 == self._epochs or spectral
            history, self._corrupt = reviewed(
                history, rows, settled, spectral, search if epochs else None
            )
        marks = torch.stack([history.evidence > 0, new, seen.usable])
        suspects, fresh, usable = marks.sum(1).tolist()
        if judged:
            self._suspects = [*self._suspects[-1:], suspects]
        self.epoch += epochs
        self.task = "regression" if form.targets == "values" else "classification"
        self._behind = fresh > _NEW * usable
        dropping = self._has_settled() and self.epoch >= (self._warmup or 0)
        soft = self.mode == "reweight" and self._corrupt
        results = decide(history, form, self._bound if dropping else 0, soft, answers)
        self.scores, self.weights, self.outliers = (result.cpu() for result in results)
        self._history = history.to("cpu")

    def _has_settled(self) -> bool:
        """Early predictions alone mistake the hard rows for noise, so their count has to settle."""
        form = self._observed.form
        if self.scoring != "loss" or self._warmup is not None or not form or form.judge != "labels":
            return True
        counts = self._suspects
        steady = len(counts) == 2 and max(counts) - min(counts) < _STEADY * min(counts)
        return steady or bool(self.outliers.any())

    def _grow(self, count: int) -> None:
        """Add rows at the end, between epochs."""
        self.num_rows = self._observed.num_rows = self.num_rows + count
        self._history = self._history.grown(count)
        for name, value in zip(_RESULTS, (0, 1, False), strict=True):
            setattr(self, name, pad(getattr(self, name), (0, count), value=value))
        if self._answers is not None:
            self._answers = pad(self._answers, (0, 0, 0, count), value=torch.nan)

    def _adopt(self, form: Form, answers: Tensor | None) -> bool:
        """Take a run's ``form`` and checked targets, and say whether those are new."""
        self._observed.form, old = form, self._answers
        self._answers = answers = None if answers is None else suited(answers, form)
        new = answers is not None and not (
            old is not None and old.nan_to_num(-0.5).equal(answers.nan_to_num(-0.5))
        )
        self._behind |= new
        return new

    def _true_targets(self, rows: Tensor) -> Tensor | None:
        """``(m, c)`` targets to train ``rows`` on, with NaN where those are the given ones."""
        if self._answers is None:
            return None
        guess, answers = self._history.guess[rows, None].float(), self._answers[rows]
        inferred = guess.masked_fill(~self.outliers[rows, None] | (guess < 0), torch.nan)
        return torch.where(answers.isnan(), inferred, answers)

    @property
    def _checked(self) -> Tensor:
        return self.outliers & False if self._answers is None else ~self._answers[:, 0].isnan()

    def _to_check(self, among: Tensor, count: int) -> Tensor:
        """Of the rows that are marked in ``among``."""
        usable = among & (self._history.seen > 0)
        if self._observed.form is None or not bool(usable.any()):
            raise RuntimeError("no row has been judged yet; train for an epoch first")
        status = usable.long().masked_fill(self._checked, CHECKED)
        return rows_to_check(self._history, self._observed.form, status, count)

    @property
    def _labels(self) -> Tensor:
        """Each row's class, or -1 if it has no single one or has not been judged."""
        history = self._history
        if history.targets.shape[1] == 0:
            return history.guess
        unknown = (history.guess < 0) | (history.seen == 0)
        return history.targets[:, 0].long().masked_fill(unknown, -1)

    def _columns(self) -> dict[str, Tensor]:
        columns = {
            "index": torch.arange(self.num_rows, device="cpu"),
            "score": self.scores,
            "weight": self.weights,
            "outlier": self.outliers.long(),
        }
        if bool(((labels := self._labels) >= 0).any()):
            columns["label"] = labels
            columns["suggested_label"] = self._history.guess.masked_fill(labels < 0, -1)
        return columns

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write every row's index, score, weight and flag, most suspect first.

        With one label a row, the given label and the judges' guess follow.
        """
        write_csv(path, self._columns())

    def state_dict(self) -> dict[str, Any]:
        """The state as of the last update, as tensors and plain values."""
        tensors = vars(self._history) | {name: getattr(self, name) for name in _RESULTS}
        form = self._observed.form
        plain = {
            "epoch": self.epoch, "task": self.task, "form": form and tuple(form),
            "corrupt": self._corrupt, "behind": self._behind, "suspects": [*self._suspects],
            "answers": self._answers,
        }  # fmt: skip
        return stamp("RowTracker") | {name: v.clone() for name, v in tensors.items()} | plain

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        state = check_stamp(state, "RowTracker")
        if len(state["scores"]) != self.num_rows:
            raise ValueError(
                f"the saved state has {len(state['scores'])} rows, but the dataset has "
                f"{self.num_rows}; resume on the same dataset, or start a new tracker"
            )
        state = state if state["version"] >= 3 else upgraded(state)
        # All is read before any is written, so that an incomplete state changes nothing.
        history, results = History.from_state(state), [state[key].cpu().clone() for key in _RESULTS]
        form = state["form"] and Form(*state["form"])
        plain = [state[key] for key in ("epoch", "task", "corrupt", "behind")]
        self._suspects, self._history = [*state["suspects"]], history
        self.scores, self.weights, self.outliers = results
        self.epoch, self.task, self._corrupt, self._behind = plain
        self._answers = None if state.get("answers") is None else state["answers"].cpu()
        self._observed = Observations(self.num_rows, self._observed.task, form)
