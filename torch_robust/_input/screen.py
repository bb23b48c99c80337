"""From checked data to a well-scaled problem: unusable rows out, columns and targets centred."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.batch import split
from .._core.compressed import Compressed
from .._core.numeric import eps, positive, widest
from .._core.problem import Problem
from .._core.rows import Rows
from .._core.select import spread_levels
from .._core.shards import Shards
from .._core.sparse import compressed
from .._ops.screening import Rules, Screening, positional_sums, screen_rows
from .data import Data
from .design import centred, is_copied, roughened
from .job import Job
from .options import AMOUNTS, Options
from .sparse import check_coefficients

_SMALL = 2**27  # n p^2 up to which a problem is cheap enough to solve in float64
_ABSURD = 1e12  # times the typical size: a row this large would swallow the others in any sum
_UNKNOWN_SIZE = 1e6  # is taken as typical where all rows that were seen are zero
_HEADROOM = 1e4  # times the largest usable size still has a finite square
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
        unusable: ``(B, n)`` rows that are not finite, absurdly large, or outside the loss's range.
        non_finite: ``(B,)`` count of the first.
        hopeless: ``(B,)`` problems with too few usable rows. They hold harmless stand-in data.
        clean: whether no row is unusable, and no problem hopeless.
        checksum: ``(B, c)``, which tells whether the data was changed later.
        soft: ``(B, k, n)`` class probabilities, finite and summing to 1 in every row, if
            the labels came as any that are not one-hot. ``problem.y`` holds their largest class.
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
    clean: bool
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


def less_offset(y: Tensor, offset: Tensor) -> Tensor:
    """``(B, k, n)`` values minus a ``(B, n)`` offset, before any narrowing could cancel them."""
    return y.to(widest(y.device)) - offset[:, None].to(widest(y.device))


def _exposure_from_weights(
    y: Tensor, weights: Tensor, loss: str, shards: Shards
) -> tuple[Tensor, Tensor]:
    """The weights and the exposure, where rates come weighted by their exposure.

    That is scikit-learn's form. It shows in counts that are much nearer to whole numbers once they
    are multiplied by their weights, and for amounts in weights that are no whole numbers. The
    objective is the same, but the noise differs.
    """

    def fractions(values: Tensor) -> Tensor:
        shares = ((values - values.round()).abs() / values.clamp_max(1)).nan_to_num(0, 0, 0)
        return shards.sum(shares * (weights > 0))[:, None]

    rates = fractions(weights) > 0 if loss in AMOUNTS else fractions(y * weights) < fractions(y) / 2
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


def _raw_problem(data: Data, job: Job, small: bool) -> tuple[Problem, Tensor | None]:
    """The problem on the caller's columns, and each row's exposure."""
    options, shards, d = job.options, job.shards, data.x.shape[2]
    wide = isinstance(data.x, Compressed) or options.is_matrix_free(d, data.var_weight is not None)
    promoted = small and options.loss != "cross_entropy"
    promoted |= options.loss == "hinge" and not wide
    dtype = widest(data.y.device) if promoted else data.dtype
    rows = Rows(data.x.detach() if isinstance(data.x, Tensor) else data.x, dtype, shards=shards)
    rows = compressed(rows) if wide else rows
    y = data.y.detach().to(dtype)
    weights = y.new_ones(rows.batch, rows.n) if data.weights is None else data.weights.to(dtype)
    l2 = rows.zeros(d + options.bias)
    if options.l2:
        l2[:, :d] = options.l2
    if options.loss in ("logistic", "hinge"):
        y = y + (y == -1)
    offset = None if data.offset is None else data.offset.to(dtype)
    exposure = None if data.var_weight is None else data.var_weight.to(dtype)
    if options.loss == "squared" and data.offset is not None:
        y, offset = less_offset(data.y.detach(), data.offset).to(dtype), None
    if options.power == 2:  # a zero is then as impossible as a negative target
        y = y.masked_fill(y == 0, -1)
    if options.power and exposure is None and data.weights is not None:
        weights, exposure = _exposure_from_weights(y[:, 0], weights, options.loss, shards)
    if exposure is not None:
        weights, exposure = weights * (exposure > 0), exposure.masked_fill(exposure == 0, 1)
    if offset is not None:  # a row without a usable offset is as one without a target
        y, offset = y + offset[:, None] * 0, offset.nan_to_num(0, 0, 0)
    problem = Problem(
        rows,
        y,
        weights,
        l2,
        options.bias,
        job.n,
        job.seed,
        offset=offset,
        exposure=exposure,
        wide=wide,
    )
    return _as_counts(problem) if options.loss == "poisson" else problem, exposure


def _units(data: Data, found: Screening, centre: Tensor, bias: bool) -> Units:
    x_precision, y_precision = (max(value, eps(centre)) for value in data.precision)
    zero = -found.y_centre / found.y_scale
    return Units(
        zero=zero,
        one=found.y_scale.reciprocal(),
        grain=8 * max(x_precision, y_precision) + y_precision * zero.abs(),
        column_grain=torch.nn.functional.pad(x_precision * centre.abs(), (0, int(bias))),
    )


def screen(data: Data, job: Job) -> Screened:
    options, shards, n, d = job.options, job.shards, job.n, data.x.shape[2]
    if isinstance(data.x, Compressed):
        check_coefficients(d, options.classes or data.y.shape[1])
    solved = n if options.uses_row_space(n, d, data.var_weight is not None) else d + 1
    small = n * (d + 1) * solved <= _SMALL
    raw, exposure = _raw_problem(data, job, small)
    rules = Rules(
        absurd=_ABSURD,
        unknown=_UNKNOWN_SIZE,
        largest=torch.finfo(raw.y.dtype).max ** 0.5 / _HEADROOM,
        counts=options.power > 0,
        needed=rows_needed(options, d),
        centred=options.bias,
        scaled=options.loss == "squared",
    )
    found = screen_rows(raw, spread_levels(_FEW_ROWS, 0, raw.y), rules, is_copied(raw))
    usable, non_finite, blank = found.tallies.unbind(-1)
    clean = not bool(blank.any())
    if not (clean or data.layout.batch) and bool(found.hopeless.any()):
        raise ValueError(
            f"x has {int(usable.amin())} usable rows (finite, with a target and a weight above 0), "
            f"and this fit of {d} columns needs {rules.needed}; add rows"
            + (", or leave l2 at 'auto'" if options.l2 == 0 else "")
        )
    weights, weight_scale = found.weights, found.weights.new_ones(len(usable))
    if data.weights is not None:
        # Weights count rows, but weights that sum to 1 are not meant to say that there is one row.
        weight_scale = (usable / positive(shards.sum(weights))).clamp_min(1)
        weights = (
            (weights * weight_scale[:, None]).to(data.dtype).to(weights)
        )  # as a judge has them
    centre, rows = centred(raw, found, clean)
    unweighted = clean and data.weights is None and exposure is None
    problem = replace(raw, rows=rows, y=found.y, weights=weights, unweighted=unweighted)
    if not (small or problem.wide) and options.sparsity is None:
        problem = roughened(problem)
    checksum = found.checksum
    if known := [values for values in (raw.offset, exposure) if values is not None]:
        checksum = torch.cat([checksum, positional_sums(torch.stack(known, 1), shards)], -1)
    return Screened(
        problem=problem,
        units=_units(data, found, centre, options.bias),
        exposure=exposure,
        centre=centre,
        y_centre=found.y_centre,
        y_scale=found.y_scale,
        weight_scale=weight_scale,
        unusable=found.unusable,
        non_finite=non_finite,
        hopeless=found.hopeless,
        clean=clean,
        checksum=checksum,
        soft=None if data.soft is None else data.soft.to(weights.dtype),
    )
