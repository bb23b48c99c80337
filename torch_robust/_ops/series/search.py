"""The search for the points that might be outliers. It only proposes.

Each round fills in the suspects, releases those that fit after all, asks of every large error which
event explains it best, and refits. The search chooses its own order, so it sees a season that the
caller's order may be too short for, and it weights each error by its local precision.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop, native
from .events import new_events, weigh
from .first_guess import Guess
from .impute import impute
from .inputs import Series, Settings
from .model import Model, fit_model


class Suspects(NamedTuple):
    """``(B, n)`` tensors, and the ``(B,)`` number of ``rounds``.

    Attributes:
        filled: the series with its unseen points and suspected wrong readings filled in.
        additive: bool, the suspected wrong readings.
        shocks: bool, the suspected shocks.
        explained: bool, the large errors that a shift or a season explains.
        scores: signed standard deviations from what is expected.
        echo: the part of a wrong reading's squared score that comes from the points after it.
        scale: each error's standard deviation.
    """

    filled: Tensor
    additive: Tensor
    shocks: Tensor
    explained: Tensor
    scores: Tensor
    echo: Tensor
    scale: Tensor
    rounds: Tensor


class _State(NamedTuple):
    suspects: Suspects
    model: Model


def _round(
    series: Series, state: _State, most_order: int, settings: Settings
) -> tuple[_State, loop.Progress]:
    old, model = state.suspects, state.model.trim(most_order)
    filled = impute(series, model, old.filled, old.additive, old.scale, settings)
    evidence = weigh(series, model, filled, old.additive, old.scale, settings)
    reading, cut = evidence.two_sided.square(), series.cutoff[:, None].square()
    rival = (evidence.shock - settings.margin) * ~evidence.crowded
    stays = old.additive & ~evidence.season & (reading >= rival.maximum(cut))
    candidates = series.seen & ~old.additive & ~evidence.season
    wrong, shocks, shifts = new_events(model, evidence, stays, candidates, cut, settings)
    additive = stays | (wrong & (old.rounds < settings.open_rounds)[:, None])
    new = Suspects(
        filled=impute(series, model, filled, additive, evidence.scale, settings),
        additive=additive,
        shocks=shocks & ~additive,
        explained=evidence.season | (shifts & ~additive),
        scores=torch.where(additive, evidence.two_sided, evidence.one_sided),
        echo=(additive & ~evidence.crowded) * (reading - evidence.shock).clamp_min(0),
        scale=evidence.scale,
        rounds=old.rounds + 1,
    )
    trusted = series.seen & ~additive & ~new.shocks
    model = fit_model(new.filled, trusted, series.floor, settings, new.scale)

    change = ((additive != old.additive) * new.scores.square().maximum(cut)).sum(-1)
    settled = change < settings.settled * series.seen.sum(-1)
    steady = 2 * new.scale.sum(-1) > old.scale.sum(-1)  # else the filling was too rough
    return _State(new, model), loop.Progress(settled & steady, model.order)


def search(
    series: Series, guess: Guess, order: Tensor | None, settings: Settings
) -> tuple[Suspects, Tensor]:
    """The suspects and ``converged``. The first model fits the ``guess``, at any ``order``."""
    if native.usable(*series, *guess):
        *suspects, converged = native.run("search_series", *series, *guess, order, settings)
        return Suspects(*suspects), converged
    model = fit_model(guess.smoothed, guess.trusted, series.floor, settings, order=order)
    none, zero = torch.zeros_like(series.seen), torch.zeros_like(series.values)
    rounds = torch.zeros_like(model.order)
    first = Suspects(guess.smoothed, guess.additive, none, none, zero, zero, guess.scale, rounds)
    step, most_order = partial(_round, settings=settings), int(model.order.amax())
    last, converged, _ = loop.iterate(
        step, series, _State(first, model), settings.most_rounds, most_order
    )
    return last.suspects, converged


def fill_in(series: Series, outliers: Suspects, settings: Settings) -> Tensor:
    """The series with its unseen points and wrong readings at what a fit of the rest expects."""
    filled, additive, shocks, scale = *outliers[:3], outliers.scale
    if native.usable(*series, filled, scale):
        return native.run("fill_in", *series, filled, additive, shocks, scale, settings)[0]
    right = series.seen & ~additive
    filled = torch.where(right, series.values, filled)
    model = fit_model(filled, right & ~shocks, series.floor, settings, scale)
    return impute(series, model.trim(int(model.order.amax())), filled, additive, scale, settings)
