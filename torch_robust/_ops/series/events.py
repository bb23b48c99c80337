"""How well each kind of event would explain the errors of an autoregression.

The events are Tsay's (1988) wrong reading, shock and lasting shift, and a run of wrong readings.
An event's *fall* is the most by which it can lower the sum of squared errors. For an offset along
``u``, with the model's ``e = A x - c``, that is ``(u' A' e)^2 / |A u|^2``. Its *score* is its fall
over the errors' variance.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.lags import window_max, window_sum
from ..._core.linalg import factorize
from ..._core.numeric import positive
from .inputs import Series, Settings
from .model import Model
from .noise import local_scale, seasonal


class Evidence(NamedTuple):
    """``(B, n)`` tensors. A filled-in suspect is weighed as if it alone were put back.

    Attributes:
        one_sided: signed standard deviations from what the earlier points expect.
        two_sided: the same for all the other points. Its square is a wrong reading's score.
        shock: a shock's score.
        shift: a lasting shift's score.
        season: bool, the large errors that recur. No event need explain them.
        crowded: bool, the suspects beside another filled-in point.
        gradient: ``A' e``.
        scale: each error's standard deviation.
        variance: that of the errors which the point enters, averaged.
    """

    one_sided: Tensor
    two_sided: Tensor
    shock: Tensor
    shift: Tensor
    season: Tensor
    crowded: Tensor
    gradient: Tensor
    scale: Tensor
    variance: Tensor


def _shift_falls(model: Model, errors: Tensor, gradient: Tensor, settings: Settings) -> Tensor:
    """For another level from each point onwards, or up to it.

    Only the errors within the longest run, ``h``, count. Otherwise the least drift of a long series
    would outscore every other event. Let ``G(t)`` be the sum of ``A' e`` up to point ``t``, and
    ``W(t)`` that of ``(A 1) e``. The errors that lie wholly within a shifted stretch make up ``W``,
    so ``u' A' e`` is ``G(t) - W(t - h)`` for a shift up to ``t``, and ``W(t + h - 1) - G(t - 1)``
    for one from ``t`` onwards.
    """
    n, horizon = errors.shape[-1], settings.longest_run
    step = pad(model.taps, (0, n - model.taps.shape[-1])).cumsum(-1)
    lengths = torch.arange(1, n + 1, device=errors.device)
    curvature = (step.square() * (lengths <= horizon)).cumsum(-1)
    g, w = gradient.cumsum(-1), (model.filter(torch.ones_like(errors)) * errors).cumsum(-1)
    before = g - pad(w, (horizon, 0))[:, :n]
    after = w[:, (lengths + horizon - 2).clamp_max(n - 1)] - g + gradient
    per_square = (lengths >= settings.shortest_shift) / curvature
    return (before.square() * per_square).maximum(after.square() * per_square.flip(-1))


def weigh(
    series: Series,
    model: Model,
    filled: Tensor,
    additive: Tensor,
    scale: Tensor,
    settings: Settings,
) -> Evidence:
    """The evidence in ``filled``, given the ``additive`` suspects and the last ``scale``."""
    seen, n = series.seen, filled.shape[-1]
    errors, removed = model.errors(filled), series.values - filled
    restored = seen * (errors + model.diagonal(n) * removed)
    counted = series.untied & ~(additive & (restored.abs() > settings.clear * scale))
    scale = local_scale(restored, filled - errors, counted, series.floor, settings)
    # Fitted errors are smaller than new ones, and the first point has no past to be judged by.
    parameters = model.order[:, None] + 1
    spare = (counted.sum(-1, True) - parameters).clamp_min(1).to(scale)
    scale = torch.cat([scale.amax(-1, True), scale[:, 1:]], -1) * (1 + parameters / spare)

    season = seasonal(restored / scale, seen, settings)
    errors = errors * ~season
    gradient, curvature = model.gradient(errors), model.curvature(n)
    variance = positive(model.gradient_variance(scale.square())) / curvature
    # Beside other filled-in points, a point is known only about as well as one step ahead.
    crowded = additive & (window_sum((additive | ~seen).to(scale), 1) > 0)
    information = torch.where(crowded, curvature.clamp_max(1), curvature) / variance
    falls = _shift_falls(model, errors, gradient, settings)
    return Evidence(
        one_sided=restored / scale,
        two_sided=seen * (removed + gradient / curvature) * information.sqrt(),
        shock=restored.square() / variance,
        shift=settings.shift_share * falls / variance,
        season=season,
        crowded=crowded,
        gradient=gradient,
        scale=scale,
        variance=variance,
    )


def _run_scores(model: Model, gradients: Tensor, cut: Tensor, settings: Settings) -> Tensor:
    """For each length, from ``(B, onsets, lengths)`` gradients in standard deviations.

    A run has one offset, whose square must pass ``cut``, and pays a price for each point. Or, if it
    is short, each point has an offset of its own, and each after the first pays ``cut``.
    """
    longest, ragged = settings.longest_run, settings.longest_ragged
    taps = pad(model.taps, (longest - 1, longest - 1))
    effects = taps.unfold(-1, taps.shape[-1] - longest + 1, 1)  # A u, for each point of a run
    curvature = effects.cumsum(1).square().sum(-1)[:, None]
    squared_offset = (gradients.cumsum(-1) / curvature).square()
    price = settings.run_price * torch.arange(1, longest + 1, device=taps.device).to(taps)
    level = (squared_offset * curvature - price) * (squared_offset > cut)

    factor = factorize(effects[:, :ragged] @ effects[:, :ragged].mT)
    uneven = cut + (factor.whiten(gradients[..., :ragged]).square() - cut).cumsum(-1)
    return level.maximum(pad(uneven, (0, longest - ragged)))


def _runs(
    model: Model,
    evidence: Evidence,
    onsets: Tensor,
    rivals: Tensor,
    cut: Tensor,
    settings: Settings,
) -> Tensor:
    """The stretches that leave the series and come back, where that beats the ``rivals``' falls.

    A run begins at one of the largest ``onsets``: as many as the series has room for, and three
    more. Of runs that may overlap only the best is taken. It has two edges, so it must score twice
    the ``cut``.
    """
    n, longest, device = onsets.shape[-1], settings.longest_run, onsets.device
    onset, begin = onsets.topk(n // longest + 3)
    lengths = torch.arange(1, longest + 1, device=device)

    def ahead(values: Tensor) -> Tensor:
        windows = pad(values, (0, longest)).unfold(-1, longest, 1)
        return windows[torch.arange(len(values), device=device)[:, None], begin]

    variance = evidence.variance.gather(-1, begin)
    gradients = ahead(evidence.gradient) / variance.sqrt()[..., None]
    stop = begin[..., None] + lengths
    ends = (stop < n) | ((stop == n) & (lengths < settings.shortest_shift))
    scores = _run_scores(model, gradients, cut[..., None], settings)
    score, last = (scores * (ends & (lengths > 1))).max(-1)

    rivals = ahead(window_max(rivals, settings.near, settings.near))
    rival = (rivals * (lengths <= last[..., None] + 1)).amax(-1)
    score = score * ((onset > 0) & (score * variance > rival))
    timeline = torch.zeros_like(onsets).scatter(-1, begin, score)
    best = window_max(timeline, longest, longest).gather(-1, begin)
    won = ((score > 2 * cut) & (score >= best)).to(score)
    edges = pad(torch.zeros_like(onsets), (0, longest))
    edges = edges.scatter_add(-1, begin, won).scatter_add(-1, begin + last + 1, -won)
    return edges.cumsum(-1)[:, :n] > 0


def new_events(
    model: Model,
    evidence: Evidence,
    known: Tensor,
    candidates: Tensor,
    cut: Tensor,
    settings: Settings,
) -> tuple[Tensor, Tensor, Tensor]:
    """The wrong readings, shocks and shifts among the ``candidates``, whose scores pass ``cut``.

    Neighbours explain the same errors, so among them only the event with the largest fall counts.
    A large error just before a ``known`` wrong reading is likelier one more than a shock.
    """
    shock, shift = evidence.shock, evidence.shift
    reading = evidence.two_sided.square().maximum(shock * pad(known[:, 1:], (0, 1)))
    best = candidates * reading.maximum(shock.maximum(shift) - settings.margin)
    falls = best * evidence.variance
    peak = candidates & (falls >= window_max(falls, settings.near, settings.near))
    wrong = peak & (reading >= best.maximum(cut))
    # The first point has no past to depart from.
    large = candidates & pad(evidence.one_sided[:, 1:].square() >= cut, (1, 0))
    lasting = peak & large & ~wrong

    runs = _runs(model, evidence, large * shock, falls, cut, settings)
    beside_run = window_max(runs.to(falls), settings.near, settings.near) > 0
    wrong = (wrong & ~beside_run) | (runs & candidates)
    return wrong, lasting & (shock >= shift), lasting & (shock < shift)
