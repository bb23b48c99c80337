"""The likelihood of a mixture of clean and corrupt targets, and what it says of each row.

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
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import native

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


class Posterior(NamedTuple):
    """``(B, L, n)`` chances of being corrupt, ``log p``, ``r - m``, ``s`` and ``z``."""

    chance: Tensor
    log_density: Tensor
    error: Tensor
    scale: Tensor
    z: Tensor


class Form(NamedTuple):
    """``h = gain * |1 + c * stretch| * f(r + c * direction) + background`` for any kind.

    ``far`` has its discount, ``lone`` is ``stray / n``, and ``free`` says whether ``c`` is fitted.
    """

    direction: Tensor
    gain: Tensor
    background: Tensor
    far: Tensor
    lone: Tensor
    stretch: Tensor
    free: Tensor


def form_of(rows: Observations, kinds: Tensor, settings: Settings) -> Form:
    kinds, readings = kinds[..., None], Readings(*rows.per_row.split(1, 1))
    unrelated, shift, factor = ((kinds == k).to(rows.total) for k in (UNRELATED, SHIFT, FACTOR))
    background = unrelated * readings.marginal
    far = unrelated.clamp_min(settings.discount) * readings.far
    lone = readings.stray / rows.total[:, None, None]
    if settings.log_scale:
        direction, gain = (shift + factor) * readings.step, shift + factor * readings.level
        return Form(direction, gain, background, far, lone, stretch=0 * factor, free=shift)
    direction = shift * readings.step + factor * readings.level
    return Form(
        direction, shift + factor, background, far, lone, stretch=factor, free=shift + factor
    )


class EStep(NamedTuple):
    """The E-step. ``density`` is ``p``, and ``corrupt`` holds the ``(B, L, 2, n)`` chances of the
    parts with ``pi_1`` and ``pi_2``. The others are ``(2, B, L, n)``: for the target as given, and
    as corrected by ``c``. ``tail`` is ``log(1 + eta Q)``, and ``side`` the scale on its side."""

    error: Tensor
    side: Tensor
    z: Tensor
    rounding: Tensor
    squares: Tensor
    tail: Tensor
    chance: Tensor
    density: Tensor
    corrupt: Tensor


def split(rows: Observations, parameters: Tensor) -> tuple[Tensor, ...]:
    """``beta``, ``delta``, ``g``, ``eta``, ``c`` and the two log-odds."""
    return parameters.split([rows.ridge.shape[1], rows.stiffness.shape[1], 1, 1, 1, 2], -1)


def e_step(
    rows: Observations, form: Form, parameters: Tensor, error: Tensor, scale: Tensor, width: Tensor
) -> EStep:
    """``scale`` standardises the residuals, and ``width`` normalises their density."""
    _, _, skew, eta, c, odds = split(rows, parameters)
    jacobian = 1 + c * form.stretch
    error = torch.stack([error, error + c * form.direction])
    side = scale * (skew * error.sign()).exp()
    z, rounding = error / side, rows.readings.rounding[:, None] / scale.square()
    rounding = torch.stack([rounding, rounding * jacobian.square()])
    squares = z.square() + rounding
    tail = (eta * squares).log1p()
    constant = (-eta / 4).exp() / (math.sqrt(2 * math.pi) * skew.cosh())
    f = constant / width * (tail * (-0.5 - 0.5 / eta)).exp()

    pi_0, pi_1, pi_2 = pad(odds, (1, 0)).softmax(-1).split(1, -1)
    parts = torch.stack([pi_0 * f[0], pi_2 * jacobian.abs() * form.gain * f[1]])
    corrupt = torch.stack([pi_1 * form.far, pi_2 * form.background + parts[1]], -2)
    density = parts[0] + corrupt.sum(-2) + form.lone
    chance, corrupt = parts / density, corrupt / density[..., None, :]
    return EStep(error, side, z, rounding, squares, tail, chance, density, corrupt)


def error_and_scale(rows: Observations, parameters: Tensor) -> tuple[Tensor, Tensor]:
    """``r - m`` and ``s``."""
    beta, delta, *_ = split(rows, parameters)
    mode, log_scale = beta @ rows.centre_design, delta @ rows.scale_design
    return rows.readings.residual[:, None] - mode, log_scale.exp()


def lower_factor(design: Tensor, weights: Tensor, ridge: Tensor) -> Tensor:
    """Of the ``(B, L)`` penalised Gram matrices. Raising the diagonal by 1e-4 of itself makes any
    of them definite in float32, and moves no maximum."""
    gram = (design[:, None] * weights[:, :, None]) @ design[:, None].mT
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    return torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge + 1e-4 * diagonal + 1e-20)).L


def ridge_at(rows: Observations, parameters: Tensor) -> Tensor:
    return rows.ridge[:, None] * (-2 * split(rows, parameters)[1][..., :1]).exp()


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
    form, (error, scale) = form_of(rows, kinds, settings), error_and_scale(rows, parameters)
    e = e_step(rows, form, parameters, error, scale, scale)
    if held_out:
        eta, weights = split(rows, parameters)[3], rows.readings.weights[:, None]
        precision = e.chance * (1 + eta) / (1 + eta * e.squares) / e.side.square()
        own, copy = precision.sum(0), weights.clamp_max(1)
        lower = lower_factor(rows.centre_design, weights * own, ridge_at(rows, parameters))
        whitened = torch.linalg.solve_triangular(lower, rows.centre_design[:, None], upper=False)
        leverage = whitened.square().sum(-2)
        variance = leverage / (1 - leverage * copy * own).clamp_min(1e-6)
        error = error + variance * copy * (precision * e.error).sum(0)
        widest = scale.maximum(rows.spread[:, None, None])
        scale = (scale.square() + variance).sqrt()
        e = e_step(rows, form, parameters, error, scale, scale.minimum(widest))
    return Posterior(1 - e.chance[0], e.density.log(), error, scale, e.z[0])
