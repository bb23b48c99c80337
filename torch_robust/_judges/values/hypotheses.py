"""The test of no corruption.

The first hypothesis is that the targets are clean, but for gross strays. It starts from a wide
scale, so that it loses no real subgroup that the start has trimmed. Three rivals add one kind of
corruption each, and start from the trimmed fit. The likeliest rival is then tested.

Its *evidence* is its gain in held-out log-likelihood, less a charge for any dependence of its
suspects on the features. The *margin* is ``log n`` nats, and a price for each further row that it
calls corrupt, since the misfit of any model grows with the rows. The rival counts not at all up to
the margin, and fully from twice the margin. Its suspects must also be a clear minority and pass the
test of independence, unless nearly all of them are gross.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.numeric import positive
from ..._core.select import quantile
from ..._ops.mixture import FACTOR, SHARED, UNRELATED, Mixtures, Posterior, Settings, fit_mixtures
from .dependence import independence
from .tables import Table

SETTINGS = Settings(
    log_scale=False,
    discount=0.1,  # far targets have to be ten times too many for the clean rows' tail
    skew_precision=4.0,
    tail_cost=25.0,  # nats for a unit of eta, so that heavy tails have to be earned
    least_eta=1 / 50,
    most_eta=1 / 2,
    most_odds=0.0,
    momentum=0.6,
    tolerance=2e-4,
    patience=30.0,
    max_rounds=600,
)
_SUSPECT = 2.5  # standard deviations from the start, for the rivals' first guesses
_MARGIN, _PRICE = 8.0, 0.05  # nats, and more for each corrupt row
_OF_UNRELATED = 0.75  # share of its gain that counts beside a copy's, as it also absorbs misfit
_CHARGE = 0.7  # nats for a unit of excess dependence
_UNSURE, _SURE = 0.6, 0.8  # mean chance of a copy's suspects; a copy that blends in is misfit
_GROSS = 2.0  # nats of evidence for each further suspect; one more, and they are wholly gross


class Choice(NamedTuple):
    """How much the rival counts, from 0 to 1, and whether it does so though its suspects depend on
    the features. Both are ``(B,)``."""

    belief: Tensor
    grouped: Tensor


def _first_guesses(table: Table, log_scale: bool) -> Tensor:
    """The ``(B, 4, P)`` parameters of each kind. ``c`` brings the median suspect to its index."""
    rows, readings, weights = table.rows, table.rows.readings, table.weights
    suspects = weights * (readings.residual.abs() > _SUSPECT)
    directions = torch.stack([readings.step, readings.step if log_scale else readings.level], 1)
    ratios = (-readings.residual[:, None] / directions).nan_to_num(0, 0, 0)
    sizes = readings.residual.abs().minimum(3 * rows.spread[:, None])
    c = pad(quantile(ratios, (suspects * sizes)[:, None], 0.5), (2, 0))
    if log_scale:
        c[:, FACTOR] = -math.log(10) / table.frame.sd.float()

    squares = (readings.residual.square() + readings.rounding).minimum(
        rows.spread[:, None].square()
    )
    wide = ((weights * squares).sum(-1) / rows.total).clamp(1, 1e6).log() / 2
    odds = (suspects.sum(-1) / rows.total).clamp(0.05, 0.5).log()
    # Under each kind: g, eta, c, and the log-odds of a stray and of that kind.
    shared = c.new_tensor([[0, 0.25, 0, -3, -20], *[[0, 0.15, 0, -4.6, 0]] * 3]).repeat(
        len(c), 1, 1
    )
    shared[..., 2], shared[:, 1:, 4] = c, odds[:, None]
    start = pad(shared, (rows.ridge.shape[1] + rows.stiffness.shape[1], 0))
    start[:, 0, rows.ridge.shape[1]] = wide
    return start


def fit_hypotheses(table: Table, settings: Settings) -> tuple[Tensor, Mixtures]:
    """The ``(B, 2)`` kinds of the first hypothesis and of its likeliest rival, and their fits."""
    kinds = torch.arange(4, device=table.y.device).expand(len(table.y), 4)
    start = _first_guesses(table, settings.log_scale)
    fits = fit_mixtures(table.rows, kinds, start, settings)
    gains = fits.objective - fits.objective[:, :1]
    gains[:, UNRELATED] *= _OF_UNRELATED
    kinds = pad(1 + gains[:, 1:].argmax(1, keepdim=True), (1, 0))
    return kinds, fits._replace(parameters=fits.parameters.take_along_dim(kinds[..., None], 1))


def _penalty(table: Table, parameters: Tensor, settings: Settings) -> Tensor:
    """Of the noise's shape, which unlike the mode is not held out."""
    q = table.rows.ridge.shape[1]
    delta, skew, eta = (
        parameters[..., q:-SHARED],
        parameters[..., -SHARED],
        parameters[..., 1 - SHARED],
    )
    squares = (table.rows.stiffness[:, None] * delta.square()).sum(-1)
    return (squares + settings.skew_precision * skew.square()) / 2 + settings.tail_cost * eta


def choose_hypothesis(
    table: Table,
    kind: Tensor,
    parameters: Tensor,
    posterior: Posterior,
    excess: Tensor,
    settings: Settings,
) -> Choice:
    """``excess`` is the ``(B,)`` dependence of the rival's suspects."""
    weights, total = table.weights[:, None], table.rows.total
    likelihood = (weights * posterior.log_density).sum(-1) - _penalty(table, parameters, settings)
    counts = (weights * posterior.chance).sum(-1)
    evidence = likelihood.diff()[:, 0] - _CHARGE * excess

    # With few rows for each coefficient, some half of any rows fits far better than all do.
    p = table.rows.unpenalised + 1
    price = _PRICE + 6 * (p / (total - p).maximum(p)).square()
    further = counts.diff()[:, 0].clamp_min(0)
    margin = _MARGIN + price * further

    most = 1 / (1 + math.exp(-settings.most_odds))
    room = most - counts[:, 1] / positive(table.judged)
    gross = (evidence / further.clamp_min(1) - _GROSS).clamp(0, 1) * (room > 0)
    independent = independence(excess, counts[:, 1])
    sureness = (weights * posterior.chance.square()).sum(-1)[:, 1] / positive(counts[:, 1])
    distinct = (
        ((sureness - _UNSURE) / (_SURE - _UNSURE)).clamp(0, 1).masked_fill(kind == UNRELATED, 1)
    )
    sound = (independent * distinct * (10 * room).clamp(0, 1)).maximum(gross)
    belief = ((evidence / margin - 1).clamp(0, 1) * sound).nan_to_num(0)
    return Choice(belief, (belief > 0) & (independent < 1))
