"""The likelihood of a mixture of clean and corrupt targets, and its maximum.

A clean residual ``r`` follows a two-piece Student t (Fernandez and Steel 1998). Its mode is
``m = X beta``, its scale ``s = exp(Z delta)``, its skew ``g``, and it has ``1 / eta`` degrees of
freedom. With ``v`` the variance that rounding stands for,

    z = (r - m) / (s exp(g sign(r - m))),    Q = z^2 + v / s^2,
    f(r) = exp(-eta / 4) / (sqrt(2 pi) s cosh g) * (1 + eta Q)^(-(1 + eta) / (2 eta)).

``exp(-eta / 4) / sqrt(2 pi)`` is Student's constant, to within 0.5%. A row's density is

    p(r) = pi_0 f(r) + stray(r) / n + pi_1 discount far(r) + pi_2 h(r),

where ``stray`` is the density of a lone wild target, and ``far`` that of targets far outside the
range of the others. The *kind* of the mixture says what ``h`` is:

    NONE        0
    UNRELATED   marginal(r), the density of a target that was drawn without regard to its row
    SHIFT       f(r + c step), that of a true target to which a constant was added
    FACTOR      |1 + c| f(r + c level), that of a true target which was divided by 1 + c

On a log scale a factor is a shift. FACTOR is then ``lattice * f(r + c step)`` with ``c`` fixed.
UNRELATED has no discount, or its ``h`` would take the far targets, and clean rows with them.

The objective is ``sum(w log p)`` less these penalties, where ``s_0 = exp(delta_0)``:

    sum(ridge * beta^2) / (2 s_0^2) + sum(stiffness * delta^2) / 2
    + skew_precision * g^2 / 2 + tail_cost * eta - unpenalised * log s_0.

The last term gives the scale the degrees of freedom of restricted maximum likelihood.

Each round takes an E-step, and from it one step of each block of parameters: reweighted least
squares for ``beta`` and ``c``, Fisher scoring for ``delta``, ``g`` and ``eta``, and EM for ``pi``.
Momentum is added to the step. A step that lowers the objective is halved, so the objective rises
throughout. The Gram matrix for ``beta`` is formed every third round, and rescaled in between.
The mixtures of one problem are fitted side by side.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import loop, native
from .._core.numeric import choose

NONE, UNRELATED, SHIFT, FACTOR = range(4)
SHARED = 5  # parameters after ``beta`` and ``delta``: g, eta, c, log(pi_1 / pi_0), log(pi_2 / pi_0)


class Readings(NamedTuple):
    """What is known of each row's target. All are ``(B, n)``.

    Attributes:
        residual: ``r``.
        weights: ``w``.
        rounding: ``v``.
        stray: as in the formula, like ``far`` and ``marginal``.
        step: by how much ``r`` grows if a unit is added to the target.
        level: the target itself, in the units of ``r``; on a log scale, the lattice.
    """

    residual: Tensor
    weights: Tensor
    rounding: Tensor
    stray: Tensor
    far: Tensor
    marginal: Tensor
    step: Tensor
    level: Tensor


class Observations(NamedTuple):
    """The rows of ``B`` problems.

    Attributes:
        per_row: the :class:`Readings`, stacked as ``(B, 8, n)``.
        centre_design: ``(B, q, n)``, ``X``.
        scale_design: ``(B, u, n)``, ``Z``. Its first column is the constant.
        ridge: ``(B, q)``.
        stiffness: ``(B, u)``.
        unpenalised: ``(B,)``, the number of coefficients that have next to no ridge.
        total: ``(B,)``, ``n`` of the formula.
        spread: ``(B,)`` of the targets.
    """

    per_row: Tensor
    centre_design: Tensor
    scale_design: Tensor
    ridge: Tensor
    stiffness: Tensor
    unpenalised: Tensor
    total: Tensor
    spread: Tensor

    @property
    def readings(self) -> Readings:
        return Readings(*self.per_row.unbind(1))


class Settings(NamedTuple):
    """The model's remaining numbers, and when to stop.

    A mixture has settled after two rounds in a row that gain under ``tolerance`` nats a row, or
    when no step raises the objective. It is given up when ``patience`` more rounds of its present
    gain would not bring it level with the best. There, all kinds but NONE start ``log n`` behind.
    """

    log_scale: bool
    discount: float
    skew_precision: float
    tail_cost: float
    least_eta: float
    most_eta: float
    most_odds: float
    momentum: float
    tolerance: float
    patience: float
    max_rounds: int


class Mixtures(NamedTuple):
    """``(B, L, q + u + SHARED)`` parameters and ``(B, L)`` objectives; and for each problem,
    whether all its mixtures stopped of themselves, and after how many rounds."""

    parameters: Tensor
    objective: Tensor
    converged: Tensor
    rounds: Tensor


class Posterior(NamedTuple):
    """For ``(B, L, n)`` rows: the chance of being corrupt, ``log p``, ``r - m``, ``s`` and ``z``."""

    chance: Tensor
    log_density: Tensor
    error: Tensor
    scale: Tensor
    z: Tensor


class _Form(NamedTuple):
    """``h = gain * |1 + c * stretch| * f(r + c * direction) + background`` for any kind."""

    direction: Tensor
    gain: Tensor
    background: Tensor
    far: Tensor
    stretch: Tensor
    free: Tensor


def _form(rows: Observations, kinds: Tensor, settings: Settings) -> _Form:
    kinds, readings = kinds[..., None], Readings(*rows.per_row.split(1, 1))
    unrelated, shift, factor = ((kinds == k).to(rows.total) for k in (UNRELATED, SHIFT, FACTOR))
    background = unrelated * readings.marginal
    far = unrelated.clamp_min(settings.discount) * readings.far
    if settings.log_scale:
        direction, gain = (shift + factor) * readings.step, shift + factor * readings.level
        return _Form(direction, gain, background, far, stretch=0 * factor, free=shift)
    direction = shift * readings.step + factor * readings.level
    return _Form(direction, shift + factor, background, far, stretch=factor, free=shift + factor)


class _EStep(NamedTuple):
    """The first dimension runs over the target as given and as corrected by ``c``."""

    error: Tensor
    side: Tensor
    z: Tensor
    rounding: Tensor
    squares: Tensor
    tail: Tensor
    chance: Tensor
    density: Tensor
    strays: Tensor
    jacobian: Tensor


def _split(rows: Observations, parameters: Tensor) -> tuple[Tensor, ...]:
    """``beta``, ``delta``, ``g``, ``eta``, ``c`` and the two log-odds."""
    return parameters.split([rows.ridge.shape[1], rows.stiffness.shape[1], 1, 1, 1, 2], -1)


def _e_step(
    rows: Observations, form: _Form, parameters: Tensor, error: Tensor, scale: Tensor, width: Tensor
) -> _EStep:
    """``scale`` standardises the residuals, and ``width`` normalises their density."""
    _, _, skew, eta, c, odds = _split(rows, parameters)
    jacobian = 1 + c * form.stretch
    error = torch.stack([error, error + c * form.direction])
    side = scale * (skew * error.sign()).exp()
    z, rounding = error / side, rows.readings.rounding[:, None] / scale.square()
    rounding = torch.stack([rounding, rounding * jacobian.square()])
    squares = z.square() + rounding
    tail = (eta * squares).log1p()
    f = (tail * (-0.5 - 0.5 / eta) - eta / 4).exp() / (
        width * (math.sqrt(2 * math.pi) * skew.cosh())
    )
    clean, stray, other = pad(odds, (1, 0)).softmax(-1).split(1, -1)
    parts = torch.stack([clean * f[0], other * jacobian.abs() * form.gain * f[1]])
    strays, unrelated = stray * form.far, other * form.background
    density = (
        parts.sum(0) + strays + unrelated + (rows.readings.stray / rows.total[:, None])[:, None]
    )
    strays = torch.stack([strays, unrelated + parts[1]], -2) / density[..., None, :]
    return _EStep(
        error, side, z, rounding, squares, tail, parts / density, density, strays, jacobian
    )


def _fitted(rows: Observations, parameters: Tensor) -> tuple[Tensor, Tensor]:
    """``r - m`` and ``s``."""
    beta, delta, *_ = _split(rows, parameters)
    return rows.readings.residual[:, None] - beta @ rows.centre_design, (
        delta @ rows.scale_design
    ).exp()


def _lower_factor(design: Tensor, weights: Tensor, ridge: Tensor) -> Tensor:
    """Of the ``(B, L)`` penalised Gram matrices. Raising the diagonal by 1e-4 of itself makes any
    of them definite in float32, and moves no maximum."""
    gram = (design[:, None] * weights[:, :, None]) @ design[:, None].mT
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    return torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge + 1e-4 * diagonal + 1e-20)).L


def _solve(lower: Tensor, vectors: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(lower, vectors[..., None], upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0]


def _ridge(rows: Observations, parameters: Tensor) -> Tensor:
    return rows.ridge[:, None] * (-2 * _split(rows, parameters)[1][..., :1]).exp()


def _objective_and_step(
    batch: _Batch, parameters: Tensor, factor: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """The last result is the ``factor`` for a total precision of 1, which is formed if need be."""
    rows, form, scale_factor, _ = batch
    beta, delta, skew, eta, _, odds = _split(rows, parameters)
    error, scale = _fitted(rows, parameters)
    e = _e_step(rows, form, parameters, error, scale, scale)
    weights, ridge = rows.readings.weights[:, None], _ridge(rows, parameters)
    stiffness, unpenalised = rows.stiffness[:, None], rows.unpenalised[:, None, None]

    def total(values: Tensor) -> Tensor:
        return values.sum((0, -1) if values.ndim == 4 else -1)[..., None]

    roughness = total(ridge * beta.square())
    penalty = roughness + total(stiffness * delta.square()) + settings.skew_precision * skew**2
    objective = total(weights * e.density.log()) - penalty / 2 - settings.tail_cost * eta
    objective = objective + unpenalised * delta[..., :1]

    # Given its residual, a row's precision is ``student`` times the usual one.
    mass = weights * e.chance
    student = mass * (1 + eta) / (1 + eta * e.squares)
    precision = student / e.side.square()
    score, count, scatter = precision * e.error, total(mass), student * e.squares

    whole = total(precision) + 1e-20
    if factor is None:
        factor = (
            _lower_factor(rows.centre_design, precision.sum(0), ridge) / whole[..., None].sqrt()
        )
    of_beta = _solve(factor, score.sum(0) @ rows.centre_design.mT - ridge * beta) / whole
    gradient = (scatter - mass).sum(0) @ rows.scale_design.mT - stiffness * delta
    of_delta = _solve(
        scale_factor, gradient + pad(unpenalised + roughness, (0, delta.shape[-1] - 1))
    )
    of_delta = of_delta / of_delta.abs().amax(-1, keepdim=True).clamp_min(1)
    gradient = (
        total(student * e.z * e.z.abs()) - count * skew.tanh() - settings.skew_precision * skew
    )
    of_skew = gradient / (2 * count / (1 + 2 * eta) + settings.skew_precision)
    gradient = (total(mass * e.tail) / eta - total(scatter)) / (2 * eta) - count / 4
    of_eta = (gradient - settings.tail_cost) * (1 + 3 * eta).square() / (3.5 * count + 1)

    stretch = form.stretch / e.jacobian
    copies, blur = total(mass[1]), total(student[1] * e.rounding[1])
    gradient = stretch * (copies - blur) - total(score[1] * form.direction)
    curvature = stretch.square() * (copies + blur) + total(precision[1] * form.direction.square())
    of_c = form.free * gradient / (curvature + 1e-20)
    corrupt = (e.strays * weights[..., None, :]).sum(-1) + 1e-6
    of_odds = (corrupt / (total(mass[0]) + 1e-6)).log().clamp_max(settings.most_odds) - odds
    steps = [of_beta, of_delta, of_skew, of_eta.clamp(-0.1, 0.1), of_c, of_odds]
    return objective[..., 0], torch.cat(steps, -1), factor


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
    form: _Form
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
    factor = _lower_factor(
        rows.scale_design, 1.5 * rows.readings.weights[:, None], rows.stiffness[:, None]
    )
    handicap = (kinds != NONE) * rows.total.log()[:, None]
    batch = _Batch(rows, _form(rows, kinds, settings), factor, handicap)
    unknown = torch.full_like(handicap, torch.inf)
    first = _Ascent(
        start, start, -unknown, 0 * start, handicap**0, unknown, unknown, kinds < 0, 0 * kinds
    )
    last, converged, _ = loop.iterate(three_rounds, batch, first, settings.max_rounds // 3)
    return Mixtures(last.best, last.objective, converged, last.rounds.amax(1))


def posterior(
    rows: Observations, kinds: Tensor, parameters: Tensor, settings: Settings, held_out: bool
) -> Posterior:
    """What fitted mixtures say of each row.

    If ``held_out``, one copy of the row is first taken out of the last least-squares step, and the
    variance of that prediction is added to ``s^2``. A row that the others cannot predict at all,
    such as the only one of its category, is no less likely for it: the density stops flattening
    once it is as wide as the targets' spread.
    """
    if native.usable(*rows, parameters):
        (results,) = native.run("posterior", *rows, kinds, parameters, settings, held_out)
        return Posterior(*results.unbind(2))
    form, (error, scale) = _form(rows, kinds, settings), _fitted(rows, parameters)
    e = _e_step(rows, form, parameters, error, scale, scale)
    if held_out:
        eta, weights = _split(rows, parameters)[3], rows.readings.weights[:, None]
        precision = e.chance * (1 + eta) / (1 + eta * e.squares) / e.side.square()
        own, copy = precision.sum(0), weights.clamp_max(1)
        lower = _lower_factor(rows.centre_design, weights * own, _ridge(rows, parameters))
        whitened = torch.linalg.solve_triangular(lower, rows.centre_design[:, None], upper=False)
        leverage = whitened.square().sum(-2)
        variance = leverage / (1 - leverage * copy * own).clamp_min(1e-6)
        error = error + variance * copy * (precision * e.error).sum(0)
        widest, scale = (
            scale.maximum(rows.spread[:, None, None]),
            (scale.square() + variance).sqrt(),
        )
        e = _e_step(rows, form, parameters, error, scale, scale.minimum(widest))
    return Posterior(1 - e.chance[0], e.density.log(), error, scale, e.z[0])
