"""From checked data to a well-scaled problem: unusable rows out, columns and targets centred."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.batch import split
from .._core.numeric import eps, positive, widest
from .._core.problem import Problem
from .._core.rows import Rows
from .._core.select import median, spread_levels
from .._core.shards import Shards
from .checksum import checksum
from .data import Data
from .design import centred, roughened
from .job import Job
from .options import Options

_SMALL = 2**27  # n p^2 up to which a problem is cheap enough to solve in float64
_ABSURD = 1e12  # times the typical size: a row this large would swallow the others in any sum
_RANGE = 14  # powers of ten of a column's mean square, either way, that are safe in float32
_FEW_ROWS = 31  # rows that give the typical size and centre


class Units(NamedTuple):
    """The caller's numbers in the screened ones' terms.

    Attributes:
        zero: ``(B, k)``, where a target of 0 lies.
        one: ``(B, k)``, how long a step of 1 is.
        grain: ``(B, k)`` rounding error of the targets.
        column_grain: ``(B, p)`` the same for the columns.
    """

    zero: Tensor
    one: Tensor
    grain: Tensor
    column_grain: Tensor

    def rounding(self, theta: Tensor) -> Tensor:
        """The ``(B, k)`` variance that rounding alone leaves in an exact fit."""
        columns = (theta * self.column_grain[:, None]).square().sum(-1)
        return self.grain.square() + columns + (64 * eps(theta)) ** 2


@dataclass(frozen=True)
class Screened:
    """A problem, and how to map its answer back.

    Attributes:
        problem: on ``x - centre`` and ``(y - y_centre) / y_scale``; unusable rows have weight 0.
            A real value has its offset taken off. A rate is a count, offset by its exposure.
        units: of the targets.
        exposure: ``(B, n)`` of each row, if there is any.
        centre: ``(B, d)``.
        y_centre: ``(B, k)``.
        y_scale: ``(B, k)``.
        weight_scale: ``(B,)``, by which the caller's weights were multiplied.
        unusable: ``(B, n)`` rows that are not finite, absurdly large, or a negative count.
        non_finite: ``(B,)`` count of the first.
        hopeless: ``(B,)`` problems with too few usable rows. They hold harmless stand-in data.
        checksum: ``(B, c)``, which tells whether the data was changed later.
        soft: ``(B, k, n)`` class probabilities, finite and summing to 1 in every row, if
            cross-entropy got any that are not one-hot. ``problem.y`` holds their largest class.
    """

    problem: Problem
    units: Units
    exposure: Tensor | None
    centre: Tensor
    y_centre: Tensor
    y_scale: Tensor
    weight_scale: Tensor
    unusable: Tensor
    non_finite: Tensor
    hopeless: Tensor
    checksum: Tensor
    soft: Tensor | None = None

    def original(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """``(B, k, d)`` coefficients and ``(B, k)`` intercepts in the caller's units."""
        coef, intercept = split(theta * self.y_scale[..., None], self.problem.bias)
        return coef, intercept + self.y_centre - (coef * self.centre[:, None]).sum(-1)


def in_precision(screened: Screened, dtype: torch.dtype) -> Screened:
    """The same in the input's ``dtype``, for the start and the judge, unless squares of some column
    would leave its range. Only the final solve of a small problem gains from more digits."""
    problem = screened.problem
    if problem.rows.dtype == dtype:
        return screened
    squares = problem.rows.moments(problem.weights)[1]
    if not bool(((squares == 0) | (squares.log10().abs() < _RANGE)).all()):
        return screened
    soft = None if screened.soft is None else screened.soft.to(dtype)
    return replace(
        screened, problem=problem.to(dtype), units=loop.cast(screened.units, dtype), soft=soft
    )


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


def _few_rows(problem: Problem, weights: Tensor) -> Problem:
    anything = weights + (problem.shards.sum(weights) == 0)[:, None]
    return problem.with_weights(anything).at_levels(spread_levels(_FEW_ROWS, 0, problem.y))


