"""``RobustFilter``: the row tracker, wired into an unchanged Lightning run."""

from __future__ import annotations

import inspect
import os
import warnings
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._core.shards import default_shards
from .._input.loaders import over_batches
from .._input.options import RobustWarning
from .._results.state import check_stamp, stamp
from .._training.batches import Unpack, find_module, last_linear, unpack_batch
from .._training.confirm import LEAST_UNITS
from .._training.review import write_csv
from .._training.tracker import RowTracker, check_settings
from ._calls import Call
from ._identity import Identity, source_indices
from ._namespaces import Callback
from ._sampler import Batch, Plan, TrackingSampler, check_loader, with_sampler
from ._scoring import Scorer
from ._spawn import CALLBACKS, send_back
from ._step import Watcher

_SCORING_BATCHES = 4  # training batches in one of the scoring pass, which keeps no activations
_OF_A_RUN = ("_scorer", "_watcher", "_loader", "_sampler", "_epoch")


def _check_trainer(trainer: Any, module: Any, callback: Any) -> None:
    strategy = type(trainer.strategy).__name__
    if any(name in strategy for name in ("FSDP", "DeepSpeed", "ModelParallel", "XLA")):
        cause = f"{strategy}, which shards the head; use one device or DDP"
    elif "dataloader_iter" in inspect.signature(module.training_step).parameters:
        cause = "training_step(dataloader_iter), which hides the batches; take a batch"
    elif sum(isinstance(other, type(callback)) for other in trainer.callbacks) > 1:
        cause = "a second RobustFilter, as both would steer one loader; keep one"
    else:
        return
    raise ValueError(f"RobustFilter cannot work with {cause}")


