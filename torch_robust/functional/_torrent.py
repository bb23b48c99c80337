"""Torrent-FC, -GD and -HYB (Bhatia, Jain and Kar 2015, Algorithms 1 to 4)."""

from __future__ import annotations

import math

from torch import Generator, Tensor

from .._core import loop
from .._core.batch import algorithm, check_fraction, pose
from .._core.numeric import uniform, widest
from .._core.problem import Problem
from .._core.select import draw
from .._ops import least_squares as ls
from .._ops.torrent import concentrate, run_torrent, trimmed_objective
from ._solution import Estimate, Solution, publish

_FEW_PARAMETERS = 10  # up to here an exact solve costs no more than a gradient step
_SWITCH = 0.05  # HYB solves exactly once at most this share of the rows enters the active set


def random_subsets(problem: Problem, count: int) -> Tensor:
    """``(B, count, n)`` weights of ``p`` random rows each, which a fit passes through."""
    levels = 1 - uniform((count * problem.p,), problem.seed + 1, problem.y)
    index = draw(problem.weights, levels.to(widest(levels.device)))[0].unflatten(1, (count, -1))
    return problem.rows.zeros(count, problem.n).scatter_(-1, index, 1)


def random_start(problem: Problem, contamination: float | None, starts: int) -> Tensor:
    """Parameters from the best of ``starts`` runs from random subsets (FAST-LTS).

    Every start gets a few steps, and the ten best run on. The problem must be in memory.
    """
    kept = concentrate(problem, random_subsets(problem, starts), contamination, 4, 10)[1]
    many = problem.repeat(kept.shape[1])
    runs = run_torrent(many, contamination, 1, start=kept.flatten(0, 1), max_iter=50)
    return concentrate(problem, runs.weights.view_as(kept), contamination, 1)[0][:, 0]


def multistart_torrent(
    problem: Problem,
    contamination: float | None,
    switch: float,
    starts: int,
    step_size: float | None = None,
    max_iter: int = 500,
    tol: float = 1e-9,
) -> Estimate:
    """The better of the paper's run from all rows and a run from the best random start."""

    def run(start: Tensor | None) -> Estimate:
        return run_torrent(
            problem, contamination, switch, start=start, step_size=step_size, max_iter=max_iter,
            tol=tol,
        )  # fmt: skip

    estimate = run(None)
    if starts == 0:
        return estimate
    theta = random_start(problem.sample(max(1000, 10 * problem.p)), contamination, starts)
    other = run(problem.keep(ls.row_losses(problem.residuals(theta)), contamination))
    first, second = (trimmed_objective(problem, e.theta, contamination) for e in (estimate, other))
    return loop.merge(second < first, other, estimate)


@algorithm
def torrent(
    x: Tensor,
    y: Tensor,
    contamination: float,
    *,
    update: str = "hyb",
    l2: float = 0.0,
    bias: bool = True,
    sample_weight: Tensor | None = None,
    step_size: float | None = None,
    switch: float | None = None,
    n_starts: int = 0,
    max_iter: int = 500,
    tol: float = 1e-9,
    generator: Generator | None = None,
) -> Solution:
    """Least squares on the rows with the smallest residuals, by alternating fit and selection.

    The paper stops when the active residual is small, which never happens under dense noise.
    This also stops when the trimmed objective stalls.

    Args:
        x: ``(..., n, d)`` finite features.
        y: ``(..., n)`` or ``(..., n, k)`` responses.
        contamination: beta, the share of rows left out of the active set.
        update: ``"fc"`` solves least squares, ``"gd"`` takes a gradient step, and ``"hyb"``
            takes gradient steps until the active set settles.
        l2: ridge penalty on the mean loss.
        bias: whether to fit an intercept.
        sample_weight: ``(..., n)`` frequency weights.
        step_size: eta, for the gradient of the active rows' mean loss. By default the step is
            preconditioned and its length is exact.
        switch: HYB's Delta, as a share of the rows. The default is 0.05, or 1 with at most
            10 parameters, where solving is as cheap as stepping.
        n_starts: how many starts from random subsets to try besides the paper's, from all rows.
            They are what finds the answer when bad rows have leverage.
        max_iter: limit on the updates.
        tol: relative change of the objective at which to stop.
        generator: seeds the random starts.

    Example:
        >>> import torch
        >>> x = torch.arange(10.0)[:, None]
        >>> y = 2 * x[:, 0] + 1
        >>> y[3] = 100.0
        >>> torrent(x, y, 0.1).coef.round(decimals=3)
        tensor([2.])
    """
    check_fraction("contamination", contamination)
    problem, layout = pose(x, y, sample_weight, l2, bias, generator)
    policy = switch_for(update, switch, step_size, problem.p)
    estimate = multistart_torrent(
        problem, contamination, policy, n_starts, step_size, max_iter, tol
    )
    return publish(estimate, layout, bias)


def switch_for(
    update: str, switch: float | None = None, step_size: float | None = None, p: float = math.inf
) -> float:
    """The ``switch`` of :func:`run_torrent` that gives the named update, for ``p`` parameters."""
    automatic = 1.0 if p <= _FEW_PARAMETERS and step_size is None else _SWITCH
    policies = {"fc": 1.0, "gd": -1.0, "hyb": automatic if switch is None else switch}
    if update not in policies:
        raise ValueError(f"update={update!r} is unknown; choose 'fc', 'gd' or 'hyb'")
    if switch is not None and update != "hyb":
        raise ValueError(f"switch={switch!r} has no meaning for update={update!r}; use 'hyb'")
    if step_size is not None and update == "fc":
        raise ValueError(f"step_size={step_size!r} has no meaning for update='fc'; leave it out")
    return policies[update]
