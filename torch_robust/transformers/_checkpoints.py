"""The callback's state, as a file for each process in the Trainer's checkpoint folders."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import torch

from .._input.options import RobustWarning

_ENTRY = "torch_robust"  # among the Trainer's own records, which go to its JSON file


def _folder(args: Any, state: Any) -> Path:
    return Path(args.output_dir).resolve() / f"checkpoint-{state.global_step}"


def _name(rank: int) -> str:
    return f"robust_filter_{rank}.pt"


def note_folder(args: Any, state: Any) -> None:
    """A callback is not told which checkpoint a run resumes from, so each records its own place."""
    state.stateful_callbacks[_ENTRY] = str(_folder(args, state))


def save(args: Any, state: Any, content: dict[str, Any]) -> None:
    if (folder := _folder(args, state)).is_dir():
        torch.save(content, draft := folder / f"{_name(args.process_index)}.part")
        draft.replace(folder / _name(args.process_index))


def load(args: Any, state: Any) -> dict[str, Any] | None:
    """This process's state at the step that the run resumes from, or else the first process's."""
    places = args.resume_from_checkpoint, state.stateful_callbacks.get(_ENTRY), _folder(args, state)
    for folder in (Path(place) for place in places if isinstance(place, str | Path)):
        for path in (folder / _name(args.process_index), folder / _name(0)):
            if path.exists():
                return torch.load(path, map_location="cpu", weights_only=True)
    if _ENTRY in state.stateful_callbacks:
        warnings.warn(
            f"RobustFilter found no {_name(0)} for step {state.global_step}, and judges the rows "
            "afresh; if the checkpoint was moved, name it as resume_from_checkpoint in the "
            "TrainingArguments",
            RobustWarning,
            stacklevel=1,
        )
    return None
