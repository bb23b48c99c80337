"""An autoregression of a whole series, with its order chosen by the information criterion."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.lags import convolve, spread_back
from .._core.linalg import factorize
from .._core.numeric import eps, pick, positive
from .._core.rows import Rows

_MOST_LAGS = 30  # covers a daily season of hours, and two yearly seasons of months
_POINTS_PER_LAG = 8  # with fewer, the criterion starts to favour orders that interpolate
_YEAR, _YEARS = 12, 5  # from five years of months, a year's lags are tried all the same
_ROWS_PER_LAG = 4  # the same, where gaps and outliers have taken many rows
_ROUNDING = 0.7  # of the digits of a sum of squares survive a Gram matrix and its factor


class Model(NamedTuple):
    """The map from a series to its one-step errors.

    The first points lack some of their lags. Each is predicted from those that it has, and its
    error is scaled to the variance of the others, as in the exact Gaussian likelihood.

    Attributes:
        taps: ``(B, p + 1)``: 1, then minus each lag's coefficient, and 0 past ``order``.
        head: ``(B, p, p)``, the same map for the first ``p`` points, as a matrix.
        intercepts: ``(B, p + 1)``, of the first ``p`` points and then of all the others.
        order: ``(B,)``.
    """

    taps: Tensor
    head: Tensor
    intercepts: Tensor
    order: Tensor

    def trim(self, p: int) -> Model:
        """The same models without the lags past ``p``, which none of them may use."""
        taps, intercepts = self.taps[:, : p + 1], self.intercepts[:, : p + 1]
        return Model(taps, self.head[:, :p, :p], intercepts, self.order)

    def filter(self, series: Tensor) -> Tensor:
        """The linear part of :meth:`errors`."""
        first = (self.head * series[:, None, : self.head.shape[-1]]).sum(-1)
        return torch.cat([first, convolve(series, self.taps)], -1)

    def diagonal(self, n: int) -> Tensor:
        """How much of each of ``n`` points enters its own error."""
        return pad(self.head.diagonal(dim1=1, dim2=2), (0, n - self.head.shape[-1]), value=1.0)

    def errors(self, series: Tensor) -> Tensor:
        errors, p = self.filter(series), self.head.shape[-1]
        errors[:, :p] -= self.intercepts[:, :p]
        errors[:, p:] -= self.intercepts[:, p:]
        return errors

    def gradient(self, errors: Tensor) -> Tensor:
        """Of half the sum of squared ``errors``, at each point: the transpose of :meth:`filter`."""
        p = self.head.shape[-1]
        gradient = spread_back(errors[:, p:], self.taps)
        gradient[:, :p] += (self.head * errors[:, :p, None]).sum(1)
        return gradient

    def gradient_variance(self, variances: Tensor) -> Tensor:
        """For independent errors. With ``variances`` of 1, it is that sum's curvature."""
        return self._replace(taps=self.taps.square(), head=self.head.square()).gradient(variances)


def most_lags(n: int) -> int:
    return max(min(n // _POINTS_PER_LAG, _MOST_LAGS), _YEAR * (n >= _YEARS * _YEAR), 1)


def select(
    series: Tensor,
    weights: Tensor,
    floor: Tensor,
    scale: Tensor | None = None,
    order: Tensor | None = None,
) -> Model:
    """Weighted least squares at ``order``, or at that with the least BIC.

    ``weights`` is a mask, and ``scale`` holds the errors' standard deviations if they differ.
    All orders are compared on the same rows. With the columns in the order intercept, lag 1,
    lag 2 and so on, one Cholesky factor holds every order's fit.
    """
    p = most_lags(series.shape[-1])
    weights = weights[:, p:]
    mass = weights.sum(-1, True).clamp_min(2)
    if scale is not None:
        weights = weights / scale[:, p:].square()
        weights = weights * (mass / positive(weights.sum(-1, True)))
    gram = (
        Rows(series.unfold(-1, weights.shape[-1], 1).mT, series.dtype, ones=True)
        .gram(weights)
        .flip(1, 2)
    )
    lags = torch.arange(p + 1, device=series.device)
    columns = lags + (lags > 0)  # column 1 is the response
    factor, total = factorize(gram[:, columns][:, :, columns]), gram[:, 1, 1:2]
    explained = factor.whiten(gram[:, 1:2, columns])
    rounding = mass * floor.square() + eps(total) ** _ROUNDING * total
    squares = positive((total - explained[:, 0].square().cumsum(-1)).maximum(rounding))
    if order is None:
        criterion = mass * squares.log() + lags * mass.log()
        criterion = criterion.masked_fill(_ROWS_PER_LAG * lags > mass, torch.inf)
        order = criterion.argmin(-1).clamp_min(1)

    # Row t is the model of point t, whose order is the lesser of t and the chosen one.
    orders = lags.minimum(order[:, None])
    theta = factor.unwhiten(explained * (lags <= orders[..., None]))
    shrink = (pick(squares, order)[:, None] / squares.gather(-1, orders)).sqrt()
    taps = pad(-theta[..., 1:], (1, 0), value=1.0) * shrink[..., None]
    lag_of = (lags[:p, None] - lags[:p]).clamp_min(0).expand(len(series), p, p)
    return Model(taps[:, p], taps.gather(-1, lag_of).tril(), theta[..., 0] * shrink, order)
