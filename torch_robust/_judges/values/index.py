"""The index: a linear prediction of each row's target, about which the mixture is fitted.

It is least squares with the weights ``(1 + z^2 / 9)^-2``, where ``z`` is a residual from the robust
start. In a small problem the mixture refits every coefficient. In one with many columns, many rows
or too few rows to spare, it does not, and each row's index is predicted without that row.
"""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.problem import Problem
from ..._core.select import quantile
from ..._input.screen import Units
from ..._solvers import least_squares as ls
from ..._solvers.plain import spare_rows
from ..scale import mean_square
from .families import less_offset
from .proposal import Proposal, on_atoms

# An atom says nothing of the noise. This little weight lets it place a category that has no other.
ATOM_WEIGHT = 0.02
_MOST_COLUMNS = 40  # that the mixture refits
_MOST_STEPS = 3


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


def fitted_weights(rows: Problem, proposal: Proposal) -> Tensor:
    """``(B, k, n)``."""
    return rows.weights[:, None] * torch.where(on_atoms(rows.y, proposal.ties), ATOM_WEIGHT, 1)


def _noise(proposal: Proposal, units: Units) -> Tensor:
    """From the residuals' quantile at the least clean share. Trimming fits its own rows too well,
    the more so the fewer there are to spare."""
    sample, clean = proposal.sample, 1 - proposal.most
    weights = sample.weights[:, None] * ~on_atoms(sample.y, proposal.ties)
    rounding = proposal.ties.width.view_as(sample.y).square() / 12
    squares = sample.residuals(proposal.theta).square() + rounding
    variance = quantile(squares, weights, clean) / NormalDist().inv_cdf(0.5 + clean / 2) ** 2
    overfit = (sample.total / spare_rows(sample, sample.weights)).clamp(1, 2)[:, None] ** 2
    return (variance + units.rounding(proposal.theta)).sqrt()[..., None] * overfit[..., None]


def _trust(residuals: Tensor, sd: Tensor) -> Tensor:
    return (1 + mean_square(residuals.square(), sd[..., 0].square()) / 9) ** -2


def _refit_held_out(rows: Problem, old: Index, _: int) -> tuple[Index, loop.Progress]:
    """A rare category may be absent from the sample, so that all of its rows first look wrong.
    The step is repeated while any row is both distrusted and poorly predicted."""
    linear = less_offset(rows)
    residuals = linear.residuals(old.theta)
    trust = _trust(residuals, old.sd)
    kept, own = rows.weights * trust, rows.weights.clamp_max(1) * trust
    ridge = rows.ridge(kept)
    factor = rows.factor(rows.rows.gram(kept), ridge)
    theta = old.theta + factor.solve(ls.descent(linear, old.theta, residuals, kept, ridge))
    residuals, leverage = linear.residuals(theta), rows.rows.squares(factor.root)
    variance = leverage / (1 - leverage * own).clamp_min(1e-6)
    left_out = rows.y - residuals * (1 + variance * own)[:, None]
    regained = (_trust(residuals, old.sd) - trust) * (variance > 1) * rows.weights.sign()
    done = rows.shards.max(regained.clamp_min(0)) < 0.1
    return old._replace(theta=theta, values=left_out, variance=variance), loop.Progress(done)


def index_of(proposal: Proposal, units: Units) -> Index:
    whole, sample, sd = proposal.whole, proposal.sample, _noise(proposal, units)
    linear, weights = less_offset(sample), fitted_weights(sample, proposal).amax(1)
    kept = weights * proposal.columns.near * _trust(linear.residuals(proposal.theta), sd)
    theta = ls.solve(linear, kept, steps=1, theta=proposal.theta)
    held_out = (sample.total < 2 * sample.p) | is_large(proposal)
    values = whole.y if is_large(proposal) else whole.margins(theta)
    index = Index(theta, values, torch.zeros_like(whole.weights), sd, held_out)

    def hold_out(rows: Problem, index: Index) -> Index:
        return loop.iterate(_refit_held_out, rows, index, _MOST_STEPS)[0]

    rows = replace(whole.with_weights(fitted_weights(whole, proposal).amax(1)), l2=sample.l2)
    return loop.revise(held_out, hold_out, rows, index)
