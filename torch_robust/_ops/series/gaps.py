"""The missing points of a series, drawn from what its autoregression says of them.

An expected value lacks the noise of a real one, and is a linear function of the later points. A fit
to such values understates the scale, and where gaps are many it is exact and explosive. So the gaps
are drawn instead, as in simulated EM (Nielsen 2000). Let ``A x - c`` be the model's one-step errors
on a series ``x``, ``s`` their standard deviations, and ``z`` standard Gaussian. Then the values in
the gaps that minimise ``|A x - c - s z|^2`` are a draw from the model, given the readings.

The first fit repeats the last reading across each gap. Then draws and fits alternate, always with
the same ``z``, until the errors' size falls by less than a share ``tolerance``.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop, native
from ..._core.lags import carry_forward
from .impute import impute
from .inputs import Series, Settings
from .model import fit_model
from .search import Suspects


class _Job(NamedTuple):
    series: Series
    additive: Tensor
    trusted: Tensor
    scale: Tensor
    noise: Tensor

    def take(self, problems: Tensor) -> _Job:
        return loop.take(self, problems)


class _Draw(NamedTuple):
    values: Tensor
    size: Tensor  # of the errors, over the job's scale


def _redraw(job: _Job, old: _Draw, _: int, settings: Settings) -> tuple[_Draw, loop.Progress]:
    series, additive, trusted, scale, noise = job
    model = fit_model(old.values, trusted, series.floor, settings, scale)
    model = model.trim(int(model.order.amax()))
    squares = (trusted * (model.errors(old.values) / scale).square()).sum(-1)
    size = (squares / (trusted.sum(-1) - model.order - 1).clamp_min(1)).sqrt()
    target = size[:, None] * scale * noise
    values = impute(series, model, old.values, additive, scale, settings, target)
    return _Draw(values, size), loop.Progress(size >= (1 - settings.tolerance) * old.size)


def draw_gaps(
    series: Series, outliers: Suspects, gaps: Tensor, noise: Tensor, settings: Settings
) -> Tensor:
    """The series with its ``gaps`` and wrong readings drawn, from the ``(B, n)`` ``noise``, z."""
    filled, additive, shocks, scale = *outliers[:3], outliers.scale
    right = series.seen & ~additive
    start = carry_forward(torch.where(right, series.values, filled), ~gaps)
    job = _Job(series, additive, right & ~shocks, scale, noise)
    if native.usable(*series, start, scale, noise):
        return native.run("draw_gaps", *series, *job[1:], start, settings)[0]
    first = _Draw(start, torch.full_like(series.floor, torch.inf))
    step = partial(_redraw, settings=settings)
    return loop.iterate(step, job, first, settings.most_rounds)[0].values
