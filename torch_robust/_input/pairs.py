"""Preference pairs that list the winner first: no intercept, and every label the same.

Without an intercept, ``(x, y)`` and ``(-x, 1 - y)`` are the same observation. A judge of labels
needs two classes, so about half of the rows are mirrored. If the choice is an odd function of
``x``, the orientation that a pair ends in does not depend on who won, and the new labels follow
the logistic model with the same coefficients.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._core.compressed import Compressed
from .._core.numeric import uniform, widest
from .._core.rows import Rows, Stream
from .data import Data
from .job import Job
from .targets import ABSURD, as_floats, in_use

_FREQUENCY = 100.0  # radians per unit of log: the choice turns whenever a projection grows by 3%


def _projected(x: Tensor | Stream | Compressed, direction: Tensor) -> Tensor:
    """``(B, n)`` products of the rows with a ``(d,)`` direction, in that one's precision."""
    if isinstance(x, Compressed):
        return x.to(direction.dtype).times(direction[None])
    rows = Rows(x.detach() if isinstance(x, Tensor) else x, direction.dtype)
    return rows.forward(direction.expand(rows.batch, 1, -1))[:, 0]


def _times_signs(x: Tensor | Stream | Compressed, signs: Tensor) -> Tensor | Stream | Compressed:
    """The rows times ``(B, n)`` signs, in the precision of those."""
    if isinstance(x, Tensor):
        return x * signs[..., None]
    if isinstance(x, Compressed):
        return replace(x, values=x.values * signs[0, x.rows])

    def chunks() -> Iterator[Tensor]:
        start = 0
        for chunk in x.chunks():
            yield chunk * signs[:, start : start + chunk.shape[1], None]
            start += chunk.shape[1]

    return replace(x, chunks=chunks)


def rows_to_mirror(data: Data, job: Job) -> Tensor | None:
    """``(B, n)`` bool, or ``None`` if no problem is one of pairs with the winner on one side.

    A row is mirrored where ``sign(p) sin(c log|p|) < 0``, for its projection ``p`` on a fixed
    direction. That is as good as a coin at any scale, and depends on the row's own values alone.
    """
    options = job.options
    if options.bias or options.loss not in ("logistic", "hinge") or data.var_weight is not None:
        return None
    y = as_floats(data.y)
    used, first = in_use(data, y), y[:, 0] > 0
    decided = used if data.soft is None else used & (data.soft[:, 0] != data.soft[:, 1])
    one_sided = job.shards.sum(torch.stack([decided & first, decided & ~first])).amin(0) == 0
    if not bool(one_sided.any()):
        return None
    direction = 1 + uniform((data.x.shape[2],), 0, y.new_empty(0, dtype=widest(y.device)))
    projection = _projected(data.x, direction)
    if data.offset is not None:
        projection = projection + data.offset
    coin = projection.sign() * (_FREQUENCY * projection.abs().log()).sin()
    return (coin < 0) & one_sided[:, None]


def mirrored(data: Data, rows: Tensor) -> Data:
    """The same observations, with the sides of ``(B, n)`` ``rows`` exchanged."""
    y, signs = as_floats(data.y), 1 - 2 * rows.to(data.dtype)
    labels = ((y > 0) ^ rows[:, None]).to(y.dtype)
    return replace(
        data,
        mended=data.mended and mirrored(data.mended, rows),
        x=_times_signs(data.x, signs),
        y=torch.where(y.abs() < ABSURD, labels, y),
        offset=None if data.offset is None else data.offset * signs,
        soft=None if data.soft is None else data.soft.flip(1).where(rows[:, None], data.soft),
    )
