"""Torrent's loop: fit the active set, and make the best-fitting rows the next active set.

The paper's three updates are one step with three policies. The step follows the gradient on the
active set, preconditioned by a Gram matrix. With the active set's own matrix it lands on the
least-squares solution, which is FC. GD never renews the matrix, and HYB renews it when the set
has settled.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop, native
from .._core.linalg import Factor
from .._core.numeric import choose, eps, positive
from .._core.problem import Problem
from .._core.select import kth
from . import least_squares as ls
from .estimate import Estimate


class _State(NamedTuple):
    theta: Tensor
    residuals: Tensor
    kept: Tensor
    objective: Tensor
    settled: Tensor
    gram: ls.Gram
    factor: Factor


def _objective(problem: Problem, theta: Tensor, losses: Tensor, kept: Tensor) -> Tensor:
    penalty = (problem.ridge(kept)[:, None] * theta.square()).sum((1, 2))
    return problem.shards.sum(kept * losses) + penalty


def trimmed_objective(problem: Problem, theta: Tensor, contamination: float | None) -> Tensor:
    """What Torrent minimises: the penalised sum of squares of the best-fitting rows."""
    losses = ls.row_losses(problem.residuals(theta))
    return _objective(problem, theta, losses, problem.keep(losses, contamination))


def run_torrent(
    problem: Problem,
    contamination: float | None,
    switch: float,
    *,
    start: Tensor | None = None,
    step_size: float | None = None,
    max_iter: int = 500,
    tol: float = 1e-9,
) -> Estimate:
    """Algorithm 1 from the active set ``start``.

    The update is FC where at most a ``switch`` share of the rows entered the active set, and GD
    elsewhere: 1 is always FC and -1 always GD.
    """
    kept = problem.weights if start is None else start
    if problem.fits_kernel:
        rate = None if step_size is None else kept.new_full((1,), step_size)
        rows = problem.weights, problem.kept_mass(contamination), kept
        settings = switch, rate, max_iter, tol
        return Estimate(*native.run("torrent", *problem.operands(), *rows, *settings))

    def step(problem: Problem, state: _State, changed: int) -> tuple[_State, loop.Progress]:
        theta, residuals, kept, before, settled, gram, factor = state
        ridge = problem.ridge(kept)
        if changed:
            gram = loop.merge(settled, ls.refresh(problem, gram, kept, changed), gram)
            factor = loop.merge(settled, problem.factor(gram.matrix, ridge), factor)
        descent = ls.descent(problem, theta, residuals, kept, ridge)
        direction = factor.solve(descent)
        if step_size is not None:
            mean = descent / positive(problem.shards.sum(kept))[:, None, None]
            direction = choose(settled, direction, step_size * mean)
        elif switch < 1 and next(updates):  # the first step has the active set's own matrix
            direction = direction * ls.step_length(problem, descent, direction, kept, ridge)
        theta = theta + direction
        residuals = problem.residuals(theta)
        losses = ls.row_losses(residuals)
        active = problem.keep(losses, contamination)
        objective = _objective(problem, theta, losses, active)
        stalled = (before - objective).abs() <= max(tol, 4 * eps(losses)) * objective
        done = stalled | ls.is_exact(problem, objective, active)
        changes = torch.zeros_like(done, dtype=torch.long)
        if switch >= 0:
            changes = ls.changed_rows(problem, gram, active)
            done |= settled & (changes == 0) & before.isfinite()
            settled = problem.shards.sum((active - kept).clamp_min(0)) <= switch * problem.total
        state = _State(theta, residuals, active, objective, settled, gram, factor)
        return state, loop.Progress(done, changes * settled)

    updates = itertools.count()
    gram = ls.gram_of(problem, kept)
    factor = problem.factor(gram.matrix, problem.ridge(kept))
    unknown = torch.full_like(problem.total, math.inf)
    exact = torch.full_like(unknown, switch >= 1, dtype=torch.bool)
    state = _State(problem.zeros(), problem.net_y, kept, unknown, exact, gram, factor)
    state, converged, n_iter = loop.iterate(step, problem, state, max_iter)
    return Estimate(state.theta, state.kept, converged, n_iter)


def concentrate(
    problem: Problem, starts: Tensor, contamination: float | None, steps: int, survivors: int = 1
) -> tuple[Tensor, Tensor]:
    """Torrent-FC for a few ``steps`` from ``(B, S, n)`` active sets, with no host read.

    Returns the ``(B, survivors, k, p)`` parameters and the active sets of the best runs. The
    problem must be in memory. Rows that tie at the threshold all stay.
    """
    survivors = min(survivors, starts.shape[1])
    if problem.fits_kernel:
        rows = problem.weights, problem.kept_mass(contamination), starts
        theta, kept = native.run("concentrate", *problem.operands(), *rows, steps, survivors)
        return theta, kept

    many, kept = problem.repeat(starts.shape[1]), starts.flatten(0, 1)
    mass, theta, residuals = many.kept_mass(contamination), many.zeros(), many.net_y
    ridge = many.l2 * mass[:, None]
    for _ in range(steps):
        factor = many.factor(many.rows.gram(kept), ridge)
        theta = theta + factor.solve(ls.descent(many, theta, residuals, kept, ridge))
        residuals = many.residuals(theta)
        losses = ls.row_losses(residuals)
        limit = kth(losses, many.weights, mass)[:, None]
        kept = many.weights * (losses <= limit)
    objective = _objective(many, theta, losses.minimum(limit), kept)
    objective -= (kept.sum(-1) - mass) * limit[:, 0]
    best = objective.view(starts.shape[:2]).argsort(dim=-1, stable=True)[:, :survivors]
    best = best + starts.shape[1] * torch.arange(len(best), device=best.device)[:, None]
    return theta[best], kept[best]
