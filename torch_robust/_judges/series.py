"""Whether the suspects in a series are outliers, or the tail of its own noise.

The points' scores ``r`` go to the likelihood of the judge of values, :mod:`_ops.mixture`. Under the
first hypothesis they follow its skewed Student t alone. The second adds a share ``pi`` of outliers:

    p(r) = (1 - pi) f(r) + pi h(r),    h(r) = outside(r) cauchy(r).

The second counts not at all until it gains a margin of log-likelihood, and fully from twice that.
A suspect is an outlier if that is then likelier than not. The scores are grouped in narrow bins,
each at its mean, so the cost does not grow with the series.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.numeric import asinh, ramp
from .._core.select import keep_smallest, kept_mass
from .._ops.mixture import NONE, UNRELATED, Observations, Readings, posterior
from .._ops.mixture_ascent import fit_mixtures
from .._ops.observations import outside
from .._ops.series.inputs import Series
from .._ops.series.search import Suspects
from .values.hypotheses import SETTINGS

# Real series have heavy tails more often than tables do, but their errors keep a variance.
_SETTINGS = SETTINGS._replace(tail_cost=10.0, most_eta=0.4)
_MARGIN = 2.5  # nats
_FAR_FROM, _SIZE = 4.0, 12.0  # standard deviations: where ``outside`` begins, and Cauchy's scale
_STRAYS = 1e-3  # outliers that the first hypothesis allows, which keeps its likelihood finite
_ECHO_FREEDOM = 25.0  # a mild tail, which understates a coincidence under heavier ones
_BIN_WIDTH, _BINS = 1 / 8, 63  # in asinh(r), and on either side: the last holds all past 1,200
_HUGE = 1e9  # its square, and a density at this distance, are within float32's range
# The mode, the log-scale, g, eta, c and the two log-odds.
_FIRST_GUESSES = (0, 0, 0, 0.25, 0, -20, -20), (0, 0, 0, 0.1, 0, -20, -3)


def _observations(scores: Tensor, weights: Tensor) -> Observations:
    """With one mode and one scale, since the scores are standardised."""
    h = outside(scores, _FAR_FROM) * (_SIZE / math.pi) / (_SIZE**2 + scores.square())
    zero = scores.new_zeros(()).expand_as(scores)
    readings = Readings(scores, weights, zero, _STRAYS * h, zero, h, zero, zero)
    total, no_prior = weights.sum(-1).clamp_min(1), zero[:, :1]
    ones = scores.new_ones(()).expand(len(scores), 1, scores.shape[1])
    per_row = torch.stack(readings, 1)
    return Observations(per_row, ones, ones, no_prior, no_prior, zero[:, 0], total, ones[:, 0, 0])


def _chances(scores: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    """Each score's chance of being an outlier's, and whether the fits converged."""
    scores = scores.float().clamp(-_HUGE, _HUGE)
    bins = (asinh(scores) / _BIN_WIDTH).round().clamp(-_BINS, _BINS).long() + _BINS

    def by_bin(values: Tensor) -> Tensor:
        return scores.new_zeros(len(scores), 2 * _BINS + 1).scatter_add(-1, bins, values.to(scores))

    means = by_bin(scores) / by_bin(torch.ones_like(scores)).clamp_min(1)
    rows = _observations(means, by_bin(counted))
    kinds = torch.tensor([NONE, UNRELATED], device=scores.device).expand(len(scores), -1)
    start = rows.total.new_tensor(_FIRST_GUESSES).expand(len(scores), -1, -1)
    fits = fit_mixtures(rows, kinds, start, _SETTINGS)
    chance = posterior(rows, kinds, fits.parameters, _SETTINGS, held_out=False).chance
    belief = ramp(fits.objective.diff(), _MARGIN, 2 * _MARGIN)
    return chance[:, 0].lerp(chance[:, 1], belief).gather(-1, bins), fits.converged


def judge_series(
    series: Series, suspects: Suspects, bound: float | None
) -> tuple[Suspects, Tensor]:
    """The outliers, which are at most a share ``bound`` of the points, and ``converged``."""
    scores, additive, echo = suspects.scores, suspects.additive, suspects.echo
    suspected = additive | suspects.shocks
    if not bool(suspected.any()):
        return suspects, torch.ones_like(suspected[:, 0])
    # A run of wrong readings surprises only at its two edges.
    inside_run = additive & pad(additive[:, :-1], (1, 0)) & pad(additive[:, 1:], (0, 1))
    counted = (series.untied | additive) & ~suspects.explained & ~inside_run
    # As noise, a wrong reading and its echo would be two large errors by coincidence. Under
    # Student's t, errors a and b are as rare as one with a square of a² + b² + a² b² / freedom.
    squares = scores.square()
    sizes = (squares + (squares - echo) * echo / _ECHO_FREEDOM).sqrt()
    chance, converged = _chances(sizes.copysign(scores), counted)
    outliers = suspected & (chance > 0.5)
    if bound is not None:
        seen = series.seen.to(scores)
        mass = kept_mass(seen.sum(-1), bound)
        outliers = outliers & (keep_smallest(scores.abs() * outliers, seen, mass) == 0)
    verdict = suspects._replace(additive=additive & outliers, shocks=suspects.shocks & outliers)
    return verdict, converged | ~suspected.any(-1)
