"""The points far from a running median (Hampel's filter), or stuck at one far value."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import native
from ..._core.lags import carry_forward
from ..._core.select import median
from .inputs import Series, Settings
from .noise import local_scale, seasonal


class Guess(NamedTuple):
    """``(B, n)`` tensors.

    Attributes:
        smoothed: the series with its gross points replaced.
        trusted: bool, the seen points that are not gross.
        additive: bool, the gross points that are lone spikes or stuck. Any other may be a shock,
            a shift or a turn at an end, which it takes a model to tell.
        scale: the local size of a step.
    """

    smoothed: Tensor
    trusted: Tensor
    additive: Tensor
    scale: Tensor


def first_guess(series: Series, settings: Settings) -> Guess:
    if native.usable(*series):
        return Guess(*native.run("first_guess", *series, settings))
    values, reach = series.values, settings.median_reach
    mirrored = pad(values[:, None], (reach, reach), mode="reflect")[:, 0]
    level = median(mirrored.unfold(-1, 2 * reach + 1, 1))
    # The steps into and out of each stretch of equal values. One wrong neighbour spoils only one.
    steps = values.diff(prepend=values[:, :1], append=values[:, -1:])
    into = carry_forward(steps, steps != 0)[:, :-1]
    out = carry_forward(steps.flip(-1), steps.flip(-1) != 0).flip(-1)[:, 1:]
    smaller = into.abs().minimum(out.abs())
    scale = local_scale(smaller, level, series.untied, series.floor, settings)
    spike = (smaller > settings.gross * scale) & (into * out < 0)
    tied = (steps[:, :-1] == 0) | (steps[:, 1:] == 0)
    stuck = spike & tied & (2 * values * into > smaller.square())  # and not a lull between spikes
    level = torch.where(stuck, values - into, level)

    scores = (values - level) / scale
    gross = series.seen & (scores.abs() > settings.gross) & ~seasonal(scores, series.seen, settings)
    alone = ~pad(gross[:, 1:], (0, 1)) & ~pad(gross[:, :-1], (1, 0))
    additive = gross & (stuck | (spike & alone))
    return Guess(torch.where(gross, level, values), series.seen & ~gross, additive, scale)
