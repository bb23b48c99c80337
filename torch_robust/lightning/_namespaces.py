"""One base class for both of Lightning's packages, whose ``Callback`` classes are unrelated."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING


def _installed() -> tuple[type, ...]:
    bases = []
    for package in ("lightning.pytorch", "pytorch_lightning"):
        try:
            bases.append(importlib.import_module(package).Callback)
        except ImportError:
            continue
    if not bases:
        raise ImportError("torch_robust.lightning needs Lightning: install the 'lightning' extra")
    return tuple(bases)


if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:

    class Callback(*_installed()):
        """A callback that either package's Trainer accepts."""


__all__ = ["Callback"]
