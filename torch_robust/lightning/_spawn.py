"""Bringing a callback's state back from spawned or forked workers.

Lightning returns a few results to the main process, but runs no callback there. So the state goes
along as an object that hands it over when it is unpickled. It travels in a file, as the weights do,
because the main process reads the queue only after the workers have ended.
"""

from __future__ import annotations

import tempfile
import weakref
from pathlib import Path
from typing import Any

import torch

CALLBACKS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def _deliver(address: int, path: str) -> None:
    try:
        if (callback := CALLBACKS.get(address)) is not None:  # unless the worker itself made it
            callback.load_state_dict(torch.load(path, weights_only=True))
            callback._used = True
    finally:
        Path(path).unlink()


class _Parcel:
    def __init__(self, address: int, state: dict[str, Any]) -> None:
        with tempfile.NamedTemporaryFile(suffix=".pt", delete=False) as file:
            torch.save(state, file)
        self._arguments = address, file.name

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, self._arguments


def send_back(launcher: Any, callback: Any, copied_from: int) -> None:
    """In a worker, arrange for the original of ``callback`` to get its final state."""
    if not hasattr(launcher, "get_extra_results"):
        return
    results = launcher.get_extra_results
    address = id(callback) if launcher._start_method == "fork" else copied_from

    def with_state(trainer: Any) -> dict[str, Any]:
        return {**results(trainer), "RobustFilter": _Parcel(address, callback.state_dict())}

    launcher.get_extra_results = with_state
