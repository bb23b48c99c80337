"""How well each kind of event would explain the errors of an autoregression.

The events are Tsay's (1988) wrong reading, shock and lasting shift, and a run of wrong readings.
Each is scored by the fall in the sum of squared errors that it would bring, over their variance.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.lags import window_max, window_sum
from .._core.linalg import factorize
from .._core.numeric import positive
from .._judges.scale import cutoff
from .model import Model
from .noise import local_scale, seasonal
from .read import Series

NEAR = 2  # events this close compete to explain the same errors
# Standard deviations. A nearer suspect still counts towards the scale, which would otherwise shrink
# with every suspect and make more of them.
_CLEAR = 6.0
_SHORTEST_SHIFT = 3  # points at either end; fewer have not lasted
_SHIFT_SHARE = 0.9  # of a shift's score that counts; in a random walk a shock is the same event
_LONGEST_RUN = 40  # points; a level that is held for longer is the series' own
_RUN_SHARE = 0.75  # of a run's score that counts; the gap between two spikes scores as they do
_RUN_PRICE = 2.0  # per point, as in Akaike's criterion
_LONGEST_RAGGED = 6  # points in a run whose offsets differ; longer ones are bursts of noise
_FEWEST_ONSETS = 3  # of the largest errors, that are tried as the beginning of a run


class Evidence(NamedTuple):
    """``(B, n)`` tensors. A filled-in suspect is weighed as if it alone were put back.

    Attributes:
        one_sided: signed standard deviations from what the earlier points expect.
        two_sided: the same for all the other points. Its square is a wrong reading's score.
        shock: a shock's score.
        shift: a lasting shift's score.
        season: mask of the large errors that recur. No event need explain them.
        crowded: mask of the suspects beside another filled-in point.
        gradient: of half the sum of squared errors.
        scale: each error's standard deviation.
        variance: that of the errors which the point enters, averaged.
        cut: ``(B, 1)``, the score that makes a suspect.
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
    cut: Tensor


def _shift_falls(model: Model, gradient: Tensor) -> Tensor:
    """For another level from each point to the end, or from the beginning to it."""
    later = gradient.shape[-1] - model.taps.shape[-1]
    curvature = pad(model.taps, (0, later)).cumsum(-1).square_().cumsum(-1)
    before = gradient.cumsum(-1)
    after = (before[:, -1:] - before).add_(gradient).square_().div_(curvature.flip(-1))
    before = before.square_().div_(curvature)
    before[:, : _SHORTEST_SHIFT - 1] = after[:, 1 - _SHORTEST_SHIFT :] = 0
    return after.maximum(before)


def weigh(
    series: Series, model: Model, filled: Tensor, additive: Tensor, scale: Tensor
) -> Evidence:
    """The evidence in ``filled``, given the ``additive`` suspects and the last ``scale``."""
    values, seen, untied, floor = series
    errors, removed = model.errors(filled), (values - filled).mul_(seen)
    restored = (removed * model.diagonal(values.shape[-1])).add_(errors).mul_(seen)
    weights = untied * (1 - restored.abs().gt_(_CLEAR * scale).mul_(additive))
    parameters = model.order[:, None] + 1
    spare = (weights.sum(-1, True) - parameters).clamp_min(1)
    scale = local_scale(restored, filled - errors, weights, floor)
    scale *= 1 + parameters / spare  # fitted errors are smaller than new ones
    scale[:, 0] = scale.amax(-1)  # the first point has no past to be judged by

    one_sided = restored / scale
    season = seasonal(one_sided, seen)
    gradient = model.gradient(errors.mul_(1 - season))
    curvature = positive(model.gradient_variance(torch.ones_like(errors)))
    variance = positive(model.gradient_variance(scale.square())).div_(curvature)
    # Beside other filled-in points, a point is known only about as well as one step ahead.
    crowded = window_sum(1 - seen + additive, 1).clamp_max_(1).mul_(additive)
    precision = torch.lerp(curvature, curvature.clamp_max(1), crowded).div_(variance)
    return Evidence(
        one_sided=one_sided,
        two_sided=removed.addcdiv_(gradient, curvature).mul_(precision.sqrt_()).mul_(seen),
        shock=restored.square_().div_(variance),
        shift=_shift_falls(model, gradient).div_(variance).mul_(_SHIFT_SHARE),
        season=season,
        crowded=crowded,
        gradient=gradient,
        scale=scale,
        variance=variance,
        cut=cutoff(seen.sum(-1, True), spare).square(),
    )


