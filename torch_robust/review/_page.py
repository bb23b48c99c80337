"""One HTML file that holds its rows, its style and its script, and may load nothing else."""

from __future__ import annotations

import base64
import hashlib
import json
import os
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import torch
from torch import Tensor

from .._core.files import replacing
from .._input.answers import plain
from .._results.fit import Fit
from .._results.given import named
from ._answers import FORMAT, VERSION
from ._items import items_at, shown

_WITNESSES = 64  # further rows whose given targets are recorded, to tell this data from other data


def _digest(text: str) -> str:
    return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _rows_of(rows: Any, n: int) -> list[int]:
    positions = plain([*rows] if isinstance(rows, range) else rows)
    if not isinstance(positions, list) or not positions:
        raise ValueError("rows must list at least one row, as fit.to_check(k) does")
    for row in positions:
        if type(row) is not int or not 0 <= row < n:
            raise ValueError(f"rows has {row!r}, but must hold positions from 0 to {n - 1}")
    if len({*positions}) < len(positions):
        raise ValueError("rows names a row twice; list each once")
    return positions


def _choices(fit: Fit, given: Tensor, names: Sequence[str] | None) -> list[list[Any]]:
    """Each class or tag as an answer, and by the name that is shown."""
    many = fit.coef.ndim > 1
    if given.is_floating_point():
        answers: Sequence[Any] = []
    elif fit.classes:
        answers = fit.classes
    else:  # classes without rows are offered only if they have names
        everything = range(len(fit.coef) if many else 2)
        answers = everything if many and names is not None else fit._numbers or everything
    if names is not None and len(names) != len(answers):
        raise ValueError(f"names has {len(names)} entries, but the fit has {len(answers)} classes")
    return [
        [answer, str(name)]
        for answer, name in zip(answers, answers if names is None else names, strict=True)
    ]


def _content(
    fit: Fit, rows: list[int], items: list[Any], names: Sequence[str] | None
) -> dict[str, Any]:
    given = fit._targets("write_page")
    n, labels = len(given), not given.is_floating_point()
    recorded = sorted(
        {
            *rows,
            *torch.linspace(0, n - 1, _WITNESSES, dtype=torch.float64, device="cpu")
            .long()
            .tolist(),
        }
    )
    suggested = [None] * len(rows)
    if labels and fit.suggested_labels is not None:
        suggested = named(fit.suggested_labels[rows], fit.classes)
    kinds = ("class", "tags") if labels else ("value", "values")
    return {
        "file": {
            "format": FORMAT,
            "version": VERSION,
            "kind": kinds[given.ndim - 1],
            "rows": n,
            "given": [*zip(recorded, named(given[recorded], fit.classes), strict=True)],
        },
        "choices": _choices(fit, given, names),
        "extensible": labels and fit.coef.ndim > 1,
        "items": [
            {"row": row, "suggested": guess, "flagged": flagged, "shown": shown(item)}
            for row, guess, flagged, item in zip(
                rows, suggested, fit.outliers[rows].tolist(), items, strict=True
            )
        ],
    }


def write_page(
    path: str | os.PathLike[str],
    fit: Fit,
    rows: Any,
    items: Any,
    *,
    names: Sequence[str] | None = None,
) -> None:
    """Write an HTML page on which a person gives the true targets of ``rows``.

    The page needs no server and no network. It keeps the answers in the browser, and saves them as
    a JSON file for :func:`read_answers`.

    Args:
        path: of the page.
        fit: of one problem, with one target or one set of tags for each item.
        rows: positions, such as those of ``fit.to_check(k)``.
        items: what to show, by position: one for every fitted row, or else one for each of
            ``rows``; or a mapping from row to item. An item is text; an image, as an array, a
            tensor, a Pillow image or a ``pathlib.Path``; or a dict, a tuple or a frame's row of
            those.
        names: to show for classes or tags that are numbers.

    Raises:
        ValueError, TypeError: if these do not go together. An older page is then left as it was.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, not {type(fit).__name__}")
    if fit.scores.ndim != 1:
        raise ValueError(
            f"the fit has rows of shape {tuple(fit.scores.shape)}, but a page shows one problem "
            "with one target for each item; fit that problem alone, or build checked yourself"
        )
    positions = _rows_of(rows, len(fit.scores))
    content = _content(fit, positions, items_at(items, positions, len(fit.scores)), names)
    # The browser keeps answers under this key, so writing the same page again loses none.
    content["key"] = _digest(
        json.dumps([content["file"], [(i["row"], i["shown"]) for i in content["items"]]])
    )
    content["name"] = Path(path).stem
    page, style, script = (
        files(__package__).joinpath(f"page.{end}").read_text("utf-8")
        for end in ("html", "css", "js")
    )
    text = Template(page).substitute(
        style=style,
        script=script,
        style_hash=_digest(style),
        script_hash=_digest(script),
        content=json.dumps(content, allow_nan=False).replace("<", "\\u003c"),  # so no tag can close
    )
    with replacing(path) as file:
        file.write(text)
