"""Whether the suspects in a series are outliers, or the tail of its own noise.

The points' scores ``r`` go to the likelihood of the judge of values, :mod:`_ops.mixture`. Under the
first hypothesis they follow its Student t. The second adds a share ``pi`` of outliers:

    p(r) = (1 - pi) f(r) + pi h(r),    h(r) = outside(r) cauchy(r).

A series may jump upwards and only sink back, so each sign has a scale, a tail and a share of its
own. The second hypothesis counts not at all until it gains a margin of log-likelihood, and fully
from twice that. A suspect is an outlier if that is then likelier than not. The scores are grouped
in narrow bins, each at its mean, so a round of the fit costs the same for a series of any length.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import loop
from .._core.lags import points_needed
from .._core.numeric import ramp
from .._core.select import keep_smallest, kept_mass
from .._ops.mixture import NONE, UNRELATED, Observations, Readings, posterior
from .._ops.mixture_ascent import fit_mixtures
from .._ops.observations import outside
from .._ops.series.inputs import Series
from .._ops.series.search import Suspects
from .values.hypotheses import SETTINGS

# Real series have heavy tails more often than tables do, but their errors keep a variance. One
# sign has no skew.
_SETTINGS = SETTINGS._replace(tail_cost=5.0, most_eta=0.4, skew_precision=1e8)
_MARGIN = 2.5  # nats
_FAR_FROM, _SIZE = 4.0, 12.0  # standard deviations: where ``outside`` begins, and Cauchy's scale
_STRAYS = 1e-3  # outliers that the first hypothesis allows, which keeps its likelihood finite
_ECHO_FREEDOM = 25.0  # a mild tail, which understates a coincidence under heavier ones
_BIN_WIDTH, _BINS = 1 / 9, 64  # in log(1 + |r|); the last holds all past 1,100
_HUGE = 1e9  # its square, and a density at this distance, are within float32's range
# The mode, the log-scale, g, eta, c and the two log-odds.
_FIRST_GUESSES = (0, 0, 0, 0.25, 0, -20, -20), (0, 0, 0, 0.1, 0, -20, -3)


def _observations(sizes: Tensor, weights: Tensor) -> Observations:
    """With one scale, since the scores are standardised, and with the mode held at 0."""
    h = outside(sizes, _FAR_FROM) * (_SIZE / math.pi) / (_SIZE**2 + sizes.square())
    zero, one = torch.zeros_like(sizes), torch.ones_like(sizes)
    readings = Readings(sizes, weights, zero, _STRAYS * h, zero, h, zero, zero)
    return Observations(
        per_row=torch.stack(readings, 1),
        centre_design=zero[:, None],
        scale_design=one[:, None],
        ridge=one[:, :1],
        stiffness=zero[:, :1],
        unpenalised=zero[:, 0],
        total=weights.sum(-1).clamp_min(1),
        spread=one[:, 0],
    )


def _chances(sizes: Tensor, above: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    """Each score's chance of being an outlier's, and whether the fits converged."""
    count, steps = len(sizes), (sizes.log1p() / _BIN_WIDTH).clamp_max(_BINS - 1)
    bins = torch.where(above, steps + _BINS, steps).long()

    def by_bin(values: Tensor) -> Tensor:
        """``(2 B, bins)``: each sign of each series is a problem."""
        totals = sizes.new_zeros(count, 2 * _BINS).scatter_add(-1, bins, values.to(sizes))
        return totals.view(2 * count, _BINS)

    means = by_bin(sizes) / by_bin(torch.ones_like(sizes)).clamp_min(1)
    rows = _observations(means, by_bin(counted))
    kinds = torch.tensor([NONE, UNRELATED], device=sizes.device).expand(2 * count, -1)
    start = sizes.new_tensor(_FIRST_GUESSES).expand(2 * count, -1, -1)
    fits = fit_mixtures(rows, kinds, start, _SETTINGS)
    chance = posterior(rows, kinds, fits.parameters, _SETTINGS, held_out=False).chance
    first, second = (part.reshape(count, 2 * _BINS) for part in chance.unbind(1))
    gain = fits.objective.diff().view(count, 2).sum(1, True)
    chance = first.lerp(second, ramp(gain, _MARGIN, 2 * _MARGIN))
    return chance.gather(-1, bins), fits.converged.view(count, 2).all(1)


def judge_series(
    series: Series, suspects: Suspects, bound: float | None
) -> tuple[Suspects, Tensor]:
    """The outliers, which are at most a share ``bound`` of the points, and ``converged``."""
    scores, additive = suspects.scores, suspects.additive
    # A run of wrong readings surprises only at its two edges.
    inside_run = additive & pad(additive[:, :-1], (1, 0)) & pad(additive[:, 1:], (0, 1))
    counted = (series.untied | additive) & ~suspects.explained & ~inside_run
    # As noise, a wrong reading and its echo would be two large errors by coincidence. Under
    # Student's t, errors a and b are as rare as one with a square of a² + b² + a² b² / freedom.
    squares = scores.float().square().clamp_max(_HUGE**2)
    echo = suspects.echo.float().minimum(squares)
    sizes = (squares + (squares - echo) * echo / _ECHO_FREEDOM).sqrt().clamp_max(_HUGE)

    # Nearer suspects have h = 0, so most clean series need no mixture.
    suspected = (additive | suspects.shocks) & (sizes > _FAR_FROM) & (bound != 0)
    chance, converged = torch.zeros_like(sizes), torch.ones_like(suspected[:, 0])
    if count := int((doubtful := suspected.any(-1)).sum()):
        some = loop.first(doubtful, count)
        chance[some], converged[some] = _chances(sizes[some], (scores > 0)[some], counted[some])
    outliers = suspected & (chance > 0.5)
    # With gaps between them, the fewest points that a fit accepts could lie exactly on its line.
    outliers = outliers & ((series.seen & ~outliers).sum(-1, True) > points_needed(1))
    if bound is not None:
        seen = series.seen.to(scores)
        mass = kept_mass(seen.sum(-1), bound)
        outliers = outliers & (keep_smallest(scores.abs() * outliers, seen, mass) == 0)
    verdict = suspects._replace(additive=additive & outliers, shocks=suspects.shocks & outliers)
    return verdict, converged
