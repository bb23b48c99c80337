"""From a mixture that was fitted to a subsample, to a verdict on all rows.

The bends, the noise and the rates stay as they are. The linear part is refitted, since a subsample
misses rare categories.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.problem import Problem
from ..bends import Bends
from ..start import Columns
from . import corruption
from .centre import Trend, next_pull, refit, row_odds
from .corruption import Rates
from .hypotheses import linear_part
from .mixture import Mixture, local_scale
from .noise import Centre, Noise, Shape, Targets

_MOST_ROUNDS = 6
_UNSETTLED = 0.1  # doubt, and change of pull, beyond which a row needs another round


class Judged(NamedTuple):
    """The linear part, ``(B, n)`` log-odds of being corrupt, and squared residuals."""

    trend: Trend
    odds: Tensor
    squares: Tensor


class _Fixed(NamedTuple):
    targets: Targets
    shape: Shape
    rates: Rates
    shuffles: Tensor
    prior: Tensor
    near: Tensor


class _Rows(NamedTuple):
    problem: Problem
    fixed: _Fixed

    def take(self, problems: Tensor) -> _Rows:
        return _Rows(self.problem.take(problems), loop.take(self.fixed, problems))


def extend(
    noise: Noise, problem: Problem, targets: Targets, columns: Columns, bends: Bends,
    mixture: Mixture, prior: Tensor,
) -> Judged:  # fmt: skip
    """``problem`` has the sample's penalty, and ``prior`` is as in :func:`refit`.

    The mixture's slopes are on the gentle functions themselves.
    """
    d, k, bent = problem.d, problem.y.shape[1], mixture.trend.theta
    plain = not bool(torch.cat([bent[..., d:-1], mixture.slopes], -1).any())

    def evaluate(x: Tensor) -> Tensor:
        near = columns.is_near(x)[:, None]
        if plain:
            margins = torch.baddbmm(bent[..., -1:], bent[..., :d], x[..., :d].mT)
            return torch.cat([margins, torch.zeros_like(margins), near], 1)
        functions = bends.at(x)
        margins = bent[..., :d] @ x[..., :d].mT + bent[..., d:] @ functions
        local = mixture.slopes @ functions[:, bends.waves :]
        return torch.cat([margins, local_scale(local), near], 1)

    margins, local, near = problem.rows.per_row(evaluate, 2 * k + 1).split(k, 1)
    margins = margins if problem.offset is None else margins + problem.offset[:, None]
    fixed = _Fixed(
        targets,
        Shape(local, mixture.shape.shared),
        mixture.rates,
        mixture.shuffles,
        prior,
        near[:, 0],
    )

    def judge(rows: _Rows, trend: Trend, centre: Centre) -> Judged:
        targets, shape, rates, shuffles, _, _ = rows.fixed
        evidence = noise.evidence(targets, centre, shape)
        places = corruption.places_of(targets, evidence, corruption.fixed_places(targets, shuffles))
        row = rows.problem.total[:, None, None].reciprocal()
        odds = row_odds(corruption.weigh(evidence, places, rates, row).odds)
        pull = next_pull(trend.pull, odds, evidence.squares)
        return Judged(trend._replace(pull=pull), odds, evidence.squares)

    def step(rows: _Rows, old: Judged, _: int) -> tuple[Judged, loop.Progress]:
        targets, shape, _rates, _shuffles, prior, near = rows.fixed
        working = noise.working(targets, old.trend.margins, shape, old.squares)
        trend, centre = refit(rows.problem, old.trend, working, prior, near)
        new = judge(rows, trend, centre)
        moved = (new.trend.pull - old.trend.pull).abs_().minimum(centre.doubt.amax(1))
        done = rows.problem.shards.max(moved * rows.problem.weights.sign()) < _UNSETTLED
        return new, loop.Progress(done)

    theta = linear_part(bent, d)[..., : problem.p]
    rows = _Rows(problem, fixed)
    start = judge(rows, Trend(theta, margins, near[:, 0]), Centre(margins, mixture.rates.total * 0))
    return loop.iterate(step, rows, start, _MOST_ROUNDS)[0]
