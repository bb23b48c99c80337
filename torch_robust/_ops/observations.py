"""From a problem's rows to the mixture's: residuals from the index, densities, and two designs.

A row's *unit* is the start's noise ``sd``, over the root of its relative exposure. Its residual is
``(y - index) / sqrt(unit^2 + v sd^2)``, where ``v sd^2`` is the variance of a held-out index. In
those units everything suits float32.

With ``t`` the target's distance from the median in spreads, and ``cauchy`` the Cauchy density about
that median, the densities of corrupt targets are

    stray       strays * cauchy
    far         outside(t) * (cauchy + density / mean of outside) / 2
    marginal    0.9 density + 0.1 cauchy

where ``outside`` rises from 0 at ``far_from`` spreads to 1 at twice that, and ``density`` is that
of the other targets.

With ``x`` a column's distance from its median in spreads, and ``u`` that clipped, the designs are

    mode        1, x of the linear columns, four ramps, 3 (sqrt(9 + u^2) - 3) of the bent columns
    log-scale   1, four ramps, the log of any relative exposure, u of the bent columns

A ramp rises by 2 between two neighbouring knots of the index, and is 0 at the middle knot. Ramps
and bends are bounded, so that a far row cannot bend the model to itself. The linear columns are 0
for a row whose index is held out, since its variance already allows for them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import native
from .._core.numeric import positive
from .mixture import Readings

RAMPS = 4


class Targets(NamedTuple):
    """``(B, n)`` facts of the rows.

    Attributes:
        y: transformed targets.
        prediction: the index.
        variance: ``v``.
        weights: for the mixture.
        width: of the interval that a tied target stands for.
        density: of the other targets.
        exposure: over the median exposure, if there is any.
        lattice: for counts. Values have their distance from zero in its place.
    """

    y: Tensor
    prediction: Tensor
    variance: Tensor
    weights: Tensor
    width: Tensor
    density: Tensor
    exposure: Tensor | None
    lattice: Tensor | None


class Frame(NamedTuple):
    """What a sample fixes for all rows. All are ``(B,)`` unless they say otherwise.

    Attributes:
        columns: ``(B, c)`` positions of the columns, the largest effect first.
        medians: ``(B, d)`` of all columns.
        spreads: ``(B, d)``.
        knots: ``(B, 5)``.
        sd: of the noise.
        grain: the variance that floating point leaves in an exact fit.
        centre: the targets' median.
        spread: theirs.
        outside: the mean of ``outside``.
        zero: where a target of 0 lies.
    """

    columns: Tensor
    medians: Tensor
    spreads: Tensor
    knots: Tensor
    sd: Tensor
    grain: Tensor
    centre: Tensor
    spread: Tensor
    outside: Tensor
    zero: Tensor


class Settings(NamedTuple):
    """The first ``linear`` and ``bent`` columns are used. No index is taken to be more uncertain
    than ``widest`` spreads, and no number is larger than ``huge``."""

    linear: int
    bent: int
    clip: float
    strays: float
    far_from: float
    widest: float
    huge: float


def outside(distance: Tensor, far_from: float) -> Tensor:
    return (distance.abs() / far_from - 1).clamp(0, 1)


def _readings(rows: Targets, frame: Frame, settings: Settings) -> Readings:
    sd, grain, centre, spread, mean_outside, zero = (fact[:, None] for fact in frame[4:])
    unit = sd if rows.exposure is None else sd * rows.exposure.rsqrt()
    uncertainty = (rows.variance * sd.square()).minimum((settings.widest * spread).square())
    step = (unit.square() + uncertainty).rsqrt()
    t = (rows.y - centre) / spread
    cauchy = unit / (math.pi * spread * (1 + t.square()))
    return Readings(
        residual=(rows.y - rows.prediction) * step,
        weights=rows.weights,
        rounding=(rows.width.square() / 12 + grain) * step.square(),
        stray=(settings.strays * cauchy).clamp_min(settings.huge**-3),
        far=outside(t, settings.far_from) * (cauchy + unit * rows.density / mean_outside) / 2,
        marginal=torch.lerp(unit * rows.density, cauchy, 0.1),
        step=sd * step,
        level=(rows.y - zero) * step if rows.lattice is None else rows.lattice,
    )


def observe(x: Tensor, rows: Targets, frame: Frame, settings: Settings) -> tuple[Tensor, ...]:
    """For ``(B, n, d)`` features: the stacked readings and the two designs, in float32."""
    if native.usable(x, *rows):
        q = 1 + settings.linear + RAMPS + settings.bent
        functions = 1 + RAMPS + (rows.exposure is not None) + settings.bent
        return native.run("observe", x, *rows, *frame, settings, q, functions)
    readings = _readings(rows, frame, settings)
    used = frame.columns[:, : max(settings.linear, settings.bent)]
    medians, spreads = (v.gather(1, used)[..., None] for v in (frame.medians, frame.spreads))
    x = (x.mT.gather(1, used[..., None].expand(-1, -1, x.shape[1])) - medians) / spreads
    u = x[:, : settings.bent].clamp(-settings.clip, settings.clip)
    knots = frame.knots[..., None]
    ramps = 2 * ((rows.prediction[:, None] - knots[:, :-1]) / positive(knots.diff(dim=1))).clamp(
        0, 1
    )
    ramps[:, : RAMPS // 2] -= 2
    one, bends = torch.ones_like(ramps[:, :1]), 3 * ((9 + u.square()).sqrt() - 3)
    linear = torch.where(rows.variance[:, None] > 0, 0, x[:, : settings.linear])
    of_mode = torch.cat([one, linear, ramps, bends], 1)
    exposure = [] if rows.exposure is None else [rows.exposure.log()[:, None]]
    return (
        torch.stack(readings, 1).clamp(-settings.huge, settings.huge).float(),
        (of_mode * readings.step[:, None]).float(),
        torch.cat([one, ramps, *exposure, u], 1).float(),
    )