class RobustFilter(Callback):
    """Trains on the rows that look clean, and reports the others by dataset index.

    It judges the rows from the head's input and output, and drops none without evidence of
    corruption. Its guesses at the head, the targets and the task are checked against the loss's
    gradient before the first optimizer step. Epochs keep their length, so validation, checkpoints
    and schedulers run as without it.

    Args:
        head: the name of the module whose output the loss receives, as a rule the last
            ``nn.Linear``. By default that is found, if only one layer can be it.
        mode: ``"filter"`` swaps dropped rows for kept ones in the loader. ``"reweight"`` leaves
            the loader alone and scales each row's gradient at the head.
        scoring: see :class:`torch_robust.RowTracker`.
        contamination: see :class:`torch_robust.RowTracker`.
        warmup: see :class:`torch_robust.RowTracker`.
        task: see :class:`torch_robust.RowTracker`.
        unpack: maps a batch to ``(inputs, targets)``, if it is neither ``(x, y, ...)`` nor a dict
            with the targets under ``y``, ``label(s)`` or ``target(s)``.
    """

    def __init__(
        self,
        head: str | None = None,
        mode: str = "filter",
        *,
        scoring: str = "both",
        contamination: float | str = "auto",
        warmup: int | str = "auto",
        task: str = "auto",
        unpack: Unpack | None = None,
    ) -> None:
        check_settings(mode, scoring, contamination, warmup, task)
        if head is not None and not isinstance(head, str):
            raise TypeError(f"head must be a layer's name, such as 'fc', not {type(head).__name__}")
        self.head, self.mode, self._unpack = head, mode, unpack or unpack_batch
        self._settings: dict[str, Any] = {
            "mode": mode, "scoring": scoring, "contamination": contamination, "warmup": warmup,
            "task": task,
        }  # fmt: skip
        self._tracker: RowTracker | None = None
        self._identity: Identity | None = None
        self._used, self._undo, self._copied_from = False, ExitStack(), 0
        CALLBACKS[id(self)] = self

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the settings and the results, and is attached to no run."""
        state = {name: value for name, value in vars(self).items() if name not in _OF_A_RUN}
        return state | {"_undo": ExitStack(), "_copied_from": id(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        CALLBACKS[id(self)] = self

    @property
    def tracker(self) -> RowTracker:
        """The tracker behind the results."""
        if self._tracker is None:
            raise RuntimeError("RobustFilter has no results yet; call trainer.fit first")
        return self._tracker

    def _by_index(self, values: Tensor) -> Tensor:
        return values if self._identity is None else values[self._identity.rows]

    def _rows(self, indices: Tensor) -> Tensor:
        return indices if self._identity is None else self._identity.rows[indices]

    @property
    def outliers(self) -> Tensor:
        """``(len(dataset),)`` bool: the rows judged corrupt."""
        return self._by_index(self.tracker.outliers)

    @property
    def scores(self) -> Tensor:
        """``(len(dataset),)``: higher is more suspect."""
        return self._by_index(self.tracker.scores)

    @property
    def weights(self) -> Tensor:
        """``(len(dataset),)``: each row's weight in the next epoch."""
        return self._by_index(self.tracker.weights)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the results for review, most suspect row first.

        For a ``Subset``, ``source_index`` is each row's index in the dataset beneath it. Rows of
        earlier draws have an ``index`` of -1.
        """
        sources = {} if self._identity is None else self._identity.columns()
        write_csv(path, self.tracker._columns() | sources)

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage != "fit":
            return
        _check_trainer(trainer, pl_module, self)
        name, task = self.head or last_linear(pl_module), self._settings["task"]
        head = find_module(pl_module, name)
        self._undo.close()
        self._undo.callback(lambda: [vars(self).pop(name, None) for name in _OF_A_RUN])
        self._scorer = Scorer(trainer, pl_module, head, self._unpack)
        self._watcher = Watcher(name, head, task, vouched=bool(self.head) and task != "auto")
        self._undo.callback(self._scorer.hook.remove)
        self._undo.callback(self._watcher.hook.remove)
        self._epoch: list[Batch] = []
        self._rank, self._acted = trainer.global_rank, False
        self._settings["epochs"] = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else None
        if self._used and trainer.current_epoch == 0:  # a new run, unless a checkpoint follows
            self._tracker = self._identity = None
        send_back(trainer.strategy.launcher, self, self._copied_from)

        # Only this runs after the distributed sampler is put in and before the first iter().
        strategy, process = trainer.strategy, trainer.strategy.process_dataloader

        def process_dataloader(loader: Any) -> Any:
            loader = process(loader)
            return self._attach(check_loader(loader)) if trainer.training else loader

        strategy.process_dataloader = process_dataloader
        self._undo.callback(vars(strategy).pop, "process_dataloader")

    def _attach(self, loader: DataLoader[Any]) -> DataLoader[Any]:
        self._used, self._loader = True, loader
        self._identify()
        self._sampler = TrackingSampler(loader.batch_sampler, self._begin_epoch)
        return with_sampler(loader, self._sampler)

    def _identify(self) -> None:
        """Match the dataset's indices with the tracker's rows."""
        size, sources = len(self._loader.dataset), source_indices(self._loader.dataset)  # type: ignore[arg-type]
        self._tracker = self._tracker or RowTracker(size, **self._settings)
        if sources is not None and self._identity is not None:
            self._identity = self._identity.redrawn(sources)
            self._tracker._grow(len(self._identity.sources) - self._tracker.num_rows)
        elif size != len(self.outliers):
            raise ValueError(
                f"RobustFilter tracks {len(self.outliers)} rows, but the loader's dataset has "
                f"{size}; keep the dataset the same, or use a new callback"
            )
        elif sources is not None:
            self._identity = Identity.first(sources)

    def _begin_epoch(self) -> Plan:
        self._identify()
        # A row that is not finite gives NaN gradients even at weight 0, so it always goes.
        dropped = self.outliers if self.mode == "filter" else self.scores.isposinf()
        return Plan(
            dropped, self._by_index(self.tracker._labels), self.tracker.epoch * 1009 + self._rank
        )

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._undo.close()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._undo.close()

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        check_loader(trainer.train_dataloader)

    def _targets_of(self, targets: Any, indices: Tensor) -> Tensor | None:
        """``None`` for a batch that is empty, or whose loader lost some of its rows."""
        if not isinstance(targets, Tensor) or targets.ndim == 0:
            raise ValueError(
                f"RobustFilter found a {type(targets).__name__} as the targets; pass "
                "unpack=lambda batch: (inputs, targets), with a tensor that has one entry a row"
            )
        if len(targets) > len(indices):
            raise ValueError(
                f"RobustFilter found targets of shape {tuple(targets.shape)} in a batch of "
                f"{len(indices)} rows; it needs one row for each, in the first dimension"
            )
        return targets if 0 < len(targets) == len(indices) else None

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        if not self._sampler.queue:
            raise ValueError("RobustFilter lost track of the batches; use a plain torch DataLoader")
        indices, reweight = self._sampler.queue[0].loaded, self.mode == "reweight"
        self._scorer.before_step()
        self._watcher.begin(
            self._targets_of(self._unpack(batch)[1], indices),
            (lambda: self.tracker.weights[self._rows(indices)]) if reweight else None,
        )

    def on_after_backward(self, trainer: Any, pl_module: Any) -> None:
        self._watcher.after_backward()

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if not self._epoch:
            self._acted |= bool(self.tracker.outliers.any())
        self._epoch.append(self._sampler.queue.popleft())
        call, targets = self._watcher.end()
        if call is not None and targets is not None and self._watcher.form is not None:
            self._observe(self._epoch[-1].loaded, call, targets)
            self._scorer.choose_route(batch, self._watcher.pooled)
        # Checkpoints of the epoch are written before on_train_epoch_end, and must hold its update.
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            self._update()

    def _observe(self, indices: Tensor, call: Call, targets: Tensor) -> None:
        pooled = call.is_pooled(targets)
        if pooled and call.gradient is None:  # the step was skipped
            return
        call, targets = call.lined_up(targets)
        parts = [self._rows(indices), call.output, targets, call.features]
        if pooled and call.gradient is not None:  # no position stands for a row without a gradient
            counted = (call.gradient.any(1) & call.gradient.isfinite().all(1)).cpu().nonzero()[:, 0]
            parts = [part[counted] for part in parts]
        self.tracker._observed.form = self._watcher.form
        self.tracker._record(*parts)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._tracker is None:
            return
        if self._epoch:  # the epoch was cut short
            self._update()
        dropped, weights = self.outliers.float(), self.weights
        values = {
            "dropped": dropped.sum(),
            "contamination": dropped.mean(),
            "weight": weights.mean(),
        }
        pl_module.log_dict(
            {f"robust/{k}": float(v) for k, v in values.items()}, sync_dist=trainer.world_size > 1
        )

    def _update(self) -> None:
        """End the tracker's epoch.

        Rows that were swapped out are scored when they are due. If that is by their features, all
        rows are, or those would differ from the others by the dropout and by the network's drift.
        """
        batches, self._epoch = self._epoch, []
        swapped = (drawn[drawn != loaded] for drawn, loaded in batches)
        if self.tracker._is_blind:
            self._score([indices for indices in swapped if len(indices)])
        elif self.tracker.wants_features and any(default_shards().share(any(map(len, swapped)))):
            self._score([batch.drawn for batch in batches])
        self.tracker.update()

    def _score(self, batches: list[Tensor]) -> None:
        if not batches or self._watcher.form is None:
            return
        if self._sampler.plain_size:
            batches = [
                *torch.cat(batches).unique().split(_SCORING_BATCHES * self._sampler.plain_size)
            ]
        loader = over_batches(self._loader, [indices.tolist() for indices in batches])
        with self._scorer.session():
            for indices, batch in zip(batches, loader, strict=True):
                if batch is None:
                    continue
                call, targets = self._scorer.score(batch)
                if call is not None and self._targets_of(targets, indices) is not None:
                    self._observe(indices, call, targets)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        # A process that exits while gloo's threads still hold a reduced tensor is aborted.
        trainer.strategy.barrier()
        if self._tracker is None or trainer.global_rank or self._settings["contamination"] == 0:
            return
        suspects = int(((self.scores > 0) & self.scores.isfinite()).sum())
        if suspects and not self._acted:
            message = (
                f"RobustFilter suspects {suspects} of {len(self.scores)} rows, but training ended "
                "before any was dropped; see its scores or to_csv, and train longer or without them"
            )
        elif self.tracker.epoch == 0 and trainer.global_step >= LEAST_UNITS:
            message = "RobustFilter saw no batch whose targets matched its rows, and judged nothing"
        else:
            return
        warnings.warn(message, RobustWarning, stacklevel=1)

    @property
    def state_key(self) -> str:
        return "RobustFilter"

    def state_dict(self) -> dict[str, Any]:
        return stamp("RobustFilter") | {
            "tracker": self._tracker and self._tracker.state_dict(),
            "identity": self._identity and [*self._identity],
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_stamp(state_dict, "RobustFilter")
        saved, identity, tracker = state_dict["tracker"], state_dict.get("identity"), None
        if saved is not None:
            tracker = RowTracker(len(saved["scores"]), **self._settings)
            tracker.load_state_dict(saved)
        self._tracker, self._used = tracker, False
        self._identity = identity and Identity(*(part.cpu() for part in identity))
