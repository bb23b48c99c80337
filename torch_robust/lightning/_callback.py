"""``RobustFilter``: the row tracker, wired into an unchanged Lightning run."""

from __future__ import annotations

import math
import warnings
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from .._core.numeric import shuffled
from .._core.shards import LOCAL, default_shards
from .._input.loaders import over_batches
from .._input.options import RobustWarning
from .._results.state import check_stamp, stamp
from .._training.batches import Unpack, unpack_batch
from .._training.checked import answers_for
from .._training.confirm import LEAST_UNITS
from .._training.results import Results
from .._training.run import SHORT, Run
from .._training.step import Part
from .._training.stream import Passed
from .._training.tracker import RowTracker
from ._identity import Identity
from ._loaders import Loaders, batches_in, targets_of
from ._namespaces import Callback
from ._sampler import Batch, Plan
from ._scoring import Scorer
from ._spawn import CALLBACKS, send_back
from ._trainer import check_trainer, planned_batches, planned_epochs, strategy_is

_SCORING_BATCHES = 4  # training batches in one of the scoring pass, which keeps no activations
_OF_A_RUN = ("_scorer", "_run", "_loaders", "_epoch")
_REMEDY = (
    "Name the module whose output the loss receives with head= (an nn.Identity around the logits "
    "will do). If the loss changes the targets, do the same in unpack=lambda batch: (inputs, "
    "targets). If both are right and the loss is unusual, pass head= and task= to vouch for them"
)


