"""From checked data to a well-scaled problem: unusable rows out, columns and targets centred."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.batch import split
from .._core.numeric import positive, widest
from .._core.problem import Problem
from .._core.rows import Rows
from .._core.select import median, spread_levels
from .._core.shards import Shards
from .data import Data
from .options import Options

_SMALL = 2**27  # n p^2 up to which a problem is cheap enough to solve in float64
_COPIED = 2**20  # n p up to which a prepared copy is held
_ABSURD = 1e12  # times the typical size: a row this large would swallow the others in any sum
_GLANCE = 31  # rows that give the typical size and centre


@dataclass(frozen=True)
class Screened:
    """A problem, and how to map its answer back.

    Attributes:
        problem: on ``x - centre`` and ``(y - y_centre) / y_scale``; unusable rows have weight 0.
        centre: ``(B, d)``.
        y_centre: ``(B, k)``.
        y_scale: ``(B, k)``.
        weight_scale: ``(B,)``, by which the caller's weights were multiplied.
        unusable: ``(B, n)`` rows that are not finite, or absurdly large.
        non_finite: ``(B,)`` count of the former.
        hopeless: ``(B,)`` problems with too few usable rows. They hold harmless stand-in data.
        usable: ``(B,)`` count of rows.
        checksum: ``(B,)``, which tells whether the data was changed later.
    """

    problem: Problem
    centre: Tensor
    y_centre: Tensor
    y_scale: Tensor
    weight_scale: Tensor
    unusable: Tensor
    non_finite: Tensor
    hopeless: Tensor
    usable: Tensor
    checksum: Tensor

    def original(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """``(B, k, d)`` coefficients and ``(B, k)`` intercepts in the caller's units."""
        coef, intercept = split(theta * self.y_scale[..., None], self.problem.bias)
        return coef, intercept + self.y_centre - (coef * self.centre[:, None]).sum(-1)


def rows_needed(options: Options, d: int) -> int:
    """The fewest usable rows that a fit can be made from."""
    p = (options.sparsity or d) + options.bias
    spare = options.contamination != 0
    if options.loss == "squared" and (options.l2 == 0 or options.sparsity):
        return p + spare
    return min(p + spare, 4)


def _typical(sizes: Tensor) -> Tensor:
    """The median of sizes, or where most are zero, the least that is not; 0 if all are."""
    least = sizes.masked_fill(sizes == 0, torch.inf).amin(-1).nan_to_num(posinf=0)
    return median(sizes).maximum(least)


def _glance(problem: Problem, weights: Tensor) -> Problem:
    anything = weights + (problem.shards.sum(weights) == 0)[:, None]
    return problem.with_weights(anything).at_levels(spread_levels(_GLANCE, 0, problem.y))


