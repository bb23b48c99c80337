"""Preconditioned L-BFGS for a batch of problems.

``torch.optim.LBFGS`` solves one problem and reads the host several times a step, so it cannot
serve a batch.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from .._core import loop
from .._core.linalg import Factor
from .._core.numeric import eps, positive

MEMORY = 7


class Job(Protocol):
    """An objective's data, with an approximation of its Hessian."""

    @property
    def factor(self) -> Factor: ...

    def take(self, problems: Tensor) -> Self: ...


Data = TypeVar("Data", bound=Job)


class _Search(NamedTuple):
    theta: Tensor
    objective: Tensor
    gradient: Tensor  # whitened, like the history
    moves: Tensor
    changes: Tensor
    damping: Tensor
    tol: Tensor


def _direction(state: _Search) -> Tensor:
    """The two-loop recursion, each loop as one triangular solve. Slots without a positive
    curvature do nothing."""
    moves, changes, descent = state.moves, state.changes, -state.gradient[:, None]
    products = moves @ changes.mT
    curvature = products.diagonal(dim1=-2, dim2=-1)[:, None]
    used = curvature > 0
    lower = products * (used & used.mT) + torch.diag_embed(~used[:, 0])
    solve = partial(torch.linalg.solve_triangular, left=False)
    shares = solve(lower.mT, descent @ moves.mT * used, upper=True)
    scale = curvature[..., :1] / positive(changes[:, :1].square().sum(-1, keepdim=True))
    direction = (descent - shares @ changes).mul_(torch.where(scale > 0, scale, 1))
    back = solve(lower, (shares * curvature - direction @ changes.mT) * used, upper=False)
    return direction.baddbmm_(back, moves)[:, 0]


def lbfgs(
    evaluate: Callable[[Data, Tensor], tuple[Tensor, Tensor]],
    job: Data,
    theta: Tensor,
    tol: Tensor,
    max_iter: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """The ``(B, k, p)`` minimiser, ``converged`` and ``n_iter``.

    ``evaluate`` gives the objective and its gradient. It stops when a step promises under ``tol``.
    """

    def whitened(job: Data, theta: Tensor) -> tuple[Tensor, Tensor]:
        objective, gradient = evaluate(job, theta)
        return objective, job.factor.whiten(gradient).flatten(1)

    def step(job: Data, old: _Search, _: int) -> tuple[_Search, loop.Progress]:
        direction = _direction(old)
        promise, move = -(direction * old.gradient).sum(-1), direction * old.damping[:, None]
        theta = old.theta + job.factor.unwhiten(move.view_as(old.theta))
        objective, gradient = whitened(job, theta)
        # Even a step that overshoots teaches the curvature, if that is positive.
        moves = torch.cat([move[:, None], old.moves[:, :-1]], 1)
        changes = torch.cat([(gradient - old.gradient)[:, None], old.changes[:, :-1]], 1)
        damping = (4 * old.damping).clamp_max(1)
        new = _Search(theta, objective, gradient, moves, changes, damping, old.tol)
        retry = old._replace(moves=moves, changes=changes, damping=old.damping / 2)
        better = objective <= old.objective * (1 + 8 * eps(objective))
        return loop.merge(better, new, retry), loop.Progress(promise <= old.tol)

    objective, gradient = whitened(job, theta)
    history = gradient.new_zeros(len(gradient), MEMORY, gradient.shape[-1])
    start = _Search(theta, objective, gradient, history, history, torch.ones_like(objective), tol)
    state, converged, n_iter = loop.iterate(step, job, start, max_iter)
    return state.theta, converged, n_iter
