"""Targets that many rows share exactly: rounding, a floor, a cap, extra zeros, or a code.

A density has no mass at a point. Left alone, its scale would shrink onto a tied value, or the tie
would pass for a heap of corrupt targets. So each tie is examined first:

- Its *reach* is the distance within which half as many other rows lie. It *adjoins* them if the
  nearest is within half of that.
- It is *predicted* if the features tell which rows have it, by an F test.
- It is a *step* of a grid if no two values of the data are closer than it is to its neighbour.

A floor or a cap that adjoins the rest is *natural*, and never corrupt, if it is predicted or is
zero, unless it lies where the model expects the opposite extreme. A value that most rows share and
that has none of the three marks is a constant. Any other tie stands for an interval as wide as its
reach.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.moments import median_and_reach, weighted_mean
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._input.screen import Units
from ..bends import Smoother
from ..scale import mean_square_limit

_MOST_TIES = 25  # so a value counts as tied from 4% of the rows
_LEAST_ROWS = 3
_BEYOND = 0.005  # share of the rows that may lie past a floor or a cap
_NEARBY = 5.0  # spreads from the median; a cap that is further out is one in the wrong units
_PREDICTED = 3.3  # standard errors, a level of about 0.001


class Ties(NamedTuple):
    """The sample's ``(B, k, m)`` ordered targets, and ``(B, k, J)`` facts on the tied ones."""

    ordered: Tensor
    values: Tensor
    variance: Tensor
    natural: Tensor

    def at(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The variance that each of the ``(B, k, n)`` targets stands for, and if it is natural."""
        index = torch.searchsorted(self.values, y.contiguous()).clamp_max_(_MOST_TIES - 1)
        tied = self.values.gather(-1, index) == y
        return self.variance.gather(-1, index) * tied, self.natural.gather(-1, index) & tied


def gaps(ordered: Tensor, y: Tensor) -> Tensor:
    """The distance from each ``y`` to the nearest different value; infinite if there is none."""
    y, pad = y.contiguous(), torch.nn.functional.pad
    below = pad(ordered, (1, 0), value=-torch.inf).gather(-1, torch.searchsorted(ordered, y))
    above = pad(ordered, (0, 1), value=torch.inf)
    return (y - below).minimum(above.gather(-1, torch.searchsorted(ordered, y, right=True)) - y)


def _is_predicted(sample: Problem, smoother: Smoother, marks: Tensor, shares: Tensor) -> Tensor:
    centred = (marks - shares[..., None]).flatten(1, 2).mul_(sample.weights[:, None])
    explained = smoother.slopes(centred).square().sum(-1)
    freedom = smoother.leverage @ sample.weights[..., None]
    ratio = explained.view_as(shares) / positive(shares * (1 - shares)) / freedom
    return ratio > mean_square_limit(_PREDICTED, freedom)


def _leaning(sample: Problem, theta: Tensor, marks: Tensor) -> Tensor:
    """How many spreads the mean prediction for each tie's rows lies above the usual one."""
    predictions = sample.rows.forward(theta)
    centre, spread = median_and_reach(predictions, sample.weights[:, None])
    standard = ((predictions - centre[..., None]) / spread[..., None]).clamp_(-_NEARBY, _NEARBY)
    return weighted_mean(standard[:, :, None], marks * sample.weights[:, None, None])[..., 0]


def find_ties(sample: Problem, smoother: Smoother, units: Units, theta: Tensor) -> Ties:
    """The ties of an in-memory ``sample``, which ``theta`` roughly fits."""
    ordered, order = sample.y.sort(-1)
    weights = sample.weights[:, None].expand_as(order).gather(-1, order)
    # Rows of weight 0 take the value before them, so that they leave no trace in the gaps.
    least = ordered.masked_fill(weights == 0, torch.inf).amin(-1, keepdim=True)
    ordered = torch.where(weights > 0, ordered, least).cummax(-1).values
    below, total = torch.nn.functional.pad(weights, (1, 0)).cumsum(-1), sample.total[:, None, None]

    def value_at(mass: Tensor) -> Tensor:
        index = torch.searchsorted(below, mass.contiguous()) - 1
        return ordered.gather(-1, index.clamp_(0, ordered.shape[-1] - 1))

    levels = (torch.arange(_MOST_TIES, device=total.device) + 0.5) / _MOST_TIES
    values = value_at((levels * total).expand(*ordered.shape[:2], -1))
    low, high = (
        below.gather(-1, torch.searchsorted(ordered, values, right=side)) for side in (False, True)
    )
    mass, above = high - low, below[..., -1:] - high
    tied = mass >= (total / _MOST_TIES).clamp_min(_LEAST_ROWS)
    if not bool(tied.any()):
        return Ties(ordered, values, torch.zeros_like(values), tied)
    marks = (sample.y[:, :, None] == values[..., None]).to(values.dtype)
    down = (values - value_at(low - mass.minimum(low) / 2)).masked_fill(low == 0, torch.inf)
    up = (value_at(high + mass.minimum(above) / 2) - values).masked_fill(above == 0, torch.inf)
    reach, gap = down.minimum(up).nan_to_num(posinf=0), gaps(ordered, values)

    spacings = ordered.diff()
    finest = spacings.masked_fill(spacings == 0, torch.inf).amin(-1, keepdim=True)
    whole = (gap / units.one[..., None] - 1).abs() < 1e-3
    step = (gap < 1.5 * finest) & ((spacings > 0).sum(-1, keepdim=True) > 1) | whole
    adjoins, predicted = gap < reach / 2, _is_predicted(sample, smoother, marks, mass / total)
    # A tie is a bound if hardly anything lies beyond it but lone ties, which may be codes.
    repeated = values.diff(prepend=values[..., :1] - 1) == 0
    centre, spread = sample.y_location
    codes = (mass * (tied & ~adjoins & ~step & ~repeated))[..., None, :]
    lower = low - (codes * (values[..., None, :] < values[..., None])).sum(-1)
    higher = above - (codes * (values[..., None, :] > values[..., None])).sum(-1)
    bound = tied & adjoins & (lower.minimum(higher) < _BEYOND * total)
    bound &= (values - centre).abs() < _NEARBY * spread
    bound &= (values - centre).sign() * _leaning(sample, theta, marks) > -1
    constant = (2 * mass > total) & ~(adjoins | predicted | step)
    natural = bound & (predicted | (values == units.zero[..., None]))
    return Ties(ordered, values, reach.square() / 12 * (tied & ~constant), natural)
