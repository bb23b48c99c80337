"""Whether the suspects are outliers, or the tail of the series' own noise.

Clean scores follow Student's t, with one scale and tail or with one for each sign. That alone is
the first hypothesis. The second adds a share of outliers, whose sizes are spread over orders of
magnitude. Both are fitted by maximum likelihood, on a grid, to a histogram of the scores. Unless
the second wins by a margin, there are no outliers. Otherwise a suspect is one if that is likelier
than not.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.numeric import pick
from .._core.select import keep_smallest, kept_mass
from .read import Series
from .search import Proposal

_MARGIN = 3.0  # log-likelihood ratio, which is odds of 20 to 1
_SKEW_PRICE = 3.0  # log-likelihood, for the parameters of a second side
_TAIL_PRICE = 5.0  # log-likelihood, over the degrees of freedom; one far point is not a heavy tail
_ECHO_FREEDOM = 25.0  # a mild tail, which understates a coincidence under heavier ones
_OUTLIER_SIZE = 12.0  # standard deviations: the median. The log of the size is Cauchy about it
_OUTLIER_WIDTH = 0.5  # of that Cauchy; half of the outliers are from 7 to 20 standard deviations
_BINS_PER_OCTAVE, _BINS = 4, 40  # from 1 to 1,000 standard deviations; the first holds all below
# The grid, as (least, greatest, points). Student's t with 2 degrees of freedom has no variance.
_FREEDOMS, _SCALES, _SHARES = (2.5, 100, 7), (0.35, 2, 21), (1e-4, 0.3, 10)


def _geometric(first: float, last: float, count: int, like: Tensor) -> Tensor:
    steps = torch.arange(count, dtype=like.dtype, device=like.device) / (count - 1)
    return first * (last / first) ** steps


def _bin_probabilities(like: Tensor) -> tuple[Tensor, Tensor]:
    """``(shares, models, bins)`` chances that a score is clean, or an outlier, and in a bin."""
    below = 8 * _BINS_PER_OCTAVE  # bins under 1, which are summed: ties and peaks are no evidence
    lowest, highest = ((end + 0.5) / _BINS_PER_OCTAVE for end in (-below, _BINS - 2))
    size = _geometric(2**lowest, 2**highest, below + _BINS - 1, like)
    freedom = _geometric(*_FREEDOMS, like)[:, None, None]
    squares = (size / _geometric(*_SCALES, like)[:, None]).square()
    clean = (size.log() - (freedom + 1) / 2 * (squares / freedom).log1p()).flatten(0, 1).softmax(-1)
    clean = torch.cat([clean[:, :below].sum(-1, True), clean[:, below:]], -1)
    outlier = 1 / (1 + ((size[below:] / _OUTLIER_SIZE).log() / _OUTLIER_WIDTH).square())
    outlier = pad(outlier / outlier.sum(), (1, 0))
    share = pad(_geometric(*_SHARES, like), (1, 0))[:, None, None]
    return (1 - share) * clean, (share * outlier).expand(-1, len(clean), -1)


def _beyond_noise(scores: Tensor, weights: Tensor) -> Tensor:
    """Whether each score is more likely an outlier than not."""
    bins = (scores.abs().log2() * _BINS_PER_OCTAVE + 1).clamp(0, _BINS - 1).long()
    bins = bins + _BINS * (scores > 0)
    counts = scores.new_zeros(len(scores), 2 * _BINS).scatter_add_(-1, bins, weights)
    counts = counts.unflatten(-1, (2, _BINS))
    counts = torch.cat([counts, counts.sum(1, True)], 1)  # negative, positive and both
    clean, outlier = _bin_probabilities(scores)
    table = (clean + outlier).clamp_min(torch.finfo(scores.dtype).tiny).log()
    likelihood = (counts @ table.flatten(0, 1).T).unflatten(-1, table.shape[:2])
    prices = (_TAIL_PRICE / _geometric(*_FREEDOMS, scores))[:, None].expand(-1, _SCALES[2])
    likelihood, models = likelihood.sub_(prices.flatten()).max(-1)
    skewed, symmetric = likelihood[:, :2].sum(1) - _SKEW_PRICE, likelihood[:, 2]
    profile = skewed.maximum(symmetric)  # (B, shares), of which the first is 0
    best, share = profile.max(-1)
    models = torch.where((skewed > symmetric)[:, None], models[:, :2], models[:, 2:])
    likelier = (outlier > clean)[share[:, None], pick(models.mT, share)].flatten(1)
    return likelier.gather(-1, bins) & (best - profile[:, 0] > _MARGIN)[:, None]


def confirm(series: Series, proposal: Proposal, bound: float | None) -> Proposal:
    """``proposal`` with only the confirmed outliers, at most a share ``bound`` of the points."""
    scores, additive = proposal.scores, proposal.additive
    # A run of wrong readings is one event.
    follows = additive * pad(additive[:, :-1], (1, 0))
    weights = series.untied.maximum(additive) * (1 - proposal.shape) * (1 - follows)
    # As noise, a wrong reading and its echo would be two large errors by coincidence. Under
    # Student's t, errors a and b are as rare as one with a square of a² + b² + a² b² / freedom.
    squares, echo = scores.square(), proposal.echo
    evidence = (squares + (squares - echo) * echo / _ECHO_FREEDOM).sqrt().copysign(scores)
    outliers = _beyond_noise(evidence, weights) * (additive + proposal.shocks)
    if bound is not None:
        mass = kept_mass(series.seen.sum(-1), bound)
        outliers = outliers * (keep_smallest(scores.abs() * outliers, series.seen, mass) == 0)
    return proposal._replace(additive=additive * outliers, shocks=proposal.shocks * outliers)
