"""From a problem's rows to the mixture's: residuals from the index, and the two designs.

The clean rows' mode is the index, plus a linear function of the columns, plus *bends*. Their
log-scale is linear in the same kind of functions. With ``u`` a column's distance from its median,
in spreads and clipped at 3, the functions are:

    of the index     four ramps, between its quantiles at 0.02, 0.2, 0.5, 0.8 and 0.98
    of a column      ``1.5 (sqrt(1 + u^2) - 1)`` for the mode, and ``u`` for the log-scale

Only the columns with the largest effects have functions. All are bounded, so a far row cannot bend
the model to itself. Residuals are in units of the start's noise, which suits float32.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.moments import weighted_mean
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._core.rows import Rows
from ..._core.select import quantiles
from ..._input.screen import Units
from ..._ops.mixture import Observations, Readings
from ..._ops.ties import Ties
from .index import LARGEST_EFFECT, Index, fitted_weights, is_large
from .proposal import Proposal, sample_of, scaled

_BENT_COLUMNS, _KNOTS, _CLIP = 12, (0.02, 0.2, 0.5, 0.8, 0.98), 4.0
# The prior precision of a function's coefficient is this times the number of functions, so that
# the prior variance of their sum does not grow with it. For the mode it is relative to the noise.
_OF_SCALE = 4.0
_STRAYS = 0.25  # lone wild targets that a clean table is expected to have
_FAR = 100.0  # spreads of a column or of the targets; no row gets a wider benefit of the doubt
_OUTSIDE = 3.0  # spreads from the median, at which targets begin to count as far
_HUGE = 1e9  # its square, and a density at this distance, are within float32's range


class Table(NamedTuple):
    """Rows as the mixture sees them. ``B`` runs over problems, and within each over outputs.

    Attributes:
        rows: for the mixture.
        y: ``(B, n)`` transformed targets.
        weights: ``(B, n)`` of the rows that are no atoms.
        present: ``(B, n)`` weights of all rows but the poison.
        judged: ``(B,)`` weight of those, without the zero counts.
        columns: ``(B, c, n)``, ``u`` of the leading columns, the largest effect first.
    """

    rows: Observations
    y: Tensor
    weights: Tensor
    present: Tensor
    judged: Tensor
    columns: Tensor


class _Known(NamedTuple):
    """What the sample fixes for all rows: ``(B, c)`` columns, the first of which have functions,
    and the ``(B, k, 5)`` knots."""

    columns: Tensor
    knots: Tensor
    outside: Tensor


def _by_output(values: Tensor, k: int) -> Tensor:
    return values if k == 1 else values.repeat_interleave(k, 0)


def _leading_columns(proposal: Proposal, index: Index) -> Tensor:
    d = proposal.sample.d
    effects = (index.theta[..., :d] / index.sd).square().sum(1) * proposal.columns.spread[
        ..., 0
    ] ** 2
    order = effects.argsort(dim=-1, descending=True, stable=True)
    return order[:, :_BENT_COLUMNS] if is_large(proposal) else order


def _designs(
    rows: Problem, index: Tensor, proposal: Proposal, known: _Known
) -> tuple[Tensor, Tensor]:
    """``rows`` holds the leading columns alone."""
    k, columns = index.shape[1], proposal.columns
    centre, spread = (
        v.gather(1, known.columns[..., None]) for v in (columns.centre, columns.spread)
    )
    x = ((rows.rows.dense().mT - centre) / spread).float()
    reach = _FAR * columns.usual[..., None].float()
    u = x[:, :_BENT_COLUMNS].clamp(-_CLIP, _CLIP)
    x = x[:, :0] if is_large(proposal) else x.clamp(-reach, reach)
    knots = known.knots.flatten(0, 1)[..., None]
    ramps = ((index.flatten(0, 1)[:, None] - knots[:, :-1]) / positive(knots.diff(dim=1))).float()
    ramps = 2 * ramps.clamp(0, 1)
    ramps[:, :2] -= 2  # so that all are zero at the median
    x, u, one = _by_output(x, k), _by_output(u, k), torch.ones_like(ramps[:, :1])
    of_scale = [one, ramps]
    if rows.exposure is not None:
        assert proposal.sample.exposure is not None
        typical = quantiles(proposal.sample.exposure, proposal.present, [0.5])
        of_scale.append(_by_output((rows.exposure / typical).log().float()[:, None], k))
    return torch.cat([one, x, ramps, 1.5 * ((1 + u.square()).sqrt() - 1)], 1), torch.cat(
        [*of_scale, u], 1
    )


def _ties_at(y: Tensor, proposal: Proposal) -> Ties:
    """For ``(B, n)`` targets beyond the sample: the facts of the nearest one in it."""
    sample, ties = proposal.sample, proposal.ties
    seen = sample.y.masked_fill(sample.weights[:, None] == 0, torch.inf).flatten(0, 1)
    ordered, order = seen.sort(-1)
    midpoints = (ordered[:, 1:] + ordered[:, :-1]) / 2
    nearest = order.gather(-1, torch.searchsorted(midpoints, y.contiguous()))
    width = ties.width.gather(-1, nearest) * (seen.gather(-1, nearest) == y)
    return ties._replace(width=width, density=ties.density.gather(-1, nearest))


def _priors(index: Index, spread: Tensor, q: int, u: int, linear: int) -> tuple[Tensor, ...]:
    """The ridge and the stiffness, and the number of the columns' coefficients that are refitted.
    ``spread`` is that of the targets, over the noise."""
    held_out = _by_output(index.held_out, index.sd.shape[1])[:, None]
    weak = (LARGEST_EFFECT * spread[:, None]) ** -2
    of_columns = weak.masked_fill(held_out, _HUGE).expand(-1, linear)
    ridge = pad(torch.cat([weak, of_columns], 1), (0, q - 1 - linear), value=q - 1 - linear)
    stiffness = pad(ridge.new_full((len(ridge), u - 1), _OF_SCALE * u), (1, 0))
    return ridge, stiffness, linear * (~held_out[:, 0]).float()


def _outside(y: Tensor, ties: Ties) -> Tensor:
    """How far a target counts as far: from 0 at 3 spreads from the median, to 1 at twice that."""
    return ((y - ties.centre[:, None]).abs() / (_OUTSIDE * ties.spread[:, None]) - 1).clamp(0, 1)


def _table(
    rows: Problem, present: Tensor, index: Index, level: Tensor, ties: Ties,
    proposal: Proposal, units: Units, known: _Known,
) -> Table:  # fmt: skip
    k = rows.y.shape[1]
    y, sd = rows.y.flatten(0, 1), index.sd.flatten(0, 1)
    centre, spread = ties.centre[:, None], ties.spread[:, None]
    weights = fitted_weights(rows, proposal).flatten(0, 1)
    present = _by_output(present, k)
    others = weights * (y[:, None] != ties.atoms[..., None]).all(1)

    # A mean of many readings has less noise, and an uncertain index adds to it.
    unit = sd
    if rows.exposure is not None:
        assert proposal.sample.exposure is not None
        typical = quantiles(proposal.sample.exposure, proposal.present, [0.5])
        unit = sd * _by_output(typical / rows.exposure, k).sqrt()
    uncertainty = (_by_output(index.variance, k) * sd.square()).minimum(
        (2 * LARGEST_EFFECT * spread).square()
    )
    step = (unit.square() + uncertainty).rsqrt()

    outside = _outside(y, ties)
    cauchy = 1 / (math.pi * spread * (1 + ((y - centre) / spread).square()))
    rounding = ties.width.square() / 12 + units.rounding(index.theta).flatten()[:, None]
    readings = Readings(
        residual=(y - index.values.flatten(0, 1)) * step,
        weights=weights,
        rounding=rounding * step.square(),
        stray=(_STRAYS * cauchy * unit).clamp_min(_HUGE**-3),
        far=outside * (cauchy + ties.density / known.outside) / 2 * unit,
        marginal=torch.lerp(ties.density, cauchy, 0.1) * unit,
        step=sd * step,
        level=level.flatten(0, 1) * step if level.ndim == 3 else level,
    )
    of_centre, of_scale = _designs(rows, index.values, proposal, known)
    width = (spread / sd)[:, 0].clamp_max(_HUGE).float()
    observations = Observations(
        torch.stack(readings, 1).float().clamp(-_HUGE, _HUGE),
        of_centre * readings.step.float()[:, None],
        of_scale,
        *_priors(
            index, width, of_centre.shape[1], of_scale.shape[1], 0 if is_large(proposal) else rows.p
        ),
        total=others.sum(-1).clamp_min(1).float(),
        spread=width,
    )
    return Table(
        observations,
        y,
        others.float(),
        present.float(),
        _by_output(rows.weights.sum(-1), k).float(),
        of_scale[:, -min(rows.p, _BENT_COLUMNS) :],
    )


def tables_of(
    problem: Problem, proposal: Proposal, index: Index, level: Tensor, units: Units
) -> tuple[Table, Table | None]:
    """The sample's table, and that of all rows if there are more.

    ``level`` is the ``(B, k, n)`` targets as the caller has them, or a ``(B, n)`` lattice.
    """
    whole, sample, k = proposal.whole, proposal.sample, problem.y.shape[1]
    columns = _leading_columns(proposal, index)
    leading = replace(whole.rows.columns(columns), ones=False)
    whole = replace(whole, rows=leading, bias=False)
    per_row = [index.values, index.variance[:, None], level if level.ndim == 3 else level[:, None]]
    drawn = sample_of(replace(scaled(problem), rows=leading, y=torch.cat(per_row, 1)), problem.p)
    values, variance, levels = drawn.y.split([k, 1, drawn.y.shape[1] - k - 1], 1)
    few = replace(sample, rows=Rows(drawn.rows.dense(), leading.dtype), bias=False)
    outside = _outside(sample.y.flatten(0, 1), proposal.ties)
    outside = weighted_mean(outside, fitted_weights(sample, proposal).flatten(0, 1)).clamp_min(0.02)
    known = _Known(columns, quantiles(values, sample.weights[:, None], _KNOTS), outside)
    seen = index._replace(values=values, variance=variance[:, 0])
    levels = levels if level.ndim == 3 else levels[:, 0]
    table = _table(few, proposal.present, seen, levels, proposal.ties, proposal, units, known)
    if sample.n == whole.n:
        return table, None
    ties = _ties_at(whole.y.flatten(0, 1), proposal)
    every = _table(whole, whole.weights, index, level, ties, proposal, units, known)
    return table, every._replace(rows=every.rows._replace(total=table.rows.total))
