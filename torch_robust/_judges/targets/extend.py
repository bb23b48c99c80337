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
from ..._core.rows import block_size
from ..._ops.columns import Columns
from ..bends import Bends
from . import corruption
from .centre import Trend, next_pull, refit, row_odds
from .corruption import Rates
from .hypotheses import linear_part
from .mixture import Mixture, local_scale
from .noise import Centre, Noise, Shape, Targets

_MOST_ROUNDS = 6
_NUMBERS_PER_ROW = 8  # in the largest tensor that weighing makes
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


def _weigh_rows(noise: Noise, rows: _Rows, centre: Centre) -> tuple[Tensor, Tensor]:
    """The log-odds and the squared residuals, a block of rows at a time."""
    problem, fixed = rows
    row = problem.total[:, None, None].reciprocal()

    def weigh(span: slice) -> tuple[Tensor, Tensor]:
        def part(values: Tensor) -> Tensor:
            return values if values.shape[-1] == 1 else values[..., span]

        targets = Targets(*map(part, fixed.targets))
        shape = fixed.shape._replace(local=part(fixed.shape.local))
        evidence = noise.evidence(targets, Centre(*map(part, centre)), shape)
        heaps = corruption.fixed_places(targets, fixed.shuffles)
        places = corruption.places_of(targets, evidence, heaps)
        return row_odds(corruption.weigh(evidence, places, fixed.rates, row).odds), evidence.squares

    step = block_size(row.device) // _NUMBERS_PER_ROW
    starts = range(0, max(problem.rows.n, 1), step)
    odds, squares = zip(*(weigh(slice(start, start + step)) for start in starts), strict=True)
    return torch.cat(odds, -1), torch.cat(squares, -1)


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
        odds, squares = _weigh_rows(noise, rows, centre)
        return Judged(trend._replace(pull=next_pull(trend.pull, odds, squares)), odds, squares)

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
