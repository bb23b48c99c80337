"""What an autoregression expects at some points of a series, given all the others.

Those are the values that minimise the sum of squared errors. Conjugate gradients find them, with
the curvature as the preconditioner, and stop when the squared gradient in its units is under that
of ``tolerance`` times the least scale. A gap takes about as many steps as it has points.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.numeric import positive
from .inputs import Series, Settings
from .model import Model


class _Job(NamedTuple):
    model: Model
    scaling: Tensor  # one over the curvature at the free points, and 0 elsewhere
    enough: Tensor

    def take(self, problems: Tensor) -> _Job:
        return loop.take(self, problems)


class _Descent(NamedTuple):
    series: Tensor
    gradient: Tensor
    direction: Tensor
    size: Tensor


def _step(job: _Job, state: _Descent, _: int) -> tuple[_Descent, loop.Progress]:
    series, gradient, direction, size = state
    image = job.model.gradient(job.model.filter(direction))
    length = size / positive((direction * image).sum(-1, True))
    series, gradient = series + length * direction, gradient + length * image
    after = (job.scaling * gradient.square()).sum(-1, True)
    direction = after / positive(size) * direction - job.scaling * gradient
    return _Descent(series, gradient, direction, after), loop.Progress(after[:, 0] <= job.enough)


def impute(
    series: Series,
    model: Model,
    start: Tensor,
    wrong: Tensor,
    scale: Tensor,
    settings: Settings,
    target: Tensor | float = 0,
) -> Tensor:
    """The series with its unseen and ``wrong`` points filled in, from their values in ``start``.

    Its errors are brought as near as they can be to ``target``.
    """
    free = wrong | ~series.seen
    start = torch.where(free, start, series.values)
    scaling = free / model.curvature(free.shape[-1])
    gradient = model.gradient(model.errors(start) - target)
    size = (scaling * gradient.square()).sum(-1, True)
    job = _Job(model, scaling, (settings.tolerance * scale.amin(-1)).square())
    first = _Descent(start, gradient, -scaling * gradient, size)
    return loop.iterate(_step, job, first, settings.most_steps)[0].series