def _level_run_scores(model: Model, gradients: Tensor, cut: Tensor) -> Tensor:
    """For one offset over each length, from ``(B, onsets, lengths)`` standardised gradients."""
    step = pad(model.taps, (0, _LONGEST_RUN)).cumsum(-1)
    delayed = pad(step, (_LONGEST_RUN, 0)).unfold(-1, step.shape[-1], 1)[:, :-1].flip(1)
    curvature = (step[:, None] - delayed).square_().sum(-1)[:, None]
    length = torch.arange(1, _LONGEST_RUN + 1, dtype=step.dtype, device=step.device)
    offset = gradients.cumsum(-1).div_(curvature).square_()
    return (offset * (_RUN_SHARE * curvature)).sub_(_RUN_PRICE * length).mul_(offset.gt_(cut))


def _ragged_run_scores(model: Model, gradients: Tensor, cut: Tensor) -> Tensor:
    """The same for an offset of its own at each point, where each after the first pays ``cut``."""
    longest = gradients.shape[-1]
    taps = pad(model.taps, (longest - 1, longest - 1))
    delayed = taps.unfold(-1, taps.shape[-1] - longest + 1, 1)
    falls = factorize(delayed @ delayed.mT).whiten(gradients).square()
    return falls.sub_(cut).cumsum(-1).add_(cut)


def runs(model: Model, evidence: Evidence, onsets: Tensor, rivals: Tensor) -> Tensor:
    """The mask of stretches that leave the series and come back, where that beats the ``rivals``.

    A run begins at one of the largest ``onsets``, and ``rivals`` are falls in the sum of squares.
    Of runs that may overlap only the best is taken.
    """
    n, device, cut = onsets.shape[-1], onsets.device, evidence.cut
    onset, begin = onsets.topk(n // _LONGEST_RUN + _FEWEST_ONSETS)
    length = torch.arange(1, _LONGEST_RUN + 1, device=device)

    def ahead(values: Tensor) -> Tensor:
        windows = pad(values, (0, _LONGEST_RUN)).unfold(-1, _LONGEST_RUN, 1)
        return windows[torch.arange(len(values), device=device)[:, None], begin]

    variance = evidence.variance.gather(-1, begin)
    gradients = ahead(evidence.gradient).mul_(variance.rsqrt()[..., None])
    score, short = _level_run_scores(model, gradients, cut[..., None]), slice(_LONGEST_RAGGED)
    ragged = _ragged_run_scores(model, gradients[..., short], cut[..., None])
    score[..., short] = score[..., short].maximum(ragged)
    stop = begin[..., None] + length
    returns = (begin[..., None] > 0) & (stop < n)
    brief = (length < _SHORTEST_SHIFT) & (stop <= n)
    score, last = score.mul_((returns | brief) & (length > 1)).max(-1)

    rivals = ahead(window_max(rivals, NEAR, NEAR))
    rivals = rivals.mul_(length <= last[..., None] + 1).amax(-1)
    score = score * ((onset > 0) & (score * variance > rivals))
    timeline = torch.zeros_like(onsets).scatter_(-1, begin, score)
    best = window_max(timeline, _LONGEST_RUN, _LONGEST_RUN).gather(-1, begin)
    won = ((score > 2 * cut) & (score >= best)).to(score.dtype)  # a run has two edges
    edges = onsets.new_zeros(len(onsets), n + _LONGEST_RUN)
    edges.scatter_add_(-1, begin, won).scatter_add_(-1, begin + last + 1, -won)
    return edges.cumsum(-1)[:, :n].clamp_max(1)