def _find_unusable(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Rows that cannot be computed with, those of them that are not finite, and all lengths."""
    sizes = torch.cat([problem.rows.norms()[:, None], problem.y.abs()], 1)
    finite = (sizes * 0).sum(1) == 0
    # Judging sizes needs only the sizes, so they stand in for y beside a design of no columns.
    seen = _few_rows(
        replace(problem.bare(), y=sizes.nan_to_num(0, 0, 0)), problem.weights * finite
    ).y
    typical = _typical(seen)
    most = torch.finfo(sizes.dtype).max ** 0.5 / 1e4
    limit = torch.where(typical > 0, typical, 1e6).mul_(_ABSURD).clamp_max(most)
    unusable = ~finite | ((sizes - limit[..., None]).amax(1) > 0)
    if bool(problem.shards.sum(~finite).any()):  # a length can overflow though its row is finite
        finite = problem.rows.finite() & problem.y.isfinite().all(1)
    return unusable, ~finite, sizes[:, 0]


def less_offset(y: Tensor, offset: Tensor) -> Tensor:
    """``(B, k, n)`` values minus a ``(B, n)`` offset, before any narrowing could cancel them."""
    return y.to(widest(y.device)) - offset[:, None].to(widest(y.device))


def _exposure_from_weights(y: Tensor, weights: Tensor, shards: Shards) -> tuple[Tensor, Tensor]:
    """The weights and the exposure, where rates come weighted by their exposure.

    That is scikit-learn's form. It shows in targets that are much nearer to whole numbers once they
    are multiplied by their weights. The objective is the same, but the noise is a count's.
    """

    def fractions(values: Tensor) -> Tensor:
        shares = ((values - values.round()).abs() / values.clamp_max(1)).nan_to_num(0, 0, 0)
        return shards.sum(shares * (weights > 0))[:, None]

    rates = fractions(y * weights) < fractions(y) / 2
    return torch.where(rates, weights.sign(), weights), torch.where(rates, weights, 1)


def _as_counts(problem: Problem) -> Problem:
    """Rates as counts, with the log of the exposure in the offset. The objective stays the same."""
    if problem.exposure is None:
        return problem
    mean = problem.shards.sum(problem.exposed(problem.weights)) / positive(problem.total)
    return replace(
        problem,
        y=problem.y * problem.exposure[:, None],
        l2=problem.l2 * mean[:, None],
        offset=problem.exposure.log() + (0 if problem.offset is None else problem.offset),
        exposure=None,
    )


def screen(data: Data, job: Job) -> Screened:
    options, shards, n, seed, d = job.options, job.shards, job.n, job.seed, data.x.shape[2]
    solved = n if options.uses_row_space(n, d, data.var_weight is not None) else d + 1
    small = n * (d + 1) * solved <= _SMALL
    promoted = small and options.loss != "cross_entropy"
    wide = options.is_matrix_free(d, data.var_weight is not None)
    promoted |= options.loss == "hinge" and not wide
    dtype = widest(data.y.device) if promoted else data.dtype
    rows = Rows(data.x.detach() if isinstance(data.x, Tensor) else data.x, dtype, shards=shards)
    weights = rows.zeros(rows.n) + (1 if data.weights is None else data.weights.to(dtype))
    l2 = rows.zeros(d + options.bias)
    l2[:, :d] = options.l2 or 0
    y = data.y.detach().to(dtype)
    if options.loss in ("logistic", "hinge"):
        y = y + (y == -1)
    offset = None if data.offset is None else data.offset.to(dtype)
    exposure = None if data.var_weight is None else data.var_weight.to(dtype)
    if options.loss == "squared" and data.offset is not None:
        y, offset = less_offset(data.y.detach(), data.offset).to(dtype), None
    if options.loss == "poisson" and exposure is None and data.weights is not None:
        weights, exposure = _exposure_from_weights(y[:, 0], weights, shards)
    if exposure is not None:
        weights, exposure = weights * (exposure > 0), exposure.masked_fill(exposure == 0, 1)
    if offset is not None:  # a row without a usable offset is as one without a target
        y, offset = y + offset[:, None] * 0, offset.nan_to_num(0, 0, 0)
    problem = Problem(
        rows, y, weights, l2, options.bias, n, seed, offset=offset, exposure=exposure, wide=wide
    )
    if options.loss == "poisson":
        problem = _as_counts(problem)
        y = problem.y

    unusable, non_finite, lengths = _find_unusable(problem)
    if options.loss == "poisson":
        unusable |= y[:, 0] < 0
    known = [v[:, None] for v in (lengths, weights, offset, exposure) if v is not None]
    per_row = torch.cat([*known, y if data.soft is None else data.soft], 1)
    non_finite = shards.sum(non_finite & (weights > 0))
    weights = weights * ~unusable
    usable = shards.sum(weights.sign())
    # Weights count rows, but weights that sum to 1 are not meant to say that there is one row.
    weight_scale = (usable / positive(shards.sum(weights))).clamp_min(1)
    hopeless = usable < rows_needed(options, d)
    blank = unusable | hopeless[:, None]
    clean = not bool(shards.sum(blank).any())
    if not (clean or data.layout.batch) and bool(hopeless.any()):
        raise ValueError(
            f"x has {int(usable.amin())} usable rows (finite, with a target and a weight above 0), "
            f"and this fit of {d} columns needs {rows_needed(options, d)}; add rows"
            + (", or leave l2 at 'auto'" if options.l2 == 0 else "")
        )
    if not clean:
        rows, y = replace(rows, unusable=blank), y.masked_fill(blank[:, None], 0)
        weights = weights.masked_fill(hopeless[:, None], 1)
    if data.weights is not None:
        weights = (weights * weight_scale[:, None]).to(data.dtype).to(dtype)  # as a judge has them
    unweighted = clean and data.weights is None and exposure is None
    problem = replace(problem, rows=rows, y=y, weights=weights, unweighted=unweighted)

    seen = _few_rows(problem, weights)
    centre, rows = centred(problem, seen.rows.dense().mT)
    y_centre, y_scale = torch.zeros_like(seen.y[..., 0]), torch.ones_like(seen.y[..., 0])
    if options.loss == "squared":
        y_centre = median(seen.y) * options.bias
        y_scale = _typical((seen.y - y_centre[..., None]).abs())
        y_scale = torch.where(y_scale > 0, y_scale, torch.where(y_centre != 0, y_centre.abs(), 1))
        y = (y - y_centre[..., None]).div_(y_scale[..., None])
        y = y if clean else y.masked_fill(blank[:, None], 0)
    problem = replace(problem, rows=rows, y=y)
    if not (small or wide) and options.sparsity is None:
        problem = roughened(problem)
    x_precision, y_precision = (max(value, eps(y)) for value in data.precision)
    units = Units(
        zero=-y_centre / y_scale,
        one=1 / y_scale,
        grain=8 * max(x_precision, y_precision) + y_precision * y_centre.abs() / y_scale,
        column_grain=torch.nn.functional.pad(x_precision * centre.abs(), (0, int(options.bias))),
    )
    return Screened(
        problem=problem,
        units=units,
        exposure=exposure,
        centre=centre,
        y_centre=y_centre,
        y_scale=y_scale,
        weight_scale=weight_scale,
        unusable=unusable,
        non_finite=non_finite,
        hopeless=hopeless,
        checksum=checksum(per_row.masked_fill_(unusable[:, None], 0), seen.rows.dense(), shards),
        soft=None if data.soft is None else data.soft.to(dtype),
    )