def _find_unusable(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Rows that cannot be computed with, those of them that are not finite, and a checksum."""
    sizes = torch.cat([problem.rows.norms()[:, None], problem.y.abs()], 1)
    finite = (sizes * 0).sum(1) == 0
    # Judging sizes needs only the sizes, so they stand in for y beside a design of no columns.
    bare = replace(problem, rows=Rows(sizes[:, :0].mT, sizes.dtype, shards=problem.shards))
    seen = _glance(replace(bare, y=sizes.nan_to_num(0, 0, 0)), problem.weights * finite).y
    typical = _typical(seen)
    most = torch.finfo(sizes.dtype).max ** 0.5 / 1e4
    limit = torch.where(typical > 0, typical, 1e6).mul_(_ABSURD).clamp_max(most)
    unusable = ~finite | ((sizes - limit[..., None]).amax(1) > 0)
    if bool(problem.shards.sum(~finite).any()):  # a length can overflow though its row is finite
        finite = problem.rows.finite() & problem.y.isfinite().all(1)
    return unusable, ~finite, problem.shards.sum(sizes.sum(1).masked_fill_(unusable, 0))


def screen(data: Data, options: Options, shards: Shards, n: int, seed: int) -> Screened:
    """Prepare the problem; ``n`` counts the rows of all ranks."""
    d = data.x.shape[2]
    small = n * (d + 1) ** 2 <= _SMALL
    promoted = small and options.loss != "cross_entropy"
    dtype = widest(data.y.device) if promoted or options.loss == "hinge" else data.dtype
    rows = Rows(data.x.detach() if isinstance(data.x, Tensor) else data.x, dtype, shards=shards)
    weights = rows.zeros(rows.n) + (1 if data.weights is None else data.weights.to(dtype))
    l2 = rows.zeros(d + options.bias)
    l2[:, :d] = options.l2 or 0
    y = data.y.detach().to(dtype)
    if options.loss in ("logistic", "hinge"):
        y = y + (y == -1)
    problem = Problem(rows, y, weights, l2, options.bias, n, seed)

    unusable, non_finite, checksum = _find_unusable(problem)
    non_finite = shards.sum(non_finite & (weights > 0))
    weights = weights * ~unusable
    usable = shards.sum(weights.sign())
    # Weights count rows, but weights that sum to 1 are not meant to say that there is one row.
    weight_scale = (usable / positive(shards.sum(weights))).clamp_min(1)
    hopeless = usable < rows_needed(options, d)
    blank = unusable | hopeless[:, None]
    clean = not bool(shards.sum(blank).any())
    if not clean:
        rows, y = replace(rows, unusable=blank), y.masked_fill(blank[:, None], 0)
        weights = weights.masked_fill(hopeless[:, None], 1)
    if data.weights is not None:
        weights = weights * weight_scale[:, None]
    unweighted = clean and data.weights is None
    problem = replace(problem, rows=rows, y=y, weights=weights, unweighted=unweighted)

    seen = _glance(problem, weights)
    centre, rows = _centred(rows, seen.rows.dense().mT, options, n * d <= _COPIED)
    y_centre, y_scale = torch.zeros_like(seen.y[..., 0]), torch.ones_like(seen.y[..., 0])
    if options.loss == "squared":
        y_centre = median(seen.y) * options.bias
        y_scale = _typical((seen.y - y_centre[..., None]).abs())
        y_scale = torch.where(y_scale > 0, y_scale, torch.where(y_centre != 0, y_centre.abs(), 1))
        y = (y - y_centre[..., None]).div_(y_scale[..., None])
        y = y if clean else y.masked_fill(blank[:, None], 0)
    problem = replace(problem, rows=rows, y=y)
    if not small and options.sparsity is None:
        problem = _roughened(problem)
    return Screened(
        problem, centre, y_centre, y_scale, weight_scale, unusable, non_finite, hopeless, usable,
        checksum,
    )  # fmt: skip


def _centred(rows: Rows, seen: Tensor, options: Options, copy: bool) -> tuple[Tensor, Rows]:
    """The columns' centre and the design about it. Large data near the origin is left there."""
    centre = median(seen) * options.bias
    rows = replace(rows, ones=options.bias)
    if not copy:
        reach = 3 if rows.dtype == torch.float32 else 30
        if not bool((centre.abs() > reach * median((seen - centre[..., None]).abs())).any()):
            return centre * 0, rows
    rows = replace(rows, shift=centre[:, None])
    if copy and isinstance(rows.source, Tensor):
        rows = Rows(rows.dense(), rows.dtype, shards=rows.shards)
    return centre, rows


def _roughened(problem: Problem) -> Problem:
    """Allow float32 Gram matrices, which take a third of the time, if the columns are distinct."""
    if problem.rows.dtype == torch.float32 or problem.n < 10 * problem.p:
        return problem
    rough = replace(problem, rows=replace(problem.rows, rough=True))
    sample = rough.sample(problem.p + 200)
    factor = sample.factor(sample.rows.gram(sample.weights))
    in_range = (factor.scale.log10().abs() < 12).all()
    return rough if bool((factor.least_pivot() > 3e-3).all() & in_range) else problem
