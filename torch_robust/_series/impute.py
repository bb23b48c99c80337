"""What an autoregression expects at some points of a series, given all the others."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.numeric import positive
from .model import Model

_MOST_STEPS = 500  # a gap takes about as many steps as it has points


class _Job(NamedTuple):
    model: Model
    scaling: Tensor  # one over the curvature at the free points, and 0 elsewhere
    enough: Tensor

    def take(self, problems: Tensor) -> _Job:
        return loop.take(self, problems)


class _Search(NamedTuple):
    series: Tensor
    descent: Tensor
    direction: Tensor
    size: Tensor


def _step(job: _Job, state: _Search, _: int) -> tuple[_Search, loop.Progress]:
    series, descent, direction, size = state
    image = job.model.gradient(job.model.filter(direction))
    length = (size / positive((direction * image).sum(-1)))[:, None]
    descent = torch.addcmul(descent, length, image, value=-1)
    scaled = descent * job.scaling
    after = (scaled * descent).sum(-1)
    following = scaled.addcmul_((after / positive(size))[:, None], direction)
    state = _Search(torch.addcmul(series, length, direction), descent, following, after)
    return state, loop.Progress(after <= job.enough)


def impute(model: Model, series: Tensor, free: Tensor, tolerance: Tensor) -> Tensor:
    """``series`` with its ``free`` points set to minimise the squared errors.

    Conjugate gradients start from their present values, and stop when less than the square of
    the ``(B, 1)`` ``tolerance`` is left to gain.
    """
    scaling = free / positive(model.gradient_variance(torch.ones_like(series)))
    descent = model.gradient(model.errors(series)).neg_()
    direction = descent * scaling
    start = _Search(series, descent, direction, (direction * descent).sum(-1))
    job = _Job(model, scaling, tolerance[:, 0].square())
    return loop.iterate(_step, job, start, _MOST_STEPS)[0].series
