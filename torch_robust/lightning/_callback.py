"""``RobustFilter``: the row tracker, wired into an unchanged Lightning run."""

from __future__ import annotations

import inspect
import os
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._core.shards import default_shards
from .._input.loaders import over_indices
from .._results.state import check_stamp, stamp
from .._training.batches import Unpack, find_head, last_linear, unpack_batch
from .._training.hooks import WeakHook
from .._training.tracker import RowTracker, check_settings
from ._namespaces import Callback
from ._sampler import TrackingSampler, check_loader
from ._scoring import Scorer

_SCORING_BATCHES = 4  # training batches in one of the scoring pass, which keeps no activations


def _check_trainer(trainer: Any, module: Any, callback: Any) -> None:
    strategy = type(trainer.strategy).__name__
    launcher = type(trainer.strategy.launcher).__name__
    if any(name in strategy for name in ("FSDP", "DeepSpeed", "ModelParallel", "XLA")):
        cause = f"{strategy}, which shards the head; use one device or DDP"
    elif launcher == "_MultiProcessingLauncher":
        cause = "spawned or forked DDP, whose results never reach this process; use strategy='ddp'"
    elif "dataloader_iter" in inspect.signature(module.training_step).parameters:
        cause = "training_step(dataloader_iter), which hides the batches; take a batch"
    elif sum(isinstance(other, type(callback)) for other in trainer.callbacks) > 1:
        cause = "a second RobustFilter, as both would steer one loader; keep one"
    else:
        return
    raise ValueError(f"RobustFilter cannot work with {cause}")


