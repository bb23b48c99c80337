"""A least-squares fit that survives wild targets. It only proposes: a judge has the last word."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import loop
from .._core.numeric import choose
from .._core.problem import Problem
from .._core.select import kth
from .._ops.columns import Columns
from .._ops.torrent import concentrate, run_torrent
from .._solvers.penalty import ridge_on
from ..functional._torrent import random_subsets

_USUAL = 3.0  # spreads of the targets about their median
_FAR = 10.0  # usual distances from the columns' medians; a row beyond would decide a start
_FEW_ROWS = 50  # up to here a few rows can hide each other from any fixed start
_RANDOM_STARTS, _FIRST_STEPS = 24, 3
_MANY_COLUMNS = 80  # beyond these, no row is central, and one Gram matrix has to serve all steps
_STEPS = 4  # of Torrent; the judge goes on from there


def _usual_targets(sample: Problem) -> Tensor:
    """Whether each row's targets are near those of most rows, whatever its features."""
    centre, spread = sample.y_location
    return ((sample.y - centre) / spread).square_().mean(1) <= _USUAL**2


def search_penalty(sample: Problem, columns: Columns) -> Tensor:
    """``(B, p)``: none, or where rows are too few to spare any, a ridge."""
    scarce, none = sample.total < 2 * sample.p, sample.l2 * 0
    if not bool(scarce.any()):
        return none
    ridge = ridge_on(sample, sample.weights * (_usual_targets(sample) & columns.near), scarce)
    return choose(scarce, ridge, none)


def _with_random_start(sample: Problem, starts: Tensor) -> Tensor:
    every = torch.cat([starts, random_subsets(sample, _RANDOM_STARTS)], 1)
    return concentrate(sample, every, None, _FIRST_STEPS, starts.shape[1])[1]


def robust_start(sample: Problem, columns: Columns) -> Tensor:
    """The best of Torrent's runs from the usual targets, and from the central features too."""
    usual = sample.weights * (_usual_targets(sample) & (columns.distance < _FAR * columns.usual))
    if sample.p > _MANY_COLUMNS:
        return run_torrent(sample, None, -1, start=usual, max_iter=2 * _STEPS).theta
    central = (
        columns.distance <= kth(columns.distance, sample.weights, sample.kept_mass(None))[:, None]
    )
    starts = torch.stack([usual, usual * central], 1)
    small = (sample.total <= _FEW_ROWS) & (sample.total >= 2 * sample.p)
    starts = loop.revise(small, _with_random_start, sample, starts)
    return concentrate(sample, starts, None, _STEPS)[0][:, 0]
