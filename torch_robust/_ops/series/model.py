"""An autoregression of a whole series, with its order chosen by the information criterion."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import native
from ..._core.lags import convolve, spread_back
from ..._core.linalg import factorize
from ..._core.numeric import eps, pick, positive
from ..._core.rows import Rows
from .inputs import Settings


class Model(NamedTuple):
    """The map from a series ``x`` to its one-step errors, ``e = A x - c``.

    The first points lack some of their lags. Each is predicted from those that it has, and its
    error is scaled to the variance of the others, as in the exact Gaussian likelihood.

    Attributes:
        taps: ``(B, p + 1)``: 1, then minus each lag's coefficient, and 0 past ``order``.
        head: ``(B, p, p)``, the corner of ``A`` for the first ``p`` points.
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
        """``A x``."""
        first = (self.head * series[:, None, : self.head.shape[-1]]).sum(-1)
        return torch.cat([first, convolve(series, self.taps)], -1)

    def errors(self, series: Tensor) -> Tensor:
        later = self.intercepts[:, -1:].expand(-1, series.shape[-1] - self.head.shape[-1])
        return self.filter(series) - torch.cat([self.intercepts[:, :-1], later], -1)

    def gradient(self, errors: Tensor) -> Tensor:
        """``A' e``, the gradient in ``x`` of half the sum of squared errors."""
        p, n = self.head.shape[-1], errors.shape[-1]
        first = (self.head * errors[:, :p, None]).sum(1)
        return pad(first, (0, n - p)) + spread_back(errors[:, p:], self.taps)

    def gradient_variance(self, variances: Tensor) -> Tensor:
        """That of ``A' e``, for independent errors with these ``variances``."""
        return self._replace(taps=self.taps.square(), head=self.head.square()).gradient(variances)

    def diagonal(self, n: int) -> Tensor:
        """Of ``A``: how much of each of ``n`` points enters its own error."""
        return pad(self.head.diagonal(dim1=1, dim2=2), (0, n - self.head.shape[-1]), value=1.0)

    def curvature(self, n: int) -> Tensor:
        """The diagonal of ``A' A``."""
        return positive(self.gradient_variance(self.taps.new_ones(len(self.taps), n)))


def fit_model(
    series: Tensor,
    trusted: Tensor,
    floor: Tensor,
    settings: Settings,
    scale: Tensor | None = None,
    order: Tensor | None = None,
) -> Model:
    """Least squares on the ``trusted`` points, at ``order`` or at that with the least BIC.

    ``scale`` holds the errors' standard deviations, if they differ. All orders are compared on the
    same rows. With the columns in the order intercept, lag 1, lag 2 and so on, one Cholesky factor
    holds every order's fit.
    """
    p = settings.lags
    weights = trusted[:, p:].to(series)
    rows = weights.sum(-1, True).clamp_min(2)
    if scale is not None:
        weights = weights / scale[:, p:].square()
        weights = weights * (rows / positive(weights.sum(-1, True)))
    windows = series.unfold(-1, weights.shape[-1], 1).mT
    gram = Rows(windows, series.dtype, ones=True).gram(weights).flip(1, 2)
    lags = torch.arange(p + 1, device=series.device)
    columns = lags + (lags > 0)  # column 1 is the response
    factor, total = factorize(gram[:, columns][:, :, columns]), gram[:, 1, 1:2]
    explained = factor.whiten(gram[:, 1:2, columns])
    # About 70% of the digits of a sum of squares survive a Gram matrix and its factor.
    rounding = rows * floor[:, None].square() + eps(total) ** 0.7 * total
    squares = positive((total - explained[:, 0].square().cumsum(-1)).maximum(rounding))
    if order is None:
        criterion = rows * squares.log() + lags * rows.log()
        criterion = criterion.masked_fill(settings.rows_per_lag * lags > rows, torch.inf)
        order = criterion.argmin(-1).clamp_min(1)

    # Row t is the model of point t, whose order is the lesser of t and the chosen one.
    orders = lags.minimum(order[:, None])
    theta = factor.unwhiten(explained * (lags <= orders[..., None]))
    shrink = (pick(squares, order)[:, None] / squares.gather(-1, orders)).sqrt()
    taps = pad(-theta[..., 1:], (1, 0), value=1.0) * shrink[..., None]
    lag_of = (lags[:p, None] - lags[:p]).clamp_min(0).expand(len(series), p, p)
    return Model(taps[:, p], taps.gather(-1, lag_of).tril(), theta[..., 0] * shrink, order)


def choose_order(series: Tensor, trusted: Tensor, floor: Tensor, settings: Settings) -> Tensor:
    """The ``(B,)`` orders that :func:`fit_model` would choose."""
    if native.usable(series, trusted, floor):
        return native.run("choose_order", series, trusted, floor, settings)[0]
    return fit_model(series, trusted, floor, settings).order
