"""The test of no corruption.

The first hypothesis is that the targets are clean, but for gross strays. It starts from a wide
scale, so that it loses no real subgroup that the start has trimmed. Three rivals add one kind of
corruption each, and start from the trimmed fit. The likeliest rival is then tested.

Its *evidence* is its gain in held-out log-likelihood. The *margin* is a few nats, and a price for
each further row that it calls corrupt, since the misfit of any model grows with the rows. The rival
counts not at all up to the margin, and fully from twice the margin.
Three conditions can lower that belief:

- The suspects must be a clear minority. A larger minority will do if it is independent of the
  features, and far, or gross, or beside clean rows that are well predicted.
- They must be no misfit of the clean model: independent of the features and distinct from the clean
  rows, or else gross without being half of a category. Gross suspects give much evidence each.
- The features must predict the clean targets. Otherwise a second mode is just the shape of the
  targets, unless it is far from the first, or a copy of it at over ten times its size.

Every limit is a pair of numbers, between which the belief changes linearly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.moments import shares_of
from ..._core.numeric import positive, ramp
from ..._core.select import quantile
from ..._ops.mixture import FACTOR, SHARED, SHIFT, UNRELATED, Posterior, Settings
from ..._ops.mixture_ascent import Mixtures, fit_mixtures
from ..._ops.observations import outside
from .dependence import categories_remain, dependence_of_suspects, independence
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
# g, eta, c and the two log-odds. A rival's c and its last log-odds come from the suspects.
_FIRST_GUESS, _RIVALS_GUESS = (0, 0.25, 0, -3, -20), (0, 0.15, 0, -4.6, 0)
_SUSPECT = 2.5  # standard deviations from the start, for the rivals' first guesses
_MARGIN, _PRICE = 8.0, 0.05  # nats, and more for each corrupt row
_OF_UNRELATED = 0.75  # share of its gain that counts beside a copy's, as it also absorbs misfit
_DISTINCT = 0.5, 0.7  # mean chance of a copy's suspects; a copy that blends in is misfit
_MINORITY = 0.15, 0.25  # by which the suspects' share is under the largest that is allowed
_GROSS = 2.5, 3.5  # nats of evidence for each further suspect
_PREDICTED, _WELL_PREDICTED = (0.1, 0.2), (0.6, 0.8)  # the clean rows' R^2
_FAR = 0.25, 0.5  # share of the suspects that are far from the other targets
_TIMES = math.log(10), math.log(30)  # the log of the factor by which a copy is too large
_BELIEF = 0.15, 0.85  # a little belief does only harm, and so does a little doubt
_GROUP = 0.02  # share of the rows, from which a removal that may be mistaken is reported


class Choice(NamedTuple):
    """How much the rival counts, from 0 to 1, and whether suspects go that may well be a real
    group. Both are ``(B,)``."""

    belief: Tensor
    grouped: Tensor


def _first_guesses(table: Table, log_scale: bool) -> Tensor:
    """The ``(B, 4, P)`` parameters of each kind. ``c`` brings the median suspect to its index;
    larger residuals count more in that median, since small ones may be the clean rows' tail."""
    rows, readings, weights = table.rows, table.rows.readings, table.weights
    suspects = weights * (readings.residual.abs() > _SUSPECT)
    directions = torch.stack([readings.step, readings.step if log_scale else readings.level], 1)
    ratios = (-readings.residual[:, None] / directions).nan_to_num(0, 0, 0)
    sizes = readings.residual.abs().minimum(3 * rows.spread[:, None])
    c = pad(quantile(ratios, (suspects * sizes)[:, None], 0.5), (2, 0))
    if log_scale:
        c[:, FACTOR] = -math.log(10) / table.frame.sd.float()

    squares = readings.residual.square() + readings.rounding
    squares = squares.minimum(rows.spread[:, None].square())
    wide = ((weights * squares).sum(-1) / rows.total).clamp(1, 1e6).log() / 2
    odds = (suspects.sum(-1) / rows.total).clamp(0.05, 0.5).log()
    shared = c.new_tensor([_FIRST_GUESS, *[_RIVALS_GUESS] * 3]).repeat(len(c), 1, 1)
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
    delta = parameters[..., table.rows.ridge.shape[1] : -SHARED]
    skew, eta = parameters[..., -SHARED], parameters[..., 1 - SHARED]
    squares = (table.rows.stiffness[:, None] * delta.square()).sum(-1)
    return (squares + settings.skew_precision * skew.square()) / 2 + settings.tail_cost * eta


def _explained(table: Table, error: Tensor, clean: Tensor) -> Tensor:
    """``R^2`` of the held-out ``error`` under the ``clean`` weights, by absolute deviations."""
    targets = (table.distance * table.rows.spread[:, None]) * table.rows.readings.step
    both, shares = torch.stack([error, targets], 1), shares_of(clean)[..., None]
    left, whole = ((both - both @ shares).abs() @ shares)[..., 0].unbind(1)
    return 1 - (left / positive(whole)).square()


def choose_hypothesis(
    table: Table, kind: Tensor, parameters: Tensor, posterior: Posterior, settings: Settings
) -> Choice:
    """``kind`` is the ``(B,)`` kind of the rival."""
    weights, total, chance = table.weights, table.rows.total, posterior.chance[:, 1]
    likelihood = (posterior.log_density @ weights[..., None])[..., 0]
    evidence = (likelihood - _penalty(table, parameters, settings)).diff()[:, 0]
    excess = dependence_of_suspects(table, kind, chance)

    strays, count = (posterior.chance @ weights[..., None])[..., 0].unbind(1)
    further, suspects = (count - strays).clamp_min(0), shares_of(weights * chance)
    # With few rows for each coefficient, some half of any rows fits far better than all do.
    p = table.rows.unpenalised + 1
    margin = _MARGIN + further * (_PRICE + 6 * (p / (total - p).maximum(p)).square())

    room = 1 / (1 + math.exp(-settings.most_odds)) - count / positive(table.judged)
    explained = _explained(table, posterior.error[:, 1], weights * (1 - chance))
    predicted = ramp(explained, *_PREDICTED)
    if settings.log_scale:  # multiples of ten are evidence of their own
        predicted = predicted.masked_fill(kind == FACTOR, 1)
    far = ramp((suspects * outside(table.distance, table.settings.far_from)).sum(-1), *_FAR)
    apart = far
    if settings.log_scale:
        times = -parameters[:, 1, 2 - SHARED] * table.frame.sd.float()
        apart = far.maximum(ramp(times, *_TIMES) * (kind == SHIFT))
    distinct = ramp((suspects * chance).sum(-1), *_DISTINCT).masked_fill(kind == UNRELATED, 1)
    gross = ramp(evidence / further.clamp_min(1), *_GROSS)
    independent = independence(excess, count)

    unmistakable = independent * far.maximum(gross).maximum(ramp(explained, *_WELL_PREDICTED))
    few = ramp(room, *_MINORITY).maximum(unmistakable) * (room > 0)
    no_misfit = independence(excess, count, evidence) * distinct
    no_misfit = no_misfit.maximum(gross * categories_remain(table, chance[:, None], weights)[:, 0])
    belief = ramp(evidence / margin, 1, 2) * few * no_misfit * predicted.maximum(apart)
    belief = ramp(belief.nan_to_num(0), *_BELIEF)
    many = torch.lerp(strays, count, belief) > (_GROUP * table.judged).clamp_min(2)
    narrow_win = (belief > 0) & (evidence < 3 * margin)
    return Choice(belief, many & ((independent < 1) | (predicted == 0) | narrow_win))
