"""The version that every stored state carries."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

FORMAT_VERSION = 4


def stamp(kind: str) -> dict[str, Any]:
    return {"kind": kind, "version": FORMAT_VERSION}


class _State(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise ValueError(
            f"this {self['kind']} state is incomplete: it has no {key!r}; load the whole of what "
            "state_dict returned"
        )


def check_stamp(state: Mapping[str, Any], kind: str) -> dict[str, Any]:
    """Refuse the state of something else, or of a later release. Each class migrates its own.

    The result is a shallow copy, which names any entry that is asked for and missing.
    """
    if state.get("kind") != kind:
        raise ValueError(
            f"this is not the state_dict of a {kind} (its kind is {state.get('kind')!r}); "
            "load it into the class that saved it"
        )
    if state.get("version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"this {kind} state has format version {state.get('version')!r}, and this release "
            f"reads versions 1 to {FORMAT_VERSION}; upgrade torch_robust"
        )
    return _State(state)
