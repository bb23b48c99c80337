"""One call of ``fit``, as all of its ranks see it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core.blas import block_size
from .._core.shards import Shards
from .coding import Coding
from .data import Data
from .options import Options
from .ranks import require_same

_ROWS_PER_BLOCK = 1 / 8  # of a piece: the judges hold some hundreds of numbers for each row
_COLUMNS = 16  # beyond these, a row counts as several
_COMPILED_GAIN = 2  # times the rows; the kernels keep their working numbers in cache


@dataclass(frozen=True)
class Job:
    """``n`` counts the rows of all ranks, and ``options.classes`` the classes that are fitted."""

    options: Options
    shards: Shards
    n: int
    seed: int
    coding: Coding


def agree(
    shards: Shards, options: Options, data: Data, coding: Coding, seed: int
) -> tuple[Job, Data]:
    """The job, and the data with weights if any rank has some."""
    require_same(
        shards,
        columns=data.x.shape[2],
        batch=data.layout.batch,
        dtype=(data.dtype, data.precision),
        offset=data.offset is not None,
    )
    mine = (data.x.shape[1], seed, data.weights is not None)
    sizes, seeds, weighted = zip(*shards.share(mine), strict=True)
    if sum(sizes) == 0:
        raise ValueError("x has no rows on any rank; pass some data")
    classes = len(coding.fitted) if options.loss == "cross_entropy" else None
    if any(weighted) and data.weights is None:
        ones = torch.ones_like(data.y[:, 0], dtype=data.dtype)
        data = data.both(lambda either: replace(either, weights=ones))
    return Job(replace(options, classes=classes), shards, sum(sizes), seeds[0], coding), data


def _problems_per_piece(data: Data, job: Job) -> int:
    rows = job.n * max(data.x.shape[2] / _COLUMNS, 1)
    if data.y.is_cpu:
        rows /= _COMPILED_GAIN
    return max(int(_ROWS_PER_BLOCK * block_size(data.y.device) / rows), 1)


def parts_of(data: Data, job: Job) -> list[Data]:
    """A large batch in equal pieces, so the working memory is a piece's."""
    size = data.x.shape[0]
    step = math.ceil(size / math.ceil(size / _problems_per_piece(data, job)))
    return [data.part(slice(start, start + step)) for start in range(0, size, step)]


def _as_problems(tags: slice, data: Data) -> Data:
    """Some of the tags, each as a problem."""
    problems, count, _ = data.y[:, tags].shape
    shared = {name: getattr(data, name) for name in ("x", "weights", "offset", "var_weight")}
    shared["cluster"] = data.cluster
    fields: dict[str, Any] = {
        name: value[:, None].expand(problems, count, *value.shape[1:]).flatten(0, 1)
        for name, value in shared.items()
        if isinstance(value, Tensor)
    }
    for name in ("y", "unlabelled", "checked"):
        if (value := getattr(data, name)) is not None:
            fields[name] = value[:, tags].flatten(0, 1)[:, None]
    if data.unlabelled is not None:
        fields["weights"] = fields["weights"] * ~fields["unlabelled"][:, 0]
    return replace(data, **fields)


def tags_of(data: Data, job: Job) -> Iterator[Data]:
    """Each tag or output as a problem of its own, in batches of as many tags as make one piece.

    The batch runs over problems, and within each over tags. Large or streamed features go one tag
    at a time, so they are never copied.
    """
    (problems, k, _), x = data.y.shape, data.x
    step = max(_problems_per_piece(data, job) // problems, 1)
    if not isinstance(x, Tensor) or job.shards.size > 1:  # another rank's rows may be streamed
        step = 1
    for start in range(0, k, step):
        yield data.both(partial(_as_problems, slice(start, start + step)))
