"""The version that every stored state carries."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

FORMAT_VERSION = 1


def stamp(kind: str) -> dict[str, Any]:
    return {"kind": kind, "version": FORMAT_VERSION}


def check_stamp(state: Mapping[str, Any], kind: str) -> None:
    """Refuse the state of something else, or of a later release. Migrations belong here."""
    if state.get("kind") != kind:
        raise ValueError(
            f"this is not the state_dict of a {kind} (its kind is {state.get('kind')!r}); "
            "load it into the class that saved it"
        )
    if state.get("version") != FORMAT_VERSION:
        raise ValueError(
            f"this {kind} state has format version {state.get('version')!r}, and this release "
            f"reads version {FORMAT_VERSION}; upgrade torch_robust"
        )
