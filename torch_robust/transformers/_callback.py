"""``RobustFilter``: the core of the Lightning callback, wired into an unchanged ``Trainer``."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from .._core.numeric import shuffled
from .._results.state import check_stamp, stamp
from .._training.batches import moved, unwrapped
from .._training.checked import answers_for
from .._training.results import Results
from .._training.run import SHORT, Run
from .._training.scoring import reaching
from .._training.step import Part
from .._training.stream import Passed
from .._training.tracker import RowTracker
from . import _checkpoints
from ._fused import Fused
from ._states import MeanStates, backbone_of
from ._tags import KEY, Tagging, documents_in, documents_of, labels_in, tagged

try:
    from transformers import TrainerCallback
except ImportError as error:
    raise ImportError(
        "torch_robust.transformers needs transformers: install the 'transformers' extra"
    ) from error

_MOST_OF_AN_EPOCH = 0.75  # of the data, that a run must reach for all of it to be scored ahead
_SORTED_BATCHES = 16  # that are loaded together and sorted by length, to save padding
_OF_A_RUN = ("_run", "_fused", "_states", "_model", "_loader")
_REMEDY = (
    "Name the module whose output the loss receives with head=. If that is right and the loss is "
    "unusual, pass head= and task= to vouch for it"
)


def _check_setup(args: Any, loader: Any) -> None:
    if args.n_gpu > 1:
        cause = "DataParallel, whose hooks run in threads; start the script with torchrun"
    elif args.deepspeed:
        cause = "DeepSpeed; use DDP or FSDP"
    elif not isinstance(loader, DataLoader):
        cause = f"a {type(loader).__name__} as the training loader; return a torch DataLoader"
    elif loader.batch_sampler is None and not isinstance(loader.dataset, IterableDataset):
        cause = "a loader with batch_size=None, which hides the rows; give it a batch_size"
    elif hasattr(loader, "slice_fn") and not isinstance(loader.dataset, IterableDataset):
        cause = "dispatch_batches on an indexed dataset; set it to False in accelerator_config"
    else:
        return
    raise ValueError(f"RobustFilter cannot work with {cause}")


@dataclass(frozen=True)
class _ByLength:
    """Collates many rows into several batches of rows that are about equally long."""

    collate: Tagging
    size: int

    def __call__(self, pairs: list[tuple[int, Any]]) -> list[Any]:
        if isinstance(pairs[0][1], Mapping):
            pairs = sorted(pairs, key=lambda pair: len(pair[1].get("input_ids", ())))
        return [self.collate(pairs[i : i + self.size]) for i in range(0, len(pairs), self.size)]


class RobustFilter(Results, TrainerCallback):
    """Trains on the rows that look clean, and reports the others by dataset index.

    ``Trainer(..., callbacks=[RobustFilter()])`` needs no other change. The rows are judged from the
    head's input and output, and none is dropped without evidence of corruption. A dropped row stays
    in its batch and loses its gradient, so it is judged again, and can return.

    Args:
        head: the name of the module whose output the loss receives, if it is not the last layer.
        mode: ``"filter"`` gives weights of 0 or 1, and ``"reweight"`` also values between.
        scoring: see :class:`torch_robust.RowTracker`.
        contamination: see :class:`torch_robust.RowTracker`.
        warmup: see :class:`torch_robust.RowTracker`.
        task: see :class:`torch_robust.RowTracker`.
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
        checked: Any = None,
    ) -> None:
        settings = {"scoring": scoring, "contamination": contamination, "warmup": warmup}
        self._configure(head, checked, mode=mode, task=task, **settings)
        self._undo, self._counts = ExitStack(), torch.zeros(0, dtype=torch.long, device="cpu")

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the settings and the results, and is attached to no run."""
        state = {name: value for name, value in vars(self).items() if name not in _OF_A_RUN}
        return state | {"_undo": ExitStack()}

    def _places(self) -> Tensor | slice:
        """A packed row's most suspect document speaks for it."""
        if self._passed is not None or len(self._counts) == self.tracker.num_rows:
            return slice(None)
        order = self.tracker.scores.argsort(stable=True)
        order = order[self._sources()["index"][order].argsort(stable=True)]
        return order[self._counts.cumsum(0) - 1]

    def _sources(self) -> dict[str, Tensor]:
        if len(self._counts) == self.tracker.num_rows:
            return {}
        indices = torch.repeat_interleave(self._counts)
        keys = torch.arange(len(indices), device="cpu")
        return {
            "index": indices,
            "document": keys - (self._counts.cumsum(0) - self._counts)[indices],
        }

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._undo.close()
        model, loader = unwrapped(kwargs["model"]), kwargs["train_dataloader"]
        _check_setup(args, loader)
        self._model, self._loader = model, loader
        self._fused: Fused | None = None
        self._liger, self._in_step, self._calls = args.use_liger_kernel, False, 0
        with ExitStack() as undo:
            undo.callback(lambda: [vars(self).pop(name, None) for name in _OF_A_RUN])
            self._run = Run(model, self.head, _REMEDY, self._settings)
            undo.callback(self._run.watcher.hook.remove)
            undo.callback(lambda: self._fused and self._fused.hook.remove())
            self._states = None
            if (backbone := backbone_of(model)) is not None:
                self._run.features = self._states = MeanStates(backbone)
                undo.callback(self._states.hook.remove)
            hook = torch.compiler.disable(self._before_forward)
            undo.callback(model.register_forward_pre_hook(hook, with_kwargs=True).remove)
            self._start(args, state, undo)
            self._undo = undo.pop_all()

    def _start(self, args: Any, state: Any, undo: ExitStack) -> None:
        run, loader = self._run, self._loader
        saved = _checkpoints.load(args, state) if state.global_step else None
        self._tracker = self._passed = None
        if saved is not None:
            self.load_state_dict(saved)
        if isinstance(loader.dataset, IterableDataset):
            if self._checks is not None:
                raise ValueError("checked needs rows with an index; use a map-style dataset")
            run.tracker = self._passed = self._passed or Passed()
            self._epochs, self._looked_ahead = 0.0, True
        else:
            steps = math.ceil(len(loader) / args.gradient_accumulation_steps)
            self._epochs, self._steps = state.max_steps / steps, steps
            self._track(documents_in(loader.dataset))
            kinds = "".join({type(part).__name__ for part in self._model.modules()})
            sharded = "FSDP" in kinds or "FullySharded" in kinds
            self._looked_ahead = sharded or (
                self._epochs < _MOST_OF_AN_EPOCH and self._checks is None
            )
            undo.enter_context(tagged(loader, id(self)))
        short = self._epochs <= SHORT and run.may_act_at_once
        if self._passed or (short and not (self.tracker._corrupt or self.tracker.epoch)):
            run.judge_online(saved and saved["online"])

    def _track(self, counts: Tensor) -> None:
        if self._tracker is not None and not counts.equal(self._counts):
            raise ValueError(
                f"RobustFilter tracked {len(self._counts)} rows, but the dataset has "
                f"{len(counts)}, or is packed differently; resume on the same dataset"
            )
        self._counts, self._firsts = counts, counts.cumsum(0) - counts
        self._run.tracker = self._tracker = self._tracker or RowTracker(
            int(counts.sum()), **self._settings
        )
        self._tracker._epochs = max(math.ceil(self._epochs), 1)
        self._run.answers = answers_for(self._checks, len(counts))

    def _part(self, arguments: dict[str, Any]) -> Part:
        """The batch's rows. Its tag is taken out of the model's ``arguments``."""
        tag = arguments.pop(KEY, None)
        labels = labels_in(arguments) if tag is None else tag.labels
        if not isinstance(labels, Tensor) or labels.ndim == 0:
            raise ValueError(
                "RobustFilter found no tensor named 'labels' among the model's inputs; have the "
                "collator return one. For a stream, also pass it to the model, which "
                "label_smoothing_factor and compute_loss_func do not"
            )
        if self._states is not None:
            self._states.mask = arguments.get("attention_mask")
        labels, positions, rows = labels.to(self._device), arguments.get("position_ids"), None
        if tag is not None:
            counts, firsts = self._counts[tag.indices], self._firsts[tag.indices]
            within = torch.arange(int(counts.sum()), device="cpu")
            rows = within + (firsts - (counts.cumsum(0) - counts)).repeat_interleave(counts)
        documents = documents_of(positions, labels, None if rows is None else len(rows))
        if rows is not None and documents is None and len(rows) != len(labels):
            raise ValueError(
                f"RobustFilter found {len(labels)} labels in a batch of {len(rows)} rows; the "
                "collator must keep one line for each row, or mark packed rows by position_ids"
            )
        return Part(rows, labels, documents)

    def _before_forward(self, model: nn.Module, inputs: Any, arguments: dict[str, Any]) -> Any:
        """Only a step's first call with gradients is watched. The Trainer tells no callback of an
        error, so this may outlive its run, and must then leave every call alone."""
        tag = arguments.get(KEY)
        ours = self._passed is not None if tag is None else tag.owner == id(self)
        training = ours and self._in_step and torch.is_grad_enabled()
        self._calls += training
        self._run.watcher.paused = not training or self._calls > 1
        if self._run.watcher.paused:
            return inputs, {k: v for k, v in arguments.items() if k != KEY or not ours}
        part = self._part(arguments)
        self._passed_on = {*arguments}  # the Trainer may keep the labels for a loss of its own
        liger = self._liger and self._run.watcher.words and "labels" in arguments
        if liger or arguments.get("fused_lm_head"):
            self._fused = self._fused or Fused(model, self._run)
            self._fused.begin(part, arguments)
        else:
            self._run.watcher.begin([part])
        return inputs, arguments

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._in_step, self._calls, self._device = True, 0, args.device

    def on_substep_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._calls != 1:
            raise ValueError(
                f"RobustFilter saw the batch reach the model {self._calls} times in a step; have "
                "compute_loss pass on all of its inputs once, as model(**inputs)"
            )
        self._run.watcher.after_backward()
        self._run.watcher.end()
        self._calls = 0

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.on_substep_end(args, state, control)
        self._in_step = False

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """A checkpoint by steps is written before the epoch ends, and must hold its update."""
        _checkpoints.note_folder(args, state)
        if not self._looked_ahead:
            self._looked_ahead = self._run.look_ahead(self._epochs, partial(self._score, args))
        if self._tracker and (
            state.global_step % self._steps == 0 or state.global_step >= state.max_steps
        ):
            self.on_epoch_end(args, state, control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._run.tracker.update()
        self._run.online = self._run.online if self._passed else None

    def _batches(self, args: Any) -> Iterator[dict[str, Any]]:
        """This process's share of the dataset."""
        loader, size = self._loader, args.per_device_train_batch_size
        indices = shuffled(torch.arange(len(self._counts), device="cpu"))
        groups = indices[args.process_index :: args.world_size].split(_SORTED_BATCHES * size)
        for batches in DataLoader(
            loader.dataset,
            batch_sampler=[group.tolist() for group in groups if len(group)],
            collate_fn=_ByLength(loader.collate_fn, size),
            num_workers=loader.num_workers,
            generator=torch.Generator(device="cpu").manual_seed(0),
        ):
            yield from (moved(batch, args.device) for batch in batches)

    def _score(self, args: Any) -> None:
        model, run = self._model, self._run
        with reaching(model, run.head, run.watcher.pooled, args.device) as reach:
            for batch in self._batches(args):
                part = self._part(batch)
                batch = {name: batch[name] for name in batch if name in self._passed_on}
                run.observe(reach(partial(model, **batch)), part)

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        _checkpoints.save(args, state, self.state_dict())

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        acted = self._run.acted
        self._undo.close()
        if self._tracker is not None and state.is_world_process_zero:
            self._warn_if_idle(acted)

    def state_dict(self) -> dict[str, Any]:
        """This process's state, as tensors and plain values. Checkpoints hold it without a call."""
        online = self._run.online if "_run" in vars(self) else None
        return stamp("TrainerFilter") | {
            "tracker": self._tracker and self._tracker.state_dict(),
            "observed": self._tracker and self._tracker._observed.state(),
            "documents": self._counts.clone(),
            "online": online and online.state(),
            "passed": self._passed and self._passed.state(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Read a run's results, as from the ``robust_filter_0.pt`` of one of its checkpoints."""
        state = check_stamp(state, "TrainerFilter")
        tracker = None
        if state["tracker"] is not None:
            tracker = RowTracker(len(state["tracker"]["scores"]), **self._settings)
            tracker.load_state_dict(state["tracker"])
            tracker._observed.load(state["observed"])
        self._tracker, self._counts = tracker, state["documents"].cpu()
        self._passed = state["passed"] and Passed(state["passed"])
