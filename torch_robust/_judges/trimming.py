"""Torrent, Torrent-HD and CRR as the start of ``fit``, and the verdict when their rate is given."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.numeric import normal_quantile, positive
from .._core.problem import Problem
from .._input.options import Options
from .._input.screen import Screened, Units
from .._ops.columns import columns_of
from .._ops.crr import run_crr
from .._ops.noise_level import Window, find_inliers, root_mean_square
from .._solvers.plain import spare_rows
from ..functional._solution import Estimate
from ..functional._torrent import multistart_torrent, switch_for
from ..functional._torrent_hd import largest, restrict, run_torrent_hd
from . import scale
from .start import search_penalty
from .verdict import Verdict

MOST_SPARSE = 0.68  # the corrupt share that Torrent-HD can survive
_FAR_BETTER = 16  # times smaller variance, for a minority of the rows to be the model
_ROWS_PER_COEFFICIENT = 15  # below this a minority can be fitted by chance
_SMALL = 100  # rows up to which the start from all of them loses, and more starts are cheap
_RANDOM_STARTS, _MOST_PARAMETERS = 1000, 24  # with more, hardly any random subset would be clean


class Trimmed(NamedTuple):
    """A paper's answer, and for a sparse one its ``(B, s)`` columns, which ``theta`` then has."""

    estimate: Estimate
    support: Tensor | None = None


def narrowed(screened: Screened, support: Tensor | None) -> tuple[Problem, Units]:
    """The problem and its units on a sparse fit's columns."""
    problem, units = screened.problem, screened.units
    if support is None:
        return problem, units
    columns = torch.nn.functional.pad(support, (0, int(problem.bias)), value=problem.d)
    grain = units.column_grain.gather(-1, columns)
    return restrict(problem, support), units._replace(column_grain=grain)


def _sparse(problem: Problem, rate: float | None, sparsity: int) -> Trimmed:
    """Without a given rate: trim half, or most rows if a minority fits far better than that."""

    def variance(estimate: Estimate) -> Tensor:
        squares = problem.residuals(estimate.theta).square()
        best = problem.keep(squares.sum(1), MOST_SPARSE)
        return problem.shards.sum(squares.mean(1) * best) / problem.shards.sum(best)

    estimate = run_torrent_hd(problem, 0.5 if rate is None else rate, sparsity)
    # Targets are in units of their spread, so this asks whether much is left unexplained.
    if rate is None and problem.n >= _ROWS_PER_COEFFICIENT * sparsity:
        inexact = (half := variance(estimate)) > 1e-7
        if bool(inexact.any()):
            most = run_torrent_hd(problem, MOST_SPARSE, sparsity)
            estimate = loop.merge(inexact & (_FAR_BETTER * variance(most) < half), most, estimate)
    support = largest(problem, estimate.theta, sparsity)
    columns = torch.nn.functional.pad(support, (0, int(problem.bias)), value=problem.d)
    theta = estimate.theta.gather(-1, columns[:, None].expand(-1, problem.y.shape[1], -1))
    return Trimmed(estimate._replace(theta=theta), support)


def trim(problem: Problem, options: Options) -> Trimmed:
    rate = options.contamination
    if options.sparsity is not None:
        return _sparse(problem, rate, options.sparsity)
    if options.l2 is None and bool((problem.total < 2 * problem.p).any()):
        sample = problem.sample(problem.n)
        problem = replace(problem, l2=search_penalty(sample, columns_of(sample)))
    tol = 1e-2 if rate is None else 1e-6  # without a given rate the answer is only a start
    if options.method == "crr":
        return Trimmed(run_crr(problem, rate, tol=tol))
    small = 2 * problem.p <= problem.n <= _SMALL and problem.p <= _MOST_PARAMETERS
    switch = switch_for(options.method.removeprefix("torrent_"), p=problem.p)
    return Trimmed(multistart_torrent(problem, rate, switch, _RANDOM_STARTS * small, tol=tol**1.5))


def judge_quota(problem: Problem, units: Units, estimate: Estimate) -> Verdict:
    """Keep the paper's own rows, and flag those of the others that are beyond Gaussian noise."""
    theta, weights, floor = estimate.theta, estimate.weights, units.rounding(estimate.theta)
    mass, spare = problem.shards.sum(weights), spare_rows(problem, weights)
    freedom = torch.ones_like(mass)
    if problem.y.shape[1] > 1:
        freedom = scale.output_freedom(problem.residuals(theta), weights, problem.shards)
    edge = normal_quantile(0.5 + 0.5 * (mass / problem.total).clamp_max(1 - 1e-6))
    widths = torch.stack([edge, scale.window(spare), scale.cutoff(problem.total, spare)])
    _, window, limit = limits = scale.mean_square_limit(widths, freedom)
    seen_trimmed, seen_in_window, seen = scale.truncated_share(limits, freedom)
    # Choosing the best-fitting rows uses up more freedom than the parameters alone.
    left = spare**2 / mass * seen_trimmed
    inliers = find_inliers(
        problem, theta, weights, left, Window(window, seen_in_window, floor), limit
    )
    variance = inliers.inlying_sum / (spare_rows(problem, inliers.weights) * seen)[:, None]
    variance = variance.maximum(floor)
    outliers = inliers.weights.logical_or(weights).logical_not() & problem.weights.bool()
    return Verdict(
        weights=weights,
        outliers=outliers,
        poison=torch.zeros_like(outliers),
        scores=root_mean_square(inliers.squares, variance),
        cutoff=limit.sqrt(),
        theta=theta,
        retained=positive((inliers.kept_sum / variance).mean(1) / spare).minimum(seen),
        variance=variance,
    )
