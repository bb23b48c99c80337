"""Torrent-HD (Bhatia, Jain and Kar 2015, section 5): sparse models with more columns than rows."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.batch import algorithm, check_fraction, pose
from .._core.numeric import eps, positive
from .._core.problem import Problem
from .._core.select import quantile
from .._ops import least_squares as ls
from .._solvers.least_squares import column_variances, solve
from ._solution import Estimate, Solution, publish
from ._torrent import trimmed_objective


class _Path(NamedTuple):
    """While the support grows: multiples of the trimmed share and of the final support."""

    trimming: float
    support: int


_PATHS = (_Path(0.9, 1), _Path(1.0, 2), _Path(0.8, 2), _Path(1.0, 1), _Path(0.7, 3))
_GROWTH_STEPS = 20


class _State(NamedTuple):
    theta: Tensor
    kept: Tensor
    objective: Tensor
    spread: Tensor


def _columns(problem: Problem, index: Tensor) -> Tensor:
    """``index`` and the intercept's position."""
    return torch.nn.functional.pad(index, (0, int(problem.bias)), value=problem.d)


def restrict(problem: Problem, index: Tensor) -> Problem:
    """The problem on ``(B, s)`` of its columns, and the intercept."""
    rows = replace(problem.rows.columns(index), ones=problem.bias)
    return replace(problem, rows=rows, l2=problem.l2.gather(-1, _columns(problem, index)))


def expand(problem: Problem, index: Tensor, theta: Tensor) -> Tensor:
    """The full parameters from those of :func:`restrict`."""
    return problem.zeros().scatter(-1, _columns(problem, index)[:, None].expand_as(theta), theta)


def largest(problem: Problem, values: Tensor, count: int) -> Tensor:
    """The ``count`` columns with the largest ``(B, k, p)`` values, over all outputs."""
    size = values[..., : problem.d].square().sum(1)
    return size.topk(min(count, problem.d)).indices.sort().values


def _pursue(problem: Problem, theta: Tensor, kept: Tensor, spread: Tensor, sparsity: int) -> Tensor:
    """One step on the paper's problem (3): widen the support along the gradient, solve, prune."""
    descent = ls.descent(problem, theta, problem.residuals(theta), kept, problem.ridge(kept))
    promise = torch.where(theta != 0, math.inf, descent / spread)
    index = largest(problem, promise, 2 * sparsity)
    theta = expand(problem, index, solve(restrict(problem, index), kept, steps=1))
    index = largest(problem, theta * spread, sparsity)
    return expand(problem, index, solve(restrict(problem, index), kept))


def _follow_path(
    problem: Problem, contamination: float, sparsity: int, path: _Path, max_iter: int, tol: float
) -> Estimate:
    """Alternate sparse least squares and selection, growing the support a little at a time.

    When most rows are corrupt, a full support fitted at once explains the corrupt rows too. A
    small one takes the strongest columns first, and each of them sharpens the selection.
    """
    widest = path.support * sparsity
    growth = min(widest, _GROWTH_STEPS)

    def step(problem: Problem, state: _State, index: int) -> tuple[_State, loop.Progress]:
        theta, kept, before, spread = state
        growing = index < growth
        size = math.ceil(widest * (index + 1) / growth) if growing else sparsity
        theta = _pursue(problem, theta, kept, spread, size)
        losses = ls.row_losses(problem.residuals(theta))
        kept = problem.keep(losses, contamination * (path.trimming if growing else 1))
        objective = problem.shards.sum(kept * losses)
        stalled = before - objective <= max(tol, 4 * eps(losses)) * objective
        done = (stalled | ls.is_exact(problem, objective, kept)) & (index > growth)
        progress = loop.Progress(done, torch.full_like(done, index + 1, dtype=torch.long))
        return _State(theta, kept, objective, spread), progress

    theta = problem.zeros()
    if problem.bias:
        theta[..., -1] = quantile(problem.y, problem.weights[:, None], 0.5, problem.shards)
    kept = problem.keep(ls.row_losses(problem.residuals(theta)), contamination * path.trimming)
    spread = positive(column_variances(problem, kept)).sqrt()[:, None]
    state = _State(theta, kept, torch.full_like(problem.total, math.inf), spread)
    state, converged, n_iter = loop.iterate(step, problem, state, max_iter)
    return Estimate(state.theta, state.kept, converged, n_iter)


def run_torrent_hd(
    problem: Problem, contamination: float, sparsity: int, max_iter: int = 200, tol: float = 1e-6
) -> Estimate:
    """The best of a few paths to the support; an exact fit ends the search."""

    def try_path(path: _Path, problem: Problem, best: Estimate) -> Estimate:
        other = _follow_path(problem, contamination, sparsity, path, max_iter, tol)
        old, new = (trimmed_objective(problem, e.theta, contamination) for e in (best, other))
        return loop.merge(new < old, other, best)

    best = _follow_path(problem, contamination, sparsity, _PATHS[0], max_iter, tol)
    for path in _PATHS[1:] if max_iter > 1 else ():
        objective = trimmed_objective(problem, best.theta, contamination)
        inexact = ~ls.is_exact(problem, objective, best.weights)
        best = loop.revise(inexact, partial(try_path, path), problem, best)
    return best


@algorithm
def torrent_hd(
    x: Tensor,
    y: Tensor,
    contamination: float,
    sparsity: int,
    *,
    l2: float = 0.0,
    bias: bool = True,
    sample_weight: Tensor | None = None,
    max_iter: int = 200,
    tol: float = 1e-6,
) -> Solution:
    """Torrent for a model with few non-zero coefficients. No ``d`` by ``d`` matrix is formed.

    Args:
        x: ``(..., n, d)`` finite features.
        y: ``(..., n)`` responses, or ``(..., n, k)`` that share one support.
        contamination: beta, the share of rows left out of the active set. It may exceed a half
            when the corrupt rows do not agree with each other.
        sparsity: s, the number of non-zero coefficients.
        l2: ridge penalty on the mean loss.
        bias: whether to fit an intercept.
        sample_weight: ``(..., n)`` frequency weights.
        max_iter: limit on the iterations.
        tol: relative fall of the trimmed sum of squares at which to stop.
    """
    check_fraction("contamination", contamination)
    if not 1 <= sparsity <= x.shape[-1]:
        raise ValueError(f"sparsity={sparsity!r} must be from 1 to the {x.shape[-1]} columns of x")
    problem, layout = pose(x, y, sample_weight, l2, bias)
    return publish(run_torrent_hd(problem, contamination, sparsity, max_iter, tol), layout, bias)
