"""What some rows predict for others that were held out, and how far that can be trusted."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.moments import MAD_TO_SD, weighted_mean
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._core.select import quantile
from ..._ops.least_squares import least_squares
from ...functional._torrent import concentrate

USUAL = 3.0  # spreads of the targets about their median
SIGNIFICANT = 3.0  # standard errors, of a bend or of a prediction
_TORRENT_STEPS = 2
_WILD = 4.0  # standard deviations of the noise, beyond which a target takes no part in the fit
_SLIGHT = 0.1  # of the targets' spread, or of an extrapolation: an error that any model may make


class Reference(NamedTuple):
    """A least-squares fit of rows without their wild targets.

    Attributes:
        kept: ``(B, n)`` weights of the rows that it fits.
        theta: ``(B, k, p)``.
        residuals: ``(B, k, n)``, for all rows.
        variance: ``(B, k, 1)`` of the noise.
        leverages: ``(B, 1, n)``. A prediction's variance is this times the noise's.
        extent: ``(B, k, n)`` predictions less their mean.
    """

    kept: Tensor
    theta: Tensor
    residuals: Tensor
    variance: Tensor
    leverages: Tensor
    extent: Tensor


def reference_fit(sample: Problem, weights: Tensor) -> Reference:
    """Torrent on the rows with these ``weights``, and least squares on those that agree with it.

    Where many targets tie, as zeros among counts do, Torrent fits those alone. So its noise is
    taken to be at least their share of the targets' spread.
    """
    centre, spread = sample.y_location
    usual = weights * ((sample.y - centre).abs() <= USUAL * spread).all(1)
    theta = concentrate(sample.with_weights(weights), usual[:, None], None, _TORRENT_STEPS)[0][:, 0]
    sizes = sample.residuals(theta).abs()
    sd = MAD_TO_SD * quantile(sizes, weights[:, None], 0.5)[..., None]
    tied = weighted_mean((sample.y == centre).to(sizes.dtype), sample.weights[:, None])
    kept = weights * (sizes <= _WILD * sd.maximum(tied.clamp_min(_SLIGHT) * spread)).all(1)

    theta, residuals, leverages = least_squares(sample, kept, 1, theta, leverages=True)
    assert leverages is not None
    spare = (kept.sum(-1) - sample.p).clamp_min(1)[:, None, None]
    variance = sum_of_squares(residuals, kept) / spare
    predictions = (sample.y - residuals).masked_fill(sample.weights[:, None] == 0, 0)
    extent = predictions - weighted_mean(predictions, kept[:, None])
    return Reference(kept, theta, residuals, variance, leverages[:, None], extent)


def sum_of_squares(values: Tensor, weights: Tensor) -> Tensor:
    """``(B, k, 1)``. A value without weight may be too large to square."""
    return values.masked_fill(weights[:, None] == 0, 0).square() @ weights[..., None]


def model_error(sample: Problem, fit: Reference) -> Tensor:
    """The ``(B, k, n)`` squared error that a straight model is allowed, however exact its fit."""
    return (_SLIGHT * fit.extent.abs().maximum(sample.y_location[1])).square()


def beyond_a_bend(sample: Problem, fit: Reference, misfit: Tensor) -> Tensor:
    """The part of a ``(B, k, n)`` misfit that the far end of a real curve would not explain.

    As in Ramsey's RESET, the square and the cube of the prediction are each tried as a further
    column. If one is significant, anything between the straight and the bent prediction is
    expected. A bend may at most cancel or double a prediction's distance from the mean.
    """
    kept, reach = fit.kept[:, None], fit.extent.abs()
    u = fit.extent / positive(weighted_mean(fit.extent.square(), kept)).sqrt()
    powers = replace(sample, y=torch.cat([u**2, u**3], 1))
    novel = least_squares(powers, fit.kept, 1).residuals  # what the columns do not yet explain
    information = sum_of_squares(novel, fit.kept)
    score = torch.where(kept > 0, novel * fit.residuals.repeat(1, 2, 1), 0) @ kept.mT
    significant = score.square() > SIGNIFICANT**2 * fit.variance.repeat(1, 2, 1) * information
    bends = torch.where(significant, score / information * novel, 0).unflatten(1, (2, -1))
    low, high = bends.amin(1).clamp_max(0), bends.amax(1).clamp_min(0)
    return misfit - misfit.clamp(low.maximum(-reach), high.minimum(reach))
