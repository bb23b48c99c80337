"""Screening: which rows can be computed with, and a centre and a scale from a few of the others.

A row's sizes are the length of its features and the absolute value of each target. The typical
size is the median over a few rows, drawn at fixed levels of the cumulative weight. A row is
unusable if a size is not finite, or is absurdly many times the typical one. As many usable rows
then give each column's median, and the targets' median and median absolute deviation.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import native
from .._core.numeric import widest
from .._core.problem import Problem
from .._core.rows import NARROW
from .._core.select import median
from .._core.shards import LOCAL, Shards


class Rules(NamedTuple):
    """What is unusable, and what is standardised.

    Attributes:
        absurd: times the typical size, beyond which a row is unusable.
        unknown: the size that is taken as typical where the few rows are all zero.
        largest: the size beyond which any row is unusable.
        counts: whether a negative target is unusable.
        needed: the fewest usable rows of a problem that is not hopeless.
        centred: whether the columns are centred.
        scaled: whether the targets are scaled, and if the columns are centred, centred too.
    """

    absurd: float
    unknown: float
    largest: float
    counts: bool
    needed: int
    centred: bool
    scaled: bool


class Screening(NamedTuple):
    """A row is blank if it is unusable or its problem is hopeless. It then reads as all zeros.

    Attributes:
        unusable: ``(B, n)`` bool.
        tallies: ``(B, 3)`` numbers of rows: usable with a weight, not finite with a weight, blank.
        hopeless: ``(B,)`` bool.
        weights: ``(B, n)``, 0 for an unusable row, and 1 throughout a hopeless problem.
        y: ``(B, k, n)``, less ``y_centre`` and over ``y_scale``.
        y_centre: ``(B, k)``.
        y_scale: ``(B, k)``.
        centre: ``(B, d)``.
        seen: ``(B, m, d)``, the few rows.
        checksum: ``(B, 2 + k + d)`` :func:`positional_sums` of the usable rows' lengths, weights
            and targets, and of the few rows' columns.
        design: ``(B, n, p)`` centred columns with any column of ones, if a copy was asked for.
    """

    unusable: Tensor
    tallies: Tensor
    hopeless: Tensor
    weights: Tensor
    y: Tensor
    y_centre: Tensor
    y_scale: Tensor
    centre: Tensor
    seen: Tensor
    checksum: Tensor
    design: Tensor | None


def positional_sums(values: Tensor, shards: Shards) -> Tensor:
    """``sum((1 + i / n) * (|v_i| + v_i / 2))`` along the last dimension.

    A change of sign or of order shows in it, and its terms cannot cancel.
    """
    n, values = values.shape[-1], values.to(widest(values.device))
    positions = 1 + torch.arange(n, dtype=values.dtype, device=values.device) / max(n, 1)
    return shards.add(values.abs().add(values, alpha=0.5) @ positions)


def _typical(sizes: Tensor) -> Tensor:
    """The median of sizes, or where most are zero, the least that is not; 0 if all are."""
    least = sizes.masked_fill(sizes == 0, torch.inf).amin(-1).nan_to_num(posinf=0)
    return median(sizes).maximum(least)


def _few_rows(problem: Problem, weights: Tensor, levels: Tensor) -> Problem:
    anything = weights + (problem.shards.sum(weights) == 0)[:, None]
    return problem.with_weights(anything).at_levels(levels)


def _find_unusable(
    problem: Problem, lengths: Tensor, levels: Tensor, rules: Rules, small: bool
) -> tuple[Tensor, Tensor]:
    """Rows that cannot be computed with, and those of them that are not finite."""
    sizes = torch.cat([lengths[:, None], problem.y.abs()], 1)
    finite = (sizes * 0).sum(1) == 0
    # Judging sizes needs only the sizes, so they stand in for y beside a design of no columns.
    only_sizes = replace(problem.bare(), y=sizes.nan_to_num(0, 0, 0))
    typical = _typical(_few_rows(only_sizes, problem.weights * finite, levels).y)
    typical = torch.where(typical > 0, typical, rules.unknown)
    limit = (typical * rules.absurd).clamp_max(rules.largest)
    unusable = ~finite | (sizes > limit[..., None]).any(1)
    if rules.counts:
        unusable |= (problem.y < 0).any(1)
    # A length can overflow though its row is finite. A small pass costs less than a host read.
    if (small and problem.shards.size == 1) or bool(problem.shards.sum(~finite).any()):
        finite = problem.rows.finite() & problem.y.isfinite().all(1)
    return unusable, ~finite


def _in_torch(problem: Problem, levels: Tensor, rules: Rules, copied: bool) -> Screening:
    shards, lengths, given = problem.shards, problem.rows.norms(), problem.weights
    unusable, non_finite = _find_unusable(problem, lengths, levels, rules, copied)
    weights = given * ~unusable
    usable = shards.sum(weights > 0)
    hopeless = usable < rules.needed
    blank = unusable | hopeless[:, None]
    tallies = torch.stack([usable, shards.sum(non_finite & (given > 0)), shards.sum(blank)], -1)
    weights = weights.masked_fill(hopeless[:, None], 1)
    rows, y = problem.rows.blanked(blank), problem.y.masked_fill(blank[:, None], 0)

    few = _few_rows(replace(problem, rows=rows, y=y), weights, levels)
    seen = few.rows.dense()
    centre = median(seen.mT) * rules.centred
    y_centre, y_scale = torch.zeros_like(few.y[..., 0]), torch.ones_like(few.y[..., 0])
    if rules.scaled:
        y_centre = median(few.y) * rules.centred
        y_scale = _typical((few.y - y_centre[..., None]).abs())
        y_scale = torch.where(y_scale > 0, y_scale, torch.where(y_centre != 0, y_centre.abs(), 1))
        y = ((y - y_centre[..., None]) / y_scale[..., None]).masked_fill(blank[:, None], 0)

    per_row = torch.cat([lengths[:, None], given[:, None], problem.y], 1)
    checksum = torch.cat(
        [
            positional_sums(per_row.masked_fill(unusable[:, None], 0), shards),
            positional_sums(seen.mT, LOCAL),
        ],
        -1,
    )
    design = replace(rows, ones=rules.centred, shift=centre[:, None]).dense() if copied else None
    return Screening(
        unusable, tallies, hopeless, weights, y, y_centre, y_scale, centre, seen, checksum, design
    )


def _compiled(problem: Problem, x: Tensor, levels: Tensor, rules: Rules, copied: bool) -> Screening:
    n, p = x.shape[1], x.shape[2] + rules.centred
    lengths = None if copied else problem.rows.norms()  # torch shares one problem among threads
    by_column = p <= NARROW
    shape = (0, 0) if not copied else (p, n) if by_column else (n, p)
    sums = 2 + problem.y.shape[1] + x.shape[2]
    *found, design = native.run(
        "screen_rows",
        *(x, problem.y, problem.weights, lengths, levels[None], rules, by_column, *shape, sums),
    )
    return Screening._make([*found, None if not copied else design.mT if by_column else design])


def screen_rows(problem: Problem, levels: Tensor, rules: Rules, copied: bool) -> Screening:
    """Screen a ``problem`` on raw columns, at an odd number of increasing ``levels`` in (0, 1]."""
    x, dtype = problem.rows.source, problem.rows.dtype
    in_memory = isinstance(x, Tensor) and problem.shards.size == 1 and (copied or x.dtype == dtype)
    if in_memory and isinstance(x, Tensor) and native.usable(problem.y, x, problem.weights):
        return _compiled(problem, x.to(dtype), levels, rules, copied)
    return _in_torch(problem, levels, rules, copied)
