"""The rows as the mixture sees them, with the priors of its coefficients.

A coefficient of a ramp or a bend has a prior precision in proportion to the number of such
functions, so that the prior variance of their sum does not grow with it. That of the mode is
relative to the noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.blas import block_size
from ..._core.moments import weighted_mean
from ..._core.problem import Problem
from ..._core.select import quantile, quantiles
from ..._input.screen import Units
from ..._ops.mixture import Observations
from ..._ops.observations import RAMPS, Frame, Settings, Targets, observe, outside
from ..._ops.ties import ties_at
from .families import resolution
from .index import LARGEST_EFFECT, Index, fitted_weights, is_large
from .proposal import Proposal, drawn_from, sample_of

_SETTINGS = Settings(
    linear=0,
    bent=12,
    clip=4.0,
    strays=0.25,  # lone wild targets that a clean table is expected to have
    far_from=3.0,
    widest=2 * LARGEST_EFFECT,
    huge=1e9,  # its square, and a density at this distance, are within float32's range
)
_KNOTS = (0.02, 0.2, 0.5, 0.8, 0.98)  # quantiles of the index
_STIFFNESS = 4.0  # the prior precision of the log-scale's functions, over their number


class Table(NamedTuple):
    """A sample's rows. ``B`` runs over problems, and within each over outputs.

    Attributes:
        rows: for the mixture.
        y: ``(B, n)`` transformed targets.
        distance: ``(B, n)`` of those from their median, in spreads.
        weights: ``(B, n)`` of the rows that are no atoms.
        present: ``(B, n)`` weights of all rows but the poison.
        judged: ``(B,)`` weight of those, without the zero counts.
        frame: of the sample.
        settings: that the rows were observed with.
    """

    rows: Observations
    y: Tensor
    distance: Tensor
    weights: Tensor
    present: Tensor
    judged: Tensor
    frame: Frame
    settings: Settings


def _by_output(values: Tensor, k: int) -> Tensor:
    """Each problem's values ``k`` times in a row. Those of a single problem are not copied."""
    return values if k == 1 else values[:, None].expand(-1, k, *values.shape[1:]).flatten(0, 1)


def _frame(
    proposal: Proposal, index: Index, predictions: Tensor, distance: Tensor, units: Units
) -> Frame:
    sample, columns, ties, k = proposal.sample, proposal.columns, proposal.ties, index.sd.shape[1]
    effects = (index.theta[..., : sample.d] * columns.spread.mT / index.sd).square().sum(1)
    order = effects.argsort(dim=-1, descending=True, stable=True)
    far = weighted_mean(outside(distance, _SETTINGS.far_from), ties.others)[:, 0]
    return Frame(
        columns=_by_output(order, k),
        medians=_by_output(columns.centre[..., 0], k),
        spreads=_by_output(columns.spread[..., 0], k),
        knots=quantiles(predictions, sample.weights[:, None], _KNOTS).flatten(0, 1),
        sd=index.sd.flatten(),
        grain=units.rounding(index.theta).flatten(),
        centre=ties.centre,
        spread=ties.spread,
        outside=far.clamp_min(0.02),
        zero=units.zero.flatten(),
    )


def _relative_exposure(rows: Problem, proposal: Proposal) -> Tensor | None:
    if rows.exposure is None or proposal.sample.exposure is None:
        return None
    typical = quantile(proposal.sample.exposure, proposal.present, 0.5)[:, None]
    return _by_output(rows.exposure / typical, rows.y.shape[1])


def _priors(held_out: Tensor, spread: Tensor, u: int, settings: Settings) -> tuple[Tensor, ...]:
    """The ridge, the stiffness, and the number of the columns' coefficients that are refitted.
    ``spread`` is that of the targets, over the noise."""
    weak, functions = (LARGEST_EFFECT * spread[:, None]) ** -2, RAMPS + settings.bent
    ridge = pad(weak.expand(-1, 1 + settings.linear), (0, functions), value=functions)
    stiffness = pad(ridge.new_full((len(ridge), u - 1), _STIFFNESS * u), (1, 0))
    return ridge, stiffness, (settings.linear * ~held_out).float()


def table_of(
    problem: Problem, proposal: Proposal, index: Index, lattice: Tensor | None, units: Units
) -> Table:
    """``lattice`` is ``(B, 1, n)``, for counts."""
    sample, ties, k = proposal.sample, proposal.ties, problem.y.shape[1]
    per_row = index.values, index.variance[:, None], lattice
    known = torch.cat([part for part in per_row if part is not None], 1)
    if problem.rows.n != sample.n or problem.shards.size > 1:
        drawn = drawn_from(problem, proposal.loss).bare()
        known = sample_of(replace(drawn, y=known), problem.p).y
    distance = (sample.y.flatten(0, 1) - ties.centre[:, None]) / ties.spread[:, None]
    frame = _frame(proposal, index, known[:, :k], distance, units)
    targets = Targets(
        y=sample.y.flatten(0, 1),
        prediction=known[:, :k].flatten(0, 1),
        variance=_by_output(known[:, k], k),
        weights=fitted_weights(_by_output(sample.weights, k), ties.others),
        width=ties.width.maximum(resolution(sample, proposal.loss)),
        density=ties.density,
        exposure=_relative_exposure(sample, proposal),
        lattice=None if lattice is None else known[:, -1],
    )
    linear = 0 if is_large(proposal) else sample.d
    settings = _SETTINGS._replace(linear=linear, bent=min(sample.d, _SETTINGS.bent))
    x = _by_output(sample.rows.dense()[..., : sample.d], k)
    observed = observe(x, targets, frame, settings)
    spread = (frame.spread / frame.sd).clamp_max(settings.huge).float()
    priors = _priors(_by_output(index.held_out, k), spread, observed[2].shape[1], settings)
    others = ties.others.float()
    rows = Observations._make((*observed, *priors, others.sum(-1).clamp_min(1), spread))
    present, judged = (_by_output(v.float(), k) for v in (proposal.present, sample.total))
    return Table(rows, targets.y, distance.float(), others, present, judged, frame, settings)


def blocks_of(
    table: Table, proposal: Proposal, index: Index, lattice: Tensor | None
) -> Iterator[tuple[Tensor, Observations]]:
    """The targets and the observations of all of this rank's rows, a block at a time."""
    whole, frame, k = proposal.whole, table.frame, index.sd.shape[1]
    columns = frame.columns[:, : table.settings.bent]
    x = whole.rows.columns(columns[::k]).dense()
    frame = frame._replace(
        columns=torch.arange(columns.shape[1], device=columns.device).expand_as(columns),
        medians=frame.medians.gather(1, columns),
        spreads=frame.spreads.gather(1, columns),
    )
    y, variance = whole.y.flatten(0, 1), _by_output(index.variance, k)
    seen = proposal.sample.y.flatten(0, 1), _by_output(proposal.sample.weights, k)
    width, density = ties_at(y, *seen, proposal.ties)
    every = Targets(
        y,
        index.values.flatten(0, 1),
        variance,
        torch.zeros_like(y),  # the mixture is not fitted to them
        width.maximum(resolution(whole, proposal.loss)),
        density,
        _relative_exposure(whole, proposal),
        None if lattice is None else lattice[:, 0],
    )
    step = max(block_size(y.device) // (32 * len(y)), 1024)
    for start in range(0, max(y.shape[1], 1), step):
        span = slice(start, start + step)
        block = Targets._make(None if part is None else part[:, span] for part in every)
        observed = observe(
            _by_output(x[:, span, : columns.shape[1]], k), block, frame, table.settings
        )
        yield block.y, Observations._make((*observed, *table.rows[3:]))
