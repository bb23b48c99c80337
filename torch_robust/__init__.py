"""Fit on dirty data, get the model that the clean rows would have given, and see the bad rows."""

import importlib
from types import ModuleType

from . import functional, nn, optim, review
from ._core.native import native_available
from ._fit import fit
from ._input.options import RobustWarning
from ._results.ar import ARFit
from ._results.fit import Fit
from ._series.api import fit_ar
from ._tables.api import fit_table
from ._tables.result import TableFit
from ._training.probe import fit_probe
from ._training.tracker import RowTracker

__version__ = "0.1.0"
__all__ = [
    "ARFit",
    "Fit",
    "RobustWarning",
    "RowTracker",
    "TableFit",
    "fit",
    "fit_ar",
    "fit_probe",
    "fit_table",
    "functional",
    "native_available",
    "nn",
    "optim",
    "review",
]


def __getattr__(name: str) -> ModuleType:
    """The adapters need extras, so they are imported on first use."""
    if name in ("lightning", "metrics", "plot", "sklearn", "transformers"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
