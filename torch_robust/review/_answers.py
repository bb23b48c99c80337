"""The JSON file that the page saves. ``docs/review.md`` gives its format."""

from __future__ import annotations

import json
import math
import os
from pathlib import Path
from typing import Any

from .._input.answers import Answers

FORMAT, VERSION = "torch_robust.review", 1


def _is_name(value: Any) -> bool:
    return type(value) is int or (isinstance(value, str) and value != "")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


_IS_ANSWER = {
    "class": _is_name,
    "tags": lambda value: isinstance(value, list) and all(map(_is_name, value)),
    "value": _is_number,
    "values": lambda value: isinstance(value, list) and all(map(_is_number, value)),
}


def _by_row(content: dict[str, Any], name: str) -> dict[int, Any]:
    entries = content.get(name)
    if not isinstance(entries, list):
        raise ValueError(f"it has no list of {name}")
    for entry in entries:
        if not (isinstance(entry, list) and len(entry) == 2 and type(entry[0]) is int):
            raise ValueError(f"its {name} hold {entry!r}, which is not a row with a target")
        if not 0 <= entry[0] < content["rows"]:
            raise ValueError(f"its {name} name row {entry[0]} of {content['rows']}")
    if len(table := dict(entries)) < len(entries):
        raise ValueError(f"its {name} name a row twice")
    return table


def _parsed(text: bytes) -> Answers:
    content = json.loads(text)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError("it was not saved by a review page")
    if content.get("version") != VERSION:
        raise ValueError(f"its version is {content.get('version')!r}, and this release reads 1")
    if type(content.get("rows")) is not int or content.get("kind") not in [*_IS_ANSWER]:
        raise ValueError("it does not say what data it is for")
    answers, given = _by_row(content, "answers"), _by_row(content, "given")
    for row, answer in answers.items():
        if row not in given or not _IS_ANSWER[content["kind"]](answer):
            raise ValueError(f"it has the answer {answer!r} for row {row}, which no page allows")
    if content["kind"] == "tags":
        answers = {row: frozenset(tags) for row, tags in answers.items()}
    given = {row: tuple(old) if isinstance(old, list) else old for row, old in given.items()}
    return Answers(answers, content["rows"], given)


def _read(path: str | os.PathLike[str]) -> Answers:
    try:
        return _parsed(Path(path).read_bytes())
    except (ValueError, OverflowError, RecursionError) as error:
        raise ValueError(
            f"{os.fspath(path)} is damaged, or is no file of answers: {error}. Open its page in "
            "the browser that was used, which still has the answers, and save them again"
        ) from None


def read_answers(path: str | os.PathLike[str], *more: str | os.PathLike[str]) -> dict[int, Any]:
    """The answers that were saved from a page, as a mapping to pass as ``checked``.

    The mapping knows what data the page showed, and a fit of other data refuses it.

    Args:
        path: a file that a page of :func:`write_page` saved.
        *more: the files of later rounds. Of two answers for one row, the later counts.

    Raises:
        ValueError: if a file is damaged, or the files are for different data.
    """
    answers = _read(path)
    for other in more:
        later = _read(other)
        differ = any(answers.given.get(row, old) != old for row, old in later.given.items())
        if differ or later.rows != answers.rows:
            raise ValueError(
                f"{os.fspath(other)} holds answers for other data than {os.fspath(path)}; "
                "pass only the files for the data that you fit"
            )
        answers.update(later)
        answers.given.update(later.given)
    return answers