class RobustFilter(Results, Callback):
    """Trains on the rows that look clean, and reports the others by dataset index.

    It judges the rows from the head's input and output, and drops none without evidence of
    corruption. Its guesses at the head, the targets and the task are checked against the loss's
    gradient before the first optimizer step. Epochs keep their length, so validation, checkpoints
    and schedulers run as without it.

    Args:
        head: the name of the module whose output the loss receives, as a rule the last
            ``nn.Linear``. By default that is found, if only one layer can be it.
        mode: ``"filter"`` swaps dropped rows for kept ones in the loader. ``"reweight"`` leaves
            the loader alone and scales each row's gradient at the head. With several loaders, a
            stream or a sharded model, rows are always dropped at the head.
        scoring: see :class:`torch_robust.RowTracker`.
        contamination: see :class:`torch_robust.RowTracker`.
        warmup: see :class:`torch_robust.RowTracker`.
        task: see :class:`torch_robust.RowTracker`.
        unpack: maps a batch to ``(inputs, targets)``, if it is neither ``(x, y, ...)`` nor a dict
            with the targets under ``y``, ``label(s)`` or ``target(s)``.
        checked: the true classes or values of rows that a person has looked at, by dataset index,
            as for ``fit``. Rows that the checks show to be wrong train under their true class.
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
        checked: Any = None,
    ) -> None:
        settings = {"scoring": scoring, "contamination": contamination, "warmup": warmup}
        self._configure(head, checked, mode=mode, task=task, **settings)
        self._unpack, self._evaluating = unpack or unpack_batch, False
        self._others: list[dict[str, Any]] = []  # the trackers of ranks with rows of their own
        self._online: dict[str, Any] | None = None  # until a run takes it over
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

    def _places(self) -> Tensor | slice:
        return slice(None) if self._identity is None else self._identity.rows

    def _sources(self) -> dict[str, Tensor]:
        return {} if self._identity is None else self._identity.columns()

    def _rows(self, indices: Tensor) -> Tensor:
        return indices if self._identity is None else self._identity.rows[indices]

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._evaluating = stage != "fit"
        if self._evaluating:
            return
        check_trainer(trainer, pl_module, self)
        self._undo.close()
        self._undo.callback(lambda: [vars(self).pop(name, None) for name in _OF_A_RUN])
        self._epoch: list[Batch] = []
        self._rank, self._tracking = trainer.global_rank, False
        self._sharded = strategy_is(trainer, "FSDP", "ModelParallel")
        self._settings["epochs"] = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else None
        if self._used and trainer.current_epoch == 0:  # a new run, unless a checkpoint follows
            self._tracker = self._identity = self._passed = self._online = None
            self._others = []
        send_back(trainer.strategy.launcher, self, self._copied_from)

        # Only this runs after the distributed sampler is put in and before the first iter().
        strategy, process = trainer.strategy, trainer.strategy.process_dataloader
        self._loaders = Loaders(self._begin_epoch)

        def process_dataloader(loader: Any) -> Any:
            loader = process(loader)
            return (
                self._loaders.add(loader, trainer.train_dataloader) if trainer.training else loader
            )

        strategy.process_dataloader = process_dataloader
        self._undo.callback(vars(strategy).pop, "process_dataloader")

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        """The module's own ``setup`` and ``configure_model`` have built its layers by now."""
        self._run = Run(pl_module, self.head, _REMEDY, self._settings)
        self._scorer = Scorer(trainer, pl_module, self._run.head, self._unpack)
        self._undo.callback(self._scorer.hook.remove)
        self._undo.callback(self._run.watcher.hook.remove)
        self._used, self._started, self._looked_ahead = True, False, False

    @property
    def _steers(self) -> bool:
        """Whether rows may be swapped in the loader, and scored outside of training."""
        return len(self._loaders.samplers) == 1 and not (self._sharded or self._loaders.streamed)

    def _identify(self) -> None:
        """Match the datasets' indices with the tracker's rows."""
        size, sources = self._loaders.size, self._loaders.sources()
        if not self._tracking:
            self._start_tracking(size)
        if sources is not None and self._identity is not None:
            self._identity = self._identity.redrawn(sources)
            self.tracker._grow(len(self._identity.sources) - self.tracker.num_rows)
        elif size != len(self.outliers):
            raise ValueError(
                f"RobustFilter tracks {len(self.outliers)} rows, but the loader's dataset has "
                f"{size}; keep the dataset the same, or use a new callback"
            )
        elif sources is not None:
            self._identity = Identity.first(sources)

    def _start_tracking(self, size: int) -> None:
        pooled = self._loaders.are_shared(self._unpack)
        if not pooled and len(self._others) == default_shards().size:
            self._load_rows(self._others[self._rank])
        elif not pooled and self._rank:  # a checkpoint may hold the first rank's rows alone
            self._tracker = self._identity = None
        self._tracker = self._tracker or RowTracker(size, **self._settings)
        self._tracker._sync, self._passed, self._tracking = pooled, None, True

    def _begin_epoch(self, place: int) -> Plan:
        """For the loader at ``place``."""
        own = self._loaders.span(place)
        if self._loaders.streamed:
            nothing = torch.zeros(own.stop - own.start, dtype=torch.long, device="cpu")
            return Plan(nothing > 0, nothing, 0)
        self._identify()
        # A row that is not finite gives NaN gradients even at weight 0, so it always goes.
        dropped = self.scores.isposinf()
        if self.mode == "filter" and self._steers:  # checks may give a flagged row a true target
            dropped = self.outliers if self._checks is None else self.weights == 0
        classes = self.tracker._labels[self._places()]
        return Plan(dropped[own], classes[own], self.tracker.epoch * 1009 + self._rank)

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if "_run" in vars(self) and stage == "fit":
            self._online = self._run.online.state() if self._run.online else None
        self._evaluating = False
        self._undo.close()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._evaluating = False
        self._undo.close()

    def _start(self, trainer: Any) -> None:
        """Before the first step, when the loaders and the run's length are known."""
        run, self._started, self._epochs = self._run, True, planned_epochs(trainer)
        if self._loaders.streamed:
            if self._checks is not None:
                raise ValueError("checked needs rows with an index; use a map-style dataset")
            self._tracker, run.tracker = None, self._passed or Passed()
            self._passed = run.tracker
        else:
            run.tracker = self.tracker
        if (answers := answers_for(self._checks, self._loaders.size)) is not None:
            run.answers = answers.new_full((self.tracker.num_rows, answers.shape[1]), torch.nan)
            run.answers[self._places()] = answers
        short = self._epochs <= SHORT and run.may_act_at_once
        if self._loaders.streamed or (short and not self.tracker._corrupt):
            run.judge_online(self._online)

    def _part(self, batch: Any, indices: Tensor | None) -> Part | None:
        targets = targets_of(self._unpack(batch)[1], indices)
        return (
            None
            if targets is None
            else Part(None if indices is None else self._rows(indices), targets)
        )

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        if not self._started:
            self._start(trainer)
        batches = batches_in(batch, trainer.train_dataloader)
        self._drawn = [
            self._loaders.next(place) if one is not None else None
            for place, one in enumerate(batches)
        ]
        parts = [
            self._part(one, drawn and drawn.loaded)
            for one, drawn in zip(batches, self._drawn, strict=True)
            if one is not None
        ]
        if self._steers:
            self._scorer.before_step()
        self._run.watcher.begin([part for part in parts if part] if all(parts) else [])
        self._watched = all(parts)

    def on_after_backward(self, trainer: Any, pl_module: Any) -> None:
        self._run.watcher.after_backward()

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        run, watched, drawn = self._run, self._watched, [one for one in self._drawn if one]
        self._drawn, self._watched = [], False
        run.watcher.end()
        self._epoch += drawn
        run.acted |= any(not one.drawn.equal(one.loaded) for one in drawn)
        if self._steers and watched and run.form():
            self._scorer.choose_route(batch, run.watcher.pooled)
        if self._steers and not self._looked_ahead and (planned := self._loaders.samplers[0].drawn):
            planned = planned[: planned_batches(trainer)] if self._checks is None else planned
            self._looked_ahead = run.look_ahead(self._epochs, lambda: self._score(planned))
        # Checkpoints of the epoch are written before on_train_epoch_end, and must hold its update.
        last = trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        endless = drawn and math.isinf(trainer.num_training_batches)
        if last or (endless and len(self._epoch) * len(drawn[0].drawn) >= self._loaders.size):
            self._update()

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._run.watcher.begin([])  # the module may have ended the epoch before its step
        if self._tracker is None and self._passed is None:
            return
        if self._epoch or self._passed:  # the epoch was cut short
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

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if "_run" in vars(self):
            self._run.watcher.begin([])

    def _update(self) -> None:
        """End the tracker's epoch.

        Rows that were swapped out are scored when they are due. If that is by their features, all
        rows are, or those would differ from the others by the dropout and by the network's drift.
        Otherwise they are scored only if their targets have changed.
        """
        batches, self._epoch = self._epoch, []
        if self._passed is not None:
            return self._passed.update()
        tracker = self.tracker
        swapped = [indices for drawn, loaded in batches if len(indices := drawn[drawn != loaded])]
        if self._steers and tracker._is_blind:
            self._score(swapped)
        elif self._steers and tracker.wants_features and any(tracker._shards.share(bool(swapped))):
            self._score([batch.drawn for batch in batches])
        elif self._steers:
            self._score(swapped, only_changed=True)
        tracker.update()
        self._run.online = None
        if tracker._shards is LOCAL and default_shards().size > 1:  # only the first rank saves
            self._others = default_shards().share(self._row_state())

    def _score(self, batches: list[Tensor], only_changed: bool = False) -> None:
        run, size = self._run, self._loaders.samplers[0].plain_size
        if not batches or (form := run.form()) is None:
            return
        if size:
            indices = torch.cat(batches).unique()
            indices = shuffled(indices) if form.judge == "text" else indices
            batches = [*indices.split(size * (1 if form.positions else _SCORING_BATCHES))]
        loader = over_batches(self._loaders.given[0], [indices.tolist() for indices in batches])
        with self._scorer.session():
            for indices, batch in zip(batches, loader, strict=True):
                batch = None if batch is None else self._scorer.prepared(batch)
                part = None if batch is None else self._part(batch, indices)
                if part and (not only_changed or run.has_changed(part)):
                    run.observe(self._scorer.score(batch), part)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        # A process that exits while gloo's threads still hold a reduced tensor is aborted.
        trainer.strategy.barrier()
        if self._tracker is None or trainer.global_rank or self._settings["contamination"] == 0:
            return
        self._warn_if_idle(self._run.acted)
        if self.tracker.epoch == 0 and trainer.global_step >= LEAST_UNITS:
            message = "RobustFilter saw no batch whose targets matched its rows, and judged nothing"
            warnings.warn(message, RobustWarning, stacklevel=1)

    @property
    def state_key(self) -> str:
        return "RobustFilter"

    def _row_state(self) -> dict[str, Any]:
        return {
            "tracker": self._tracker and self._tracker.state_dict(),
            "identity": self._identity and [*self._identity],
        }

    def _load_rows(self, state: dict[str, Any]) -> None:
        saved, identity, tracker = state["tracker"], state.get("identity"), None
        if saved is not None:
            tracker = RowTracker(len(saved["scores"]), **self._settings)
            tracker.load_state_dict(saved)
        self._tracker = tracker
        self._identity = identity and Identity(*(part.cpu() for part in identity))

    def state_dict(self) -> dict[str, Any]:
        running = "_run" in vars(self) and self._started
        online = self._run.online and self._run.online.state() if running else self._online
        streams = {"online": online, "passed": self._passed and self._passed.state()}
        return stamp("RobustFilter") | self._row_state() | streams | {"ranks": self._others}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state_dict = check_stamp(state_dict, "RobustFilter")
        if self._evaluating and (self._tracker or self._passed):
            return  # testing an earlier checkpoint does not undo what training found since
        self._load_rows(state_dict)
        self._passed = state_dict.get("passed") and Passed(state_dict["passed"])
        self._online, self._others = state_dict.get("online"), state_dict.get("ranks", [])
        self._used = False
