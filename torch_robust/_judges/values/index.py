"""The index: a linear prediction of each row's target, about which the mixture is fitted.

It is ridge regression with the weights ``(1 + z^2 / 9)^(-3/2)``, where ``z`` is a residual from the
robust start. In a small problem the mixture refits every coefficient. In one with many columns,
many rows or too few rows to spare, it does not, and each row's index is predicted without that row.
So is that of any row which all but decides its own prediction, as the only one of a category does.
"""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ..._core import loop
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._core.select import quantile
from ..._core.shards import LOCAL, Shards
from ..._input.screen import Units
from ..._ops.least_squares import least_squares
from ..._solvers.plain import spare_rows
from ..scale import mean_square
from .families import less_offset
from .proposal import Proposal

# An atom says nothing of the noise. A little weight lets it place a category that has no other.
# It is this share of an atom's own, and in all no more than this share of the other rows'.
_ATOM_WEIGHT = 0.02
_MOST_COLUMNS = 40  # that the mixture refits
LARGEST_EFFECT = 5.0  # prior standard deviation of a column's effect, in spreads of both
_ALONE, _MOST_STEPS = 3.0, 5  # a held-out prediction's variance over that of the noise


class Index(NamedTuple):
    """For all rows.

    Attributes:
        theta: ``(B, k, p)``.
        values: ``(B, k, n)``, with the offset.
        variance: ``(B, n)`` of a held-out prediction, over that of the noise; otherwise 0.
        sd: ``(B, k, 1)`` of the noise, as the start has it.
        held_out: ``(B,)`` bool.
    """

    theta: Tensor
    values: Tensor
    variance: Tensor
    sd: Tensor
    held_out: Tensor


def is_large(proposal: Proposal) -> bool:
    return proposal.sample.d > _MOST_COLUMNS or proposal.sample.n < proposal.whole.n


def fitted_weights(weights: Tensor, others: Tensor, shards: Shards = LOCAL) -> Tensor:
    """From the ``(B, n)`` ``weights`` of all rows, and those of the rows that are no atoms."""
    atoms = weights - others
    share = (shards.sum(others) / positive(shards.sum(atoms))).clamp_max(1)[:, None]
    return others + _ATOM_WEIGHT * share * atoms


def _noise(proposal: Proposal, units: Units) -> Tensor:
    """From the residuals' quantile at the least clean share. Trimming fits its own rows too well,
    the more so the fewer there are to spare."""
    sample, clean = proposal.sample, 1 - proposal.most
    weights = proposal.ties.others.view_as(sample.y)
    rounding = proposal.ties.width.view_as(sample.y).square() / 12
    squares = sample.residuals(proposal.theta).square() + rounding
    variance = quantile(squares, weights, clean) / NormalDist().inv_cdf(0.5 + clean / 2) ** 2
    overfit = (sample.total / spare_rows(sample, sample.weights)).clamp(1, 2)[:, None] ** 2
    return (variance + units.rounding(proposal.theta)).sqrt()[..., None] * overfit[..., None]


def _trust(residuals: Tensor, sd: Tensor) -> Tensor:
    return (1 + mean_square(residuals.square(), sd[..., 0].square()) / 9) ** -1.5


def _reweigh(rows: Problem, old: Index, _: int) -> tuple[Index, loop.Progress]:
    """A rare category may be absent from the sample, so that all of its rows first look wrong.
    The step is repeated while a row that others hardly predict regains its weight."""
    linear = less_offset(rows)
    trust = _trust(linear.residuals(old.theta), old.sd)
    theta, residuals, leverage = least_squares(linear, rows.weights * trust, 1, old.theta, True)
    assert leverage is not None
    own = rows.weights.clamp_max(1) * trust  # of the one copy that is left out
    variance = leverage / (1 - leverage * own).clamp_min(1e-6)
    alone = variance > _ALONE
    variance = variance * (alone | old.held_out[:, None])
    values = rows.y - residuals * (1 + variance * own)[:, None]
    regains = alone & (_trust(residuals, old.sd) > 2 * trust)
    done = rows.shards.sum(regains * rows.weights) == 0
    return old._replace(theta=theta, values=values, variance=variance), loop.Progress(done)


def index_of(proposal: Proposal, units: Units) -> Index:
    whole, sample, sd = proposal.whole, proposal.sample, _noise(proposal, units)
    spread = proposal.ties.spread.view_as(sd)
    ridge = ((sd / (LARGEST_EFFECT * spread)).amin(1) * proposal.columns.spread[..., 0]).square()
    l2 = sample.l2 + pad(ridge, (0, int(sample.bias))) / positive(whole.total)[:, None]
    if whole.rows.n == sample.n and whole.shards.size == 1:
        others = proposal.ties.others.view_as(sample.y).amax(1)
    else:
        on_atom = whole.y[:, :, None] == proposal.ties.atoms.view(*sd.shape[:2], -1, 1)
        others = whole.weights * ~on_atom.any(2).all(1)
    rows = replace(whole.with_weights(fitted_weights(whole.weights, others, whole.shards)), l2=l2)
    held_out = (sample.l2 > 0).any(-1) | is_large(proposal)
    first = Index(proposal.theta, whole.y, whole.weights, sd, held_out)
    return loop.iterate(_reweigh, rows, first, _MOST_STEPS)[0]
