"""Smooth functions of the features, which let a model of the clean rows bend.

A linear model of real data is an approximation. Its misfit is shared by neighbouring rows, so
these functions absorb it, and only what a row does not share can speak against it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import factorize
from .._core.moments import MAD_TO_SD, median_and_reach, weighted_mean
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
_LEAST_STRENGTH = 0.01  # keeps the ridge finite
_CENTRAL = 3.5  # usual distances from the columns' medians
_SIGNIFICANT = 2.0  # standard errors, a level of 0.05
_SMOOTHING = 30.0  # rows' worth of belief that a gentle function says nothing about the noise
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

    @property
    def waves(self) -> int:
        return self.phases.shape[1]

    def at(self, x: Tensor) -> Tensor:
        """``(B, q, n)`` values at ``(B, n, p)`` rows."""
        views = (self.views @ x[..., : self.views.shape[-1]].mT).sub_(self.origin)
        gentle = asinh(views)
        waves = torch.baddbmm(self.phases, self.frequencies, gentle[:, :-1]).sin_()
        steps = (views[:, -1:] - views.new_tensor(_KNOTS)[:, None]).tanh_()
        return torch.cat([waves, gentle, steps, torch.ones_like(steps[:, :1])], 1)

    def design(self, sample: Problem, functions: Tensor, strength: Tensor | float = 1.0) -> Problem:
        """The sample with ``functions``, from :meth:`at`, as penalised columns after its own.

        ``strength``, from 0 to 1, is how much of a bend is expected.
        """
        x, q = sample.rows.dense()[..., : sample.d], functions.shape[1]
        used = q - (self.phases == 0).sum(1, dtype=x.dtype)
        ridge = (_STIFFNESS * used / sample.total[:, None] / (strength + _LEAST_STRENGTH)).expand(
            -1, q - 1
        )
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


class Bend(NamedTuple):
    """What the rows that agree with a linear fit show of a bend, in standard deviations.

    Attributes:
        unit: ``(B, k)``, that standard deviation.
        residuals: ``(B, k, n)`` of least squares on those rows.
        values: ``(B, k, n)``, the part of them that a bend explains.
        strength: ``(B, 1)`` share of the fitted bend that is beyond chance; 0 if there is no sign.
        uneven: ``(B, 1)``, whether the size of the noise changes with the features.
        leverage: ``(B, n)`` in the linear fit.
        spare: ``(B, 1)`` degrees of freedom.
        functions: the values of :meth:`Bends.at`.
    """

    unit: Tensor
    residuals: Tensor
    values: Tensor
    strength: Tensor
    uneven: Tensor
    leverage: Tensor
    spare: Tensor
    functions: Tensor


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


def bend_of(
    sample: Problem, columns: Columns, bends: Bends, theta: Tensor, clip: bool = False
) -> Bend:
    """Chi-squared tests of the residuals and of their sizes, with James and Stein's shrinkage.

    Remote rows have no say: alone, they could always be explained by a bend or by more noise.
    Rows that disagree with ``theta`` have none either, or with ``clip`` a bounded one.
    """
    kept, residuals = _agreeing(sample, columns, theta), sample.residuals(theta)
    if clip:
        limit = (residuals.abs() * kept.sign()[:, None]).amax(-1, keepdim=True)
        kept, residuals = sample.weights * columns.near, residuals.clamp(-limit, limit)
    kept = kept * (columns.distance < _CENTRAL * columns.usual)
    straight, shares = replace(sample, y=residuals), kept[:, None]
    factor = sample.factor(sample.rows.gram(kept), sample.ridge(kept))
    z = straight.residuals(ls.solve(straight, kept, factor, steps=1))
    spare = spare_rows(sample, kept)[:, None]
    unit = ((z.square() * shares).sum(-1) / spare).sqrt().clamp_min(_LEAST_SD)
    z /= unit[..., None]
    sizes = z.abs().sub_(weighted_mean(z.abs(), shares))
    sizes *= positive(weighted_mean(sizes.square(), shares)).rsqrt()

    functions = bends.at(sample.rows.dense())
    bent = bends.design(replace(sample, y=torch.cat([z, sizes], 1)), functions)
    curved = bent.factor(bent.rows.gram(kept), bent.ridge(kept))
    fitted = bent.rows.forward(ls.solve(bent, kept, curved, steps=1))
    used = 1 - bent.ridge(kept) * curved.root.square().sum(1)
    freedom = torch.stack([used[:, sample.d : -1].sum(-1), used[:, :-1].sum(-1)], 1).clamp_min(1)
    explained = (fitted * bent.y * shares).sum(-1).unflatten(1, (2, -1)).amax(-1) / freedom
    beyond_chance = (1 - mean_square_limit(_SIGNIFICANT, freedom) / positive(explained)).clamp_min(
        0
    )
    strength, unevenness = beyond_chance.split(1, 1)
    leverage = sample.rows.squares(factor.root)
    return Bend(
        unit,
        z,
        fitted[:, : z.shape[1]] * strength[..., None],
        strength,
        unevenness > 0,
        leverage,
        spare,
        functions,
    )


class Smoother(NamedTuple):
    """Ridge regression on the gentle functions, of anything that is known for each row.

    Attributes:
        basis: ``(B, q, n)``, the functions whitened by ``root``, on which slopes are plain sums.
        root: ``(B, q, q)``.
        leverage: ``(B, 1, n)``.
    """

    basis: Tensor
    root: Tensor
    leverage: Tensor

    def slopes(self, weighted_values: Tensor) -> Tensor:
        return weighted_values @ self.basis.mT

    def left_out(self, values: Tensor, weights: Tensor) -> Tensor:
        """What the other rows predict of ``(B, k, n)`` values whose weighted mean is zero."""
        fitted = self.slopes(values * weights[:, None]) @ self.basis
        return fitted.addcmul_(self.leverage, values, value=-1)


def smoother_on(gentle: Tensor, weights: Tensor) -> Smoother:
    rows = Rows(gentle.mT, gentle.dtype)
    penalty = torch.nn.functional.pad(gentle.new_full((rows.p - 1,), _SMOOTHING), (0, 1))
    root = factorize(rows.gram(weights), penalty).root
    basis = root @ gentle
    return Smoother(basis, root, basis.square().sum(1, keepdim=True))