class RobustFilter(Callback):
    """Trains on the rows that look clean, and reports the others by dataset index.

    Each epoch it scores every row from the head's input and output, and renews the weights.
    Epochs keep their length, so validation, checkpoints and schedulers run as without it.

    Args:
        head: the name of the module's last ``nn.Linear``. By default it is found, if only one
            layer can be it.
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
        self._used, self._undo = False, ExitStack()
        self._loader: DataLoader[Any] | None = None
        self._sampler: TrackingSampler | None = None
        self._indices: Tensor | None = None
        self._calls: list[tuple[Tensor, Tensor]] = []

    @property
    def tracker(self) -> RowTracker:
        """The tracker behind the results."""
        if self._tracker is None:
            raise RuntimeError("RobustFilter has no results yet; call trainer.fit first")
        return self._tracker

    @property
    def outliers(self) -> Tensor:
        """``(len(dataset),)`` bool: the rows judged corrupt."""
        return self.tracker.outliers

    @property
    def scores(self) -> Tensor:
        """``(len(dataset),)``: higher is more suspect."""
        return self.tracker.scores

    @property
    def weights(self) -> Tensor:
        """``(len(dataset),)``: each row's weight in the next epoch."""
        return self.tracker.weights

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the results for review, most suspect row first."""
        self.tracker.to_csv(path)

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage != "fit":
            return
        _check_trainer(trainer, pl_module, self)
        head = last_linear(pl_module) if self.head is None else find_head(pl_module, self.head)
        self._detach()
        self._scorer = Scorer(trainer, pl_module, head, self._unpack)
        self._undo.callback(vars(self).pop, "_scorer")
        self._undo.enter_context(self._scorer.hook.handle)
        self._undo.enter_context(WeakHook(self, head).handle)
        self._rank = trainer.global_rank
        self._settings["epochs"] = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else None
        if self._used and trainer.current_epoch == 0:  # a new run, unless a checkpoint follows
            self._tracker = None

        # Only this runs after the distributed sampler is put in and before the first iter().
        strategy, process = trainer.strategy, trainer.strategy.process_dataloader

        def process_dataloader(loader: Any) -> Any:
            loader = process(loader)
            if trainer.training:
                self._attach(check_loader(loader))
            return loader

        strategy.process_dataloader = process_dataloader
        self._undo.callback(vars(strategy).pop, "process_dataloader")

    def _attach(self, loader: DataLoader[Any]) -> None:
        size = len(loader.dataset)  # type: ignore[arg-type]
        if self._tracker is None:
            self._tracker = RowTracker(size, **self._settings)
        if self._tracker.num_rows != size:
            raise ValueError(
                f"RobustFilter tracks {self._tracker.num_rows} rows, but the loader's dataset has "
                f"{size}; keep the dataset the same, or use a new callback"
            )
        if self._sampler is not None:
            self._sampler.detach()
        self._used = True
        self._loader, self._sampler = loader, TrackingSampler(loader, self._dropped)

    def _dropped(self) -> tuple[Tensor, int]:
        # A row that is not finite gives NaN gradients even at weight 0, so it always goes.
        dropped = self.outliers if self.mode == "filter" else self.scores.isposinf()
        return dropped, self.tracker.epoch * 1009 + self._rank

    def _detach(self) -> None:
        self._undo.close()
        if self._sampler is not None:
            self._sampler.detach()
        self._sampler, self._loader, self._indices, self._calls = None, None, None, []

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._detach()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._detach()

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        check_loader(trainer.train_dataloader)

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        assert self._sampler is not None
        self._scorer.before_step()
        self._targets = self._unpack(batch)[1]
        self._indices, self._calls = self._sampler.next_batch(), []

    def on_forward(self, features: Tensor, output: Tensor) -> None:
        """The head's hook."""
        if self._indices is None:
            return
        if output.shape[:-1] != self._indices.shape:
            raise ValueError(
                f"RobustFilter's head gave shape {tuple(output.shape)} for a batch of "
                f"{len(self._indices)} rows; it must give one row for each"
            )
        self._check_calls(len(self._calls) + 1)
        self._calls.append((features.detach(), output.detach().clone()))
        if self.mode == "reweight" and output.requires_grad:
            weights = self.weights[self._indices, None].to(output)
            output.register_hook(lambda gradient: torch.where(weights > 0, gradient * weights, 0))

    @staticmethod
    def _check_calls(count: int) -> None:
        if count != 1:
            raise ValueError(
                f"RobustFilter's head was called {count} times in one training step; it must be "
                "called once, so name another head, or join the calls"
            )

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        indices, self._indices = self._indices, None
        self._check_calls(len(self._calls))
        features, output = self._calls.pop()
        self.tracker.observe(indices, output, self._targets, features)
        self._scorer.choose_route(batch)
        # Checkpoints of the epoch are written before on_train_epoch_end, and must hold its update.
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            self._update(trainer)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._tracker is not None:
            dropped, weights = self.outliers.float(), self.weights
            values = {
                "dropped": dropped.sum(),
                "contamination": dropped.mean(),
                "weight": weights.mean(),
            }
            pl_module.log_dict(
                {f"robust/{k}": float(v) for k, v in values.items()},
                sync_dist=trainer.world_size > 1,
            )

    def _update(self, trainer: Any) -> None:
        """Score the rows that training did not show, and end the tracker's epoch."""
        assert self._sampler is not None and self._loader is not None
        tracker, shards = self.tracker, default_shards()
        drawn = torch.zeros_like(tracker.outliers)
        drawn[self._sampler.drawn] = True
        drawn = torch.stack(shards.share(drawn)).any(0)
        # Rows outside the sampler's draw may be a validation split, and are left alone.
        due = drawn
        # With limit_train_batches, a pass over all rows could cost far more than the epoch.
        if not tracker.wants_features or trainer.num_training_batches < len(self._loader):
            dropped = self._dropped()[0]
            turn = (torch.arange(len(drawn), device="cpu") + tracker.epoch) % 2 == 0
            due = drawn & dropped & turn  # scores move slowly, so half of them an epoch is enough
        rows = due.nonzero()[shards.rank :: shards.size, 0]
        size = _SCORING_BATCHES * self._loader.batch_sampler.batch_size  # type: ignore[union-attr]
        if len(rows):
            with self._scorer.session():
                batches = over_indices(self._loader, rows.tolist(), size)
                for indices, batch in zip(rows.split(size), batches, strict=True):
                    tracker.observe(indices, *self._scorer.score(batch))
        tracker.update()

    @property
    def state_key(self) -> str:
        return "RobustFilter"

    def state_dict(self) -> dict[str, Any]:
        return stamp("RobustFilter") | {"tracker": self._tracker and self._tracker.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_stamp(state_dict, "RobustFilter")
        saved, tracker = state_dict["tracker"], None
        if saved is not None:
            tracker = RowTracker(len(saved["scores"]), **self._settings)
            tracker.load_state_dict(saved)
        self._tracker, self._used = tracker, False
