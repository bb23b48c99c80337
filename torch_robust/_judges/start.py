"""A least-squares fit that survives wild targets. It only proposes: a judge has the last word."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.moments import MAD_TO_SD, median_and_reach
from .._core.numeric import choose
from .._core.problem import Problem
from .._core.rows import block_size
from .._core.select import kth, quantile
from .._solvers.penalty import ridge_on
from .._solvers.plain import spare_rows
from ..functional._torrent import concentrate, random_subsets

_FAR = 1e3  # usual distances; a row this far out in a column would swamp a Gram matrix
_USUAL = 3.0  # spreads of the targets about their median
WILD = 4.0  # standard deviations of the noise, beyond which a row disagrees with a start
LEAST_SD = 1e-4  # in spreads of the targets, for exact fits and ties
_MEDIAN_ROWS = 1000
_TIED = 0.03  # share of the rows
_LEAST_COLUMNS = 64  # that are described at a time
_FEW_ROWS = 100  # up to here a few rows can hide each other from any fixed start
_RANDOM_STARTS, _FIRST_STEPS = 24, 3
_STEPS = 4  # of Torrent; the judge goes on from there


class Columns(NamedTuple):
    """Where the features lie.

    Attributes:
        centre: ``(B, d, 1)`` medians.
        spread: ``(B, d, 1)``.
        dummy: ``(B, d)``, whether a column is an indicator.
        discrete: ``(B, d)``, whether many rows tie at its median.
        distance: ``(B, n)`` of each row from the medians, as a root mean square of spreads.
        near: ``(B, n)``, whether no column puts the row far out.
        usual: ``(B, 1)`` distance that most rows are within; far over 1 if columns are sparse.
    """

    centre: Tensor
    spread: Tensor
    dummy: Tensor
    discrete: Tensor
    distance: Tensor
    near: Tensor
    usual: Tensor

    def is_near(self, x: Tensor) -> Tensor:
        """:attr:`near` for other ``(B, n, p)`` rows."""
        features = x[..., : self.centre.shape[1]].mT
        return (features - self.centre).abs_().div_(self.spread).amax(1) < _FAR * self.usual


def _describe(x: Tensor, few: Problem, seen: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """Of ``(B, q, n)`` columns: centres, spreads, dummies and ties, and each row's sum and largest
    of squares. ``seen`` is the same columns of the ``few`` rows."""
    centre, spread = (v[..., None] for v in median_and_reach(seen, few.weights[:, None], 0))
    sizes = (x - centre).abs_()
    # A rare column may be constant in those few rows.
    largest = (sizes * weights.sign()[:, None]).amax(-1, keepdim=True)
    spread = torch.where(spread > 0, spread, torch.where(largest > 0, MAD_TO_SD * largest, 1))
    apart, squares = sizes.sign(), sizes.div_(spread).square_()
    # Two values lie at 0 and at one median deviation, which the spread is a multiple of.
    third = apart.sub(squares, alpha=MAD_TO_SD**2).abs_().gt_(1e-3)
    dummy = (third @ weights[..., None])[..., 0] == 0
    tied = weights.sum(-1, keepdim=True) - (apart @ weights[..., None])[..., 0]
    discrete = tied > (_TIED * weights.sum(-1, keepdim=True)).clamp_min(2.5)
    return (
        centre,
        spread,
        dummy,
        discrete,
        squares.sum(1, keepdim=True),
        squares.amax(1, keepdim=True),
    )


def columns_of(sample: Problem) -> Columns:
    few = sample.sample(_MEDIAN_ROWS // (4 if sample.wide else 1))
    step = max(2 * block_size(sample.y.device) // sample.weights.numel(), _LEAST_COLUMNS)
    blocks = (part.rows.dense()[..., : sample.d].mT.split(step, 1) for part in (sample, few))
    parts = [_describe(x, few, seen, sample.weights) for x, seen in zip(*blocks, strict=True)]
    centre, spread, dummy, discrete, sums, largest = (
        torch.cat(part, 1) for part in zip(*parts, strict=True)
    )
    distance = sums.sum(1).div_(sample.d).sqrt_()
    usual = quantile(distance, sample.weights, 0.75).clamp_min(1)[:, None]
    near = largest.amax(1) < (_FAR * usual) ** 2
    return Columns(centre, spread, dummy, discrete, distance, near, usual)


def usual_targets(sample: Problem) -> Tensor:
    """Whether each row's targets are near those of most rows, whatever its features."""
    centre, spread = sample.y_location
    return ((sample.y - centre) / spread).square_().mean(1) <= _USUAL**2


def standardized(sample: Problem, theta: Tensor) -> Tensor:
    """``(B, k, n)`` residuals in robust standard deviations.

    Trimming fits its own half of the rows too well, the more so the fewer there are to spare.
    """
    residuals, weights = sample.residuals(theta), sample.weights[:, None]
    sd = MAD_TO_SD * quantile(residuals.abs(), weights, 0.5)
    sd = sd * (sample.total / spare_rows(sample, sample.weights))[:, None] ** 3
    return residuals / sd.clamp_min(LEAST_SD)[..., None]


def agreeing(sample: Problem, columns: Columns, theta: Tensor) -> Tensor:
    squares = standardized(sample, theta).square_().mean(1)
    return sample.weights * (columns.near & (squares < WILD**2))


def search_penalty(sample: Problem, columns: Columns) -> Tensor:
    """``(B, p)``: none, or where rows are too few to spare any, a ridge."""
    scarce, none = sample.total < 2 * sample.p, sample.l2 * 0
    if not bool(scarce.any()):
        return none
    ridge = ridge_on(sample, sample.weights * (usual_targets(sample) & columns.near), scarce)
    return choose(scarce, ridge, none)


def _without_code(sample: Problem) -> Problem:
    """Leave out a median value that many rows share, but not most.

    Trimming would take such a code for "missing" as the model, with a few rows that lie near it.
    """
    tied = sample.weights * (sample.y == sample.y_location[0]).all(1)
    share = tied.sum(-1) / sample.total
    code = (share > 0.2) & (share < 0.5)
    return sample.with_weights(sample.weights - tied * code[:, None]) if code.any() else sample


def _with_random_start(sample: Problem, starts: Tensor) -> Tensor:
    every = torch.cat([starts, random_subsets(sample, _RANDOM_STARTS)], 1)
    return concentrate(sample, every, None, _FIRST_STEPS, starts.shape[1])[1]


def robust_start(sample: Problem, columns: Columns) -> Tensor:
    """The best of Torrent's runs from the usual targets, and from the central features too."""
    sample = _without_code(sample)
    usual = sample.weights * (usual_targets(sample) & columns.near)
    central = (
        columns.distance <= kth(columns.distance, sample.weights, sample.kept_mass(None))[:, None]
    )
    starts = torch.stack([usual, usual * central], 1)
    small = (sample.total <= _FEW_ROWS) & (sample.total >= 2 * sample.p)
    starts = loop.revise(small, _with_random_start, sample, starts)
    return concentrate(sample, starts, None, _STEPS)[0][:, 0]
