"""The maximum of the likelihood in :mod:`mixture`.

Each round takes an E-step, and from it one step of each block of parameters: reweighted least
squares for ``beta`` and ``c``, Fisher scoring for ``delta``, ``g`` and ``eta``, and EM for ``pi``.
Momentum is added to the step. A step that lowers the objective is halved, so the objective rises
throughout. The Gram matrix for ``beta`` is formed every third round, and rescaled in between.
The mixtures of one problem are fitted side by side.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import loop, native
from .._core.numeric import choose
from .mixture import (
    NONE,
    SHARED,
    EStep,
    Form,
    Observations,
    Settings,
    e_step,
    error_and_scale,
    form_of,
    lower_factor,
    ridge_at,
    split,
)


class Mixtures(NamedTuple):
    """``(B, L, q + u + SHARED)`` parameters and ``(B, L)`` objectives; and for each problem,
    whether all its mixtures stopped of themselves, and after how many rounds."""

    parameters: Tensor
    objective: Tensor
    converged: Tensor
    rounds: Tensor


def _solve(lower: Tensor, vectors: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(lower, vectors[..., None], upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0]


def _total(values: Tensor) -> Tensor:
    """The ``(B, L, 1)`` sum over the rows, and over both readings of a target."""
    return values.sum((0, -1) if values.ndim == 4 else -1)[..., None]


def _shared_steps(
    e: EStep, form: Form, weights: Tensor, student: Tensor, shared: Tensor, settings: Settings
) -> list[Tensor]:
    """Of ``g``, ``eta``, ``c`` and the log-odds. Each is a score over its information."""
    (skew, eta, c, odds), mass = shared.split([1, 1, 1, 2], -1), weights * e.chance
    clean, copies = _total(mass[0]), _total(mass[1])
    count = clean + copies

    score = _total(student * e.z * e.z.abs()) - count * skew.tanh() - settings.skew_precision * skew
    of_skew = score / (2 * count / (1 + 2 * eta) + settings.skew_precision)

    score = (_total(mass * e.tail) / eta - _total(student * e.squares)) / (2 * eta) - count / 4
    of_eta = (score - settings.tail_cost) * (1 + 3 * eta).square() / (3.5 * count + 1)

    stretch, blur = form.stretch / (1 + c * form.stretch), _total(student[1] * e.rounding[1])
    slope = form.direction / e.side[1]
    score = stretch * (copies - blur) - _total(student[1] * slope * e.z[1])
    information = stretch.square() * (copies + blur) + _total(student[1] * slope.square())
    of_c = form.free * score / (information + 1e-20)

    ratios = ((e.corrupt * weights[..., None, :]).sum(-1) + 1e-6) / (clean + 1e-6)
    return [
        of_skew,
        of_eta.clamp(-0.1, 0.1),
        of_c,
        ratios.log().clamp_max(settings.most_odds) - odds,
    ]


def _objective_and_step(
    batch: _Batch, parameters: Tensor, factor: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """The last result is the ``factor`` for a total precision of 1, which is formed if need be."""
    rows, form, scale_factor, _ = batch
    beta, delta, skew, eta, *_ = split(rows, parameters)
    error, scale = error_and_scale(rows, parameters)
    e = e_step(rows, form, parameters, error, scale, scale)
    weights, ridge = rows.readings.weights[:, None], ridge_at(rows, parameters)
    stiffness, unpenalised = rows.stiffness[:, None], rows.unpenalised[:, None, None]

    roughness = _total(ridge * beta.square())
    penalty = roughness + _total(stiffness * delta.square()) + settings.skew_precision * skew**2
    objective = _total(weights * e.density.log()) - penalty / 2 - settings.tail_cost * eta
    objective = objective + unpenalised * delta[..., :1]

    # Given its residual, a row's precision is ``student`` times the usual one.
    mass = weights * e.chance
    student = mass * (1 + eta) / (1 + eta * e.squares)
    precision = student / e.side.square()
    whole = _total(precision) + 1e-20
    if factor is None:
        factor = lower_factor(rows.centre_design, precision.sum(0), ridge)
        factor = factor / whole[..., None].sqrt()
    score = (precision * e.error).sum(0) @ rows.centre_design.mT - ridge * beta
    of_beta = _solve(factor, score) / whole

    score = (student * e.squares - mass).sum(0) @ rows.scale_design.mT - stiffness * delta
    of_delta = _solve(scale_factor, score + pad(unpenalised + roughness, (0, delta.shape[-1] - 1)))
    of_delta = of_delta / of_delta.abs().amax(-1, keepdim=True).clamp_min(1)
    shared = _shared_steps(e, form, weights, student, parameters[..., -SHARED:], settings)
    return objective[..., 0], torch.cat([of_beta, of_delta, *shared], -1), factor


class _Ascent(NamedTuple):
    """The point to try next; the best so far, with its objective and its step; the share of that
    step to take; the gains of the last two steps up; and whether, and when, the ascent stopped."""

    trial: Tensor
    best: Tensor
    objective: Tensor
    step: Tensor
    length: Tensor
    gain: Tensor
    earlier_gain: Tensor
    done: Tensor
    rounds: Tensor


class _Batch(NamedTuple):
    rows: Observations
    form: Form
    scale_factor: Tensor
    handicap: Tensor

    def take(self, problems: Tensor) -> _Batch:
        return loop.take(self, problems)


def _round(
    batch: _Batch, old: _Ascent, objective: Tensor, step: Tensor, settings: Settings
) -> _Ascent:
    """From the ``objective`` and the ``step`` at the point that was to be tried."""
    up = (objective >= old.objective) & ~old.done
    best, step = choose(up, old.trial, old.best), choose(up, step, old.step)
    momentum = (old.trial - old.best) * (up & (old.length == 1) & (old.rounds > 1))[..., None]
    length = torch.where(up, 2 * old.length, old.length / 2).clamp_max(1)
    trial = best + length[..., None] * step + settings.momentum * momentum
    trial[..., 1 - SHARED].clamp_(settings.least_eta, settings.most_eta)

    gain = torch.where(up, objective - old.objective, old.gain)
    earlier_gain = torch.where(up, old.gain, old.earlier_gain)
    objective = torch.where(up, objective, old.objective)
    pace, merit = gain.maximum(earlier_gain), objective - batch.handicap
    settled = (pace < settings.tolerance * batch.rows.total[:, None]) | (length < 0.01)
    beaten = merit + settings.patience * pace < merit.amax(1, keepdim=True)
    done, rounds = old.done | settled | beaten, old.rounds + ~old.done
    return _Ascent(trial, best, objective, step, length, gain, earlier_gain, done, rounds)


def fit_mixtures(rows: Observations, kinds: Tensor, start: Tensor, settings: Settings) -> Mixtures:
    """Maximise the objective for ``(B, L)`` ``kinds``, from the parameters ``start``."""
    if native.usable(*rows, start):
        return Mixtures(*native.run("fit_mixtures", *rows[:-1], kinds, start, settings))

    def three_rounds(batch: _Batch, ascent: _Ascent, _: int) -> tuple[_Ascent, loop.Progress]:
        factor = None
        for _ in range(3):
            objective, step, factor = _objective_and_step(batch, ascent.trial, factor, settings)
            ascent = _round(batch, ascent, objective, step, settings)
        return ascent, loop.Progress(ascent.done.all(1))

    # A row's information on its log-scale is 2 for a Gaussian, and 1 for the heaviest tail.
    factor = lower_factor(
        rows.scale_design, 1.5 * rows.readings.weights[:, None], rows.stiffness[:, None]
    )
    handicap = (kinds != NONE) * rows.total.log()[:, None]
    batch = _Batch(rows, form_of(rows, kinds, settings), factor, handicap)
    unknown = torch.full_like(handicap, torch.inf)
    first = _Ascent(
        start, start, -unknown, 0 * start, handicap**0, unknown, unknown, kinds < 0, 0 * kinds
    )
    last, converged, _ = loop.iterate(three_rounds, batch, first, settings.max_rounds // 3)
    return Mixtures(last.best, last.objective, converged, last.rounds.amax(1))
