"""Smooth functions of the features, which show whether a linear model of labels bends.

A linear model of real data is an approximation. Its misfit is shared by neighbouring rows, so
these functions absorb it, and only what a row does not share can speak against it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.moments import MAD_TO_SD, median_and_reach
from .._core.numeric import asinh, normal_quantile, positive, signs, uniform
from .._core.problem import Problem
from .._core.rows import Rows
from .._core.select import quantile
from .._ops.columns import Columns
from .._solvers import least_squares as ls
from .._solvers.plain import spare_rows
from .scale import mean_square_limit

_MOST_VIEWS = 48  # with more columns than this, as many random mixtures stand in for them
_KNOTS = (-2.0, -1.0, 0.0, 1.0, 2.0, 4.0)  # of the spline, in spreads of the linear prediction
_MOST_WAVES, _ROWS_PER_WAVE = 32, 20
_STIFFNESS = 0.3  # ridge per function, so that together they are expected to be as large as noise
_CENTRAL = 3.5  # usual distances from the columns' medians
_SIGNIFICANT = 2.0  # standard errors, a level of 0.05
_WILD = 4.0  # standard deviations of the noise, beyond which a row disagrees with a start
_LEAST_SD = 1e-4  # in spreads of the targets, for exact fits and ties


class Bends(NamedTuple):
    """Bounded or slowly growing functions: waves, then the gentle ones, then a constant.

    The waves are random Fourier features, for interactions. The gentle functions are each column's
    inverse hyperbolic sine, and a spline of a first linear prediction.

    Attributes:
        views: ``(B, c + 1, d)`` linear maps to standardised columns and, last, the prediction.
        origin: ``(B, c + 1, 1)``, subtracted from those.
        frequencies: ``(B, m, c)``.
        phases: ``(B, m, 1)``.
    """

    views: Tensor
    origin: Tensor
    frequencies: Tensor
    phases: Tensor

    def at(self, x: Tensor) -> Tensor:
        """``(B, q, n)`` values at ``(B, n, p)`` rows."""
        views = (self.views @ x[..., : self.views.shape[-1]].mT).sub_(self.origin)
        gentle = asinh(views)
        waves = torch.baddbmm(self.phases, self.frequencies, gentle[:, :-1]).sin_()
        steps = (views[:, -1:] - views.new_tensor(_KNOTS)[:, None]).tanh_()
        return torch.cat([waves, gentle, steps, torch.ones_like(steps[:, :1])], 1)

    def design(self, sample: Problem, functions: Tensor) -> Problem:
        """The sample with ``functions``, from :meth:`at`, as penalised columns after its own."""
        x, q = sample.rows.dense()[..., : sample.d], functions.shape[1]
        used = q - (self.phases == 0).sum(1, dtype=x.dtype)
        ridge = (_STIFFNESS * used / sample.total[:, None]).expand(-1, q - 1)
        l2 = torch.cat([sample.l2[:, : sample.d], ridge, ridge[:, :1] * 0], 1)
        rows = Rows(torch.cat([x.mT, functions], 1).mT, x.dtype)
        return replace(sample, rows=rows, l2=l2, bias=True)


def bends_for(sample: Problem, columns: Columns, theta: Tensor) -> Bends:
    """The functions for an in-memory ``sample``, whose first output ``theta`` roughly predicts."""
    d, inverse = sample.d, 1 / columns.spread.mT
    if d > _MOST_VIEWS:
        views = signs((_MOST_VIEWS, d), sample.seed, theta) * inverse / d**0.5
    else:
        views = torch.diag_embed(inverse[:, 0])
    slopes = theta[:, :1, :d]
    predictions = slopes @ sample.rows.dense()[..., :d].mT
    centre, spread = (v[..., None] for v in median_and_reach(predictions, sample.weights[:, None]))
    origin = torch.cat([views @ columns.centre, centre / spread], 1)

    # Each problem uses as many of the same waves as its rows can support; the rest are zero.
    wanted = (sample.total / _ROWS_PER_WAVE).floor().clamp_max(_MOST_WAVES)
    count, c = int(wanted.amax()), views.shape[1]
    used = (torch.arange(count, device=theta.device) < wanted[:, None])[..., None]
    draws = uniform((_MOST_WAVES, c + 1), sample.seed + 1, theta)[:count].clamp(1e-6, 1 - 1e-6)
    frequencies = normal_quantile(draws[:, 1:]) / c**0.5 * used
    phases = 2 * math.pi * draws[:, :1] * used
    return Bends(torch.cat([views, slopes / spread], 1), origin, frequencies, phases)


def _standardized(sample: Problem, theta: Tensor) -> Tensor:
    """``(B, k, n)`` residuals in robust standard deviations.

    Trimming fits its own half of the rows too well, the more so the fewer there are to spare.
    """
    residuals, weights = sample.residuals(theta), sample.weights[:, None]
    sd = MAD_TO_SD * quantile(residuals.abs(), weights, 0.5)
    sd = sd * (sample.total / spare_rows(sample, sample.weights))[:, None] ** 3
    return residuals / sd.clamp_min(_LEAST_SD)[..., None]


def _agreeing(sample: Problem, columns: Columns, theta: Tensor) -> Tensor:
    squares = _standardized(sample, theta).square_().mean(1)
    return sample.weights * (columns.near & (squares < _WILD**2))


def bend_of(sample: Problem, columns: Columns, bends: Bends, theta: Tensor) -> Tensor:
    """The ``(B, k, n)`` part of the residuals that a bend explains, in standard deviations.

    It is shrunk as by James and Stein, and is 0 unless a chi-squared test finds it. Remote rows
    have no say: alone, they could always be explained by a bend. Rows that disagree with ``theta``
    have a bounded one.
    """
    kept, residuals = _agreeing(sample, columns, theta), sample.residuals(theta)
    limit = (residuals.abs() * kept.sign()[:, None]).amax(-1, keepdim=True)
    kept = sample.weights * columns.near * (columns.distance < _CENTRAL * columns.usual)
    straight, shares = replace(sample, y=residuals.clamp(-limit, limit)), kept[:, None]
    factor = sample.factor(sample.rows.gram(kept), sample.ridge(kept))
    z = straight.residuals(ls.solve(straight, kept, factor, steps=1))
    variance = (z.square() * shares).sum(-1) / spare_rows(sample, kept)[:, None]
    z = z / variance.sqrt().clamp_min(_LEAST_SD)[..., None]

    bent = bends.design(replace(sample, y=z), bends.at(sample.rows.dense()))
    curved = bent.factor(bent.rows.gram(kept), bent.ridge(kept))
    fitted = bent.rows.forward(ls.solve(bent, kept, curved, steps=1))
    used = 1 - bent.ridge(kept) * curved.root.square().sum(1)
    freedom = used[:, sample.d : -1].sum(-1).clamp_min(1)
    explained = (fitted * z * shares).sum(-1).amax(-1) / freedom
    strength = 1 - mean_square_limit(_SIGNIFICANT, freedom) / positive(explained)
    return fitted * strength.clamp_min(0)[:, None, None]
