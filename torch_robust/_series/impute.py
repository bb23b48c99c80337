"""What an autoregression expects at some points of a series, given all the others."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.lags import convolve, spread_back
from .._core.numeric import positive


class Model(NamedTuple):
    """``taps`` is ``(B, order + 1)``: 1, then minus each lag's coefficient.

    The first ``order`` points have no lags, so a ``(B,)`` ``anchor`` draws them weakly to zero:
    it is the noise variance over the series' own.
    """

    taps: Tensor
    intercept: Tensor
    anchor: Tensor

    @property
    def order(self) -> int:
        return self.taps.shape[-1] - 1

    def innovations(self, series: Tensor) -> Tensor:
        """The one-step errors of every point that has all of its lags."""
        return convolve(series, self.taps).sub_(self.intercept[:, None])

    def strain(self, series: Tensor, errors: Tensor) -> Tensor:
        """The gradient of half the sum of squared ``errors`` at each point."""
        gradient = spread_back(errors, self.taps)
        gradient[:, : self.order].addcmul_(series[:, : self.order], self.anchor[:, None])
        return gradient

    def stiffness(self, n: int) -> Tensor:
        """That sum's curvature at each point, which is one over its interpolation variance."""
        ones = self.taps.new_ones(len(self.taps), n)
        return self._replace(taps=self.taps.square()).strain(ones, ones[:, self.order :])


class _Job(NamedTuple):
    model: Model
    scaling: Tensor  # one over the stiffness at the free points, and 0 elsewhere
    enough: Tensor

    def take(self, problems: Tensor) -> _Job:
        return loop.take(self, problems)


class _Search(NamedTuple):
    series: Tensor
    pull: Tensor
    direction: Tensor
    size: Tensor


def _step(job: _Job, state: _Search, _: int) -> tuple[_Search, loop.Progress]:
    series, pull, direction, size = state
    image = job.model.strain(direction, convolve(direction, job.model.taps))
    length = (size / positive((direction * image).sum(-1)))[:, None]
    pull = torch.addcmul(pull, length, image, value=-1)
    scaled = pull * job.scaling
    after = (scaled * pull).sum(-1)
    following = scaled.addcmul_((after / positive(size))[:, None], direction)
    state = _Search(torch.addcmul(series, length, direction), pull, following, after)
    return state, loop.Progress(after <= job.enough)


def impute(model: Model, series: Tensor, scaling: Tensor, enough: Tensor, max_iter: int) -> Tensor:
    """``series`` with its free points set to minimise the squared errors, by conjugate gradients.

    ``scaling`` is one over the stiffness at the free points and 0 elsewhere. Their present values
    are the start, and it stops when less than ``enough`` is left to gain.
    """
    pull = model.strain(series, model.innovations(series)).neg_()
    direction = pull * scaling
    start = _Search(series, pull, direction, (direction * pull).sum(-1))
    return loop.iterate(_step, _Job(model, scaling, enough), start, max_iter)[0].series
