"""The start: a search for the points that might be outliers. It only proposes.

Each round fills in the suspects, asks of every large error which event explains it best, and
refits. The search chooses its own order, so it sees a season that the caller's order may be too
short for, and it weights each error by its local precision.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import loop
from .._core.lags import carry_forward, window_max, window_sum
from .._core.select import median
from .events import NEAR, Evidence, runs, weigh
from .impute import impute
from .model import Model, most_lags, select
from .noise import local_scale, seasonal
from .read import Series

_MEDIAN_REACH = 3  # the running median withstands three wrong readings in seven
_GROSS = 4.5  # standard deviations of a point's smaller step, which is about 4 of white noise
_MARGIN = 6.0  # by which a shock or a shift must beat a wrong reading, which wins a tie
_ECHO = 0.3  # of a wrong reading's score: what it can lend to a point a season away
_TOLERANCE = 0.3  # standard deviations, of the filled-in values
_SETTLED = 0.05  # of the sum of squared scores; suspects that come or go within it end the search
_OPEN_ROUNDS = 12  # afterwards suspects are only released, which rules out a cycle
_MOST_ROUNDS = 50


class Proposal(NamedTuple):
    """A model, and ``(B, n)`` tensors.

    Attributes:
        model: fitted without the suspects.
        filled: the series with its unseen points and suspected wrong readings filled in.
        additive: mask of the suspected wrong readings.
        shocks: mask of the suspected shocks.
        shape: mask of the large errors that a shift or a season explains.
        scores: signed standard deviations from what is expected.
        echo: the part of a wrong reading's squared score that comes from the points after it.
        scale: each error's standard deviation.
        rounds: ``(B, 1)``.
    """

    model: Model
    filled: Tensor
    additive: Tensor
    shocks: Tensor
    shape: Tensor
    scores: Tensor
    echo: Tensor
    scale: Tensor
    rounds: Tensor


def _at_least(values: Tensor, bound: Tensor) -> Tensor:
    """``values >= bound`` as floats, several times faster than converting booleans."""
    return torch.ge(values, bound, out=torch.empty_like(values))


def first_guess(series: Series, suspicious: bool) -> Proposal:
    """A fit without the points far from a running median (Hampel's filter), or stuck far out."""
    values, seen, untied, floor = series
    padded = pad(values[:, None], (_MEDIAN_REACH, _MEDIAN_REACH), mode="reflect")[:, 0]
    level = median(padded.unfold(-1, 2 * _MEDIAN_REACH + 1, 1))
    # The steps into and out of each stretch of equal values. One wrong neighbour spoils only one.
    steps = values.diff(prepend=values[:, :1], append=values[:, -1:])
    into = carry_forward(steps, steps != 0)[:, :-1]
    out = carry_forward(steps.flip(-1), steps.flip(-1) != 0).flip(-1)[:, 1:]
    smaller = into.abs().minimum(out.abs())
    scale = local_scale(smaller, level, untied, floor)
    spike = (smaller > _GROSS * scale) & (into * out < 0)
    tied = (steps[:, :-1] == 0) | (steps[:, 1:] == 0)
    stuck = spike & tied & (2 * values * into > smaller.square())  # and not a lull between spikes
    level = torch.where(stuck, values - into, level)

    scores = (values - level) / scale
    gross = (scores.abs() > _GROSS) * seen * (1 - seasonal(scores, seen)) * suspicious
    # Only these are suspects yet. A shock, a shift or a turn at an end takes a model to tell.
    additive = gross * (stuck | spike & (window_sum(gross, 1) == 0))
    none = torch.zeros_like(values)
    return Proposal(
        model=select(torch.where(gross > 0, level, values), seen - gross, floor),
        filled=torch.where(additive > 0, level, values),
        additive=additive,
        shocks=none,
        shape=none,
        scores=none,
        echo=none,
        scale=scale,
        rounds=torch.zeros_like(floor),
    )


def refill(series: Series, state: Proposal, model: Model, tolerance: float) -> Tensor:
    """The series with its unseen points and wrong readings at what ``model`` expects."""
    free = 1 - series.seen + state.additive
    start = torch.where(free > 0, state.filled, series.values)
    return impute(model, start, free, tolerance * state.scale.amin(-1, True))


def _new_events(
    model: Model, evidence: Evidence, additive: Tensor, open_to: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Masks of the wrong readings, shocks and shifts among the points in ``open_to``."""
    shock, shift, cut = evidence.shock, evidence.shift, evidence.cut
    # A large error just before a wrong reading is likelier one more than a shock.
    reading = evidence.two_sided.square().maximum(shock * pad(additive[:, 1:], (0, 1)))
    best = reading.maximum(shock.maximum(shift) - _MARGIN).mul_(open_to)
    falls = best * evidence.variance  # neighbours explain the same errors, whatever their scales
    peak = _at_least(falls, window_max(falls, NEAR, NEAR)).mul_(open_to)
    large = _at_least(evidence.one_sided.square(), cut).mul_(open_to)
    large[:, 0] = 0  # it has no past to depart from
    wrong = _at_least(reading, best.maximum(cut)).mul_(peak)
    lasting = peak * large * (1 - wrong)
    shocks = _at_least(shock, shift).mul_(lasting)

    reach = most_lags(best.shape[-1])
    wrong *= _at_least(best, _ECHO * window_max(best * wrong, reach, reach))
    stretches = runs(model, evidence, large * shock, falls)
    wrong = wrong.mul_(1 - window_max(stretches, NEAR, NEAR)).maximum(stretches * open_to)
    return wrong, shocks, lasting - shocks


def _review(
    series: Series, before: Proposal, order: int, suspicious: bool
) -> tuple[Proposal, loop.Progress]:
    """Release the suspects that fit after all, and add new ones."""
    model = before.model.trim(order)
    filled = refill(series, before, model, _TOLERANCE)
    evidence = weigh(series, model, filled, before.additive, before.scale)
    reading, alone, irregular = (
        evidence.two_sided.square(),
        1 - evidence.crowded,
        1 - evidence.season,
    )
    stays = _at_least(reading, evidence.cut.maximum((evidence.shock - _MARGIN) * alone))
    stays = stays.mul_(before.additive).mul_(irregular)
    open_to = (series.seen - before.additive) * irregular * suspicious
    wrong, shocks, shifts = _new_events(model, evidence, stays, open_to)
    additive = stays + wrong * (before.rounds < _OPEN_ROUNDS)
    state = Proposal(
        model=before.model,
        filled=filled,
        additive=additive,
        shocks=shocks * (1 - additive),
        shape=evidence.season + shifts * (1 - additive),
        scores=torch.lerp(evidence.one_sided, evidence.two_sided, additive),
        echo=(reading - evidence.shock).clamp_min_(0).mul_(additive).mul_(alone),
        scale=evidence.scale,
        rounds=before.rounds + 1,
    )
    change = (additive - before.additive).abs_().mul_(state.scores.square().maximum(evidence.cut))
    settled = change.sum(-1) < _SETTLED * series.seen.sum(-1)
    steady = 2 * state.scale.sum(-1) > before.scale.sum(-1)  # else the fill was too rough
    return state, loop.Progress(settled & steady, model.order)


def _refit(series: Series, state: Proposal, order: int) -> tuple[Proposal, loop.Progress]:
    filled = refill(series, state, state.model.trim(order), _TOLERANCE)
    model = select(filled, series.seen - state.additive - state.shocks, series.floor, state.scale)
    done = torch.zeros_like(model.order, dtype=torch.bool)
    return state._replace(model=model, filled=filled), loop.Progress(done, model.order)


def propose(series: Series, first: Proposal, suspicious: bool) -> tuple[Proposal, Tensor]:
    """The suspects, of which there are none unless ``suspicious``, and ``converged``."""
    # Each step learns the batch's largest order from the host read that ends the one before.
    review: Callable[..., tuple[Proposal, loop.Progress]] = partial(_review, suspicious=suspicious)
    steps = cycle((review, _refit))
    state, converged, _ = loop.iterate(
        lambda part, state, order: next(steps)(part, state, order),
        series,
        first,
        2 * _MOST_ROUNDS - 1,
        int(first.model.order.amax()),
    )
    return state, converged
