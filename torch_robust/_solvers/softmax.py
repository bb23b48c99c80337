"""Multinomial logistic regression on soft labels, by preconditioned L-BFGS.

``torch.optim.LBFGS`` solves one problem and reads the host several times a step, so it cannot
serve a batch.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.linalg import Factor
from .._core.numeric import eps, positive
from .._core.problem import Problem

_MEMORY = 10


class Labels(NamedTuple):
    """What ``F`` fits learn from.

    Attributes:
        chances: ``(B, k, n)``. Soft labels; or if ``noisy``, the chance of each row's given label
            under each true class, whose likelihood is then maximised.
        weights: ``(B, F, n)`` of the rows in each fit.
        noisy: whether the labels were seen through noise.
    """

    chances: Tensor
    weights: Tensor
    noisy: bool = False


class _Job(NamedTuple):
    problem: Problem
    labels: Labels
    ridge: Tensor
    factor: Factor

    def take(self, problems: Tensor) -> _Job:
        chances, weights, noisy = self.labels
        labels = Labels(chances[problems], weights[problems], noisy)
        factor = loop.take(self.factor, problems)
        return _Job(self.problem.take(problems), labels, self.ridge[problems], factor)


class _Search(NamedTuple):
    theta: Tensor
    objective: Tensor
    gradient: Tensor  # whitened, like the history
    moves: Tensor
    changes: Tensor
    damping: Tensor


def logits_of(problem: Problem, theta: Tensor, k: int) -> Tensor:
    """``(B, F, k, n)`` for ``F`` fits. An offset belongs to the second of two classes."""
    logits = problem.rows.forward(theta).unflatten(1, (-1, k))
    if problem.offset is not None:
        logits[:, :, -1] += problem.offset[:, None]
    return logits


def _evaluate(job: _Job, theta: Tensor) -> tuple[Tensor, Tensor]:
    problem, (chances, weights, noisy) = job.problem, job.labels
    logs, targets = logits_of(problem, theta, chances.shape[1]).log_softmax(2), chances[:, None]
    # Probabilities near the smallest float would slow the product many times over.
    if noisy:
        predicted = logs.clamp_min_(-40).exp_()
        targets = predicted * targets
        seen = targets.sum(2, keepdim=True)
        likelihood, targets = seen[:, :, 0].log(), targets.div_(seen)
    else:
        likelihood, predicted = (logs * targets).sum(2), logs.clamp_min_(-40).exp_()
    ridge = job.ridge[:, None] * theta
    objective = (ridge * theta).sum((1, 2)) / 2 - problem.shards.sum((likelihood * weights).sum(1))
    slopes = predicted.sub_(targets).mul_(weights[:, :, None]).flatten(1, 2)
    return objective, job.factor.whiten(problem.rows.adjoint(slopes) + ridge).flatten(1)


def _direction(state: _Search) -> Tensor:
    """The two-loop recursion; unused slots are zero and do nothing."""
    moves, changes = state.moves, state.changes
    curvature = (moves * changes).sum(-1, keepdim=True)
    inverse = torch.where(curvature > 0, 1 / curvature, 0)
    direction, shares = -state.gradient, []
    for i in range(_MEMORY):
        shares.append(inverse[:, i] * (moves[:, i] * direction).sum(-1, keepdim=True))
        direction = direction - shares[i] * changes[:, i]
    scale = curvature[:, 0] / positive(changes[:, 0].square().sum(-1, keepdim=True))
    direction = direction * torch.where(scale > 0, scale, 1)
    for i in reversed(range(_MEMORY)):
        back = inverse[:, i] * (changes[:, i] * direction).sum(-1, keepdim=True)
        direction = direction + (shares[i] - back) * moves[:, i]
    return direction


def fit_softmax(
    problem: Problem,
    labels: Labels,
    ridge: Tensor,
    factor: Factor,
    theta: Tensor,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """The parameters, ``converged`` and ``n_iter``. ``factor`` approximates one class's Hessian.

    Several fits share each product with the rows. It stops when a step promises less than
    ``tol`` per row.
    """

    def step(job: _Job, old: _Search, _: int) -> tuple[_Search, loop.Progress]:
        direction = _direction(old)
        promise, move = -(direction * old.gradient).sum(-1), direction * old.damping[:, None]
        theta = old.theta + job.factor.unwhiten(move.view_as(old.theta))
        objective, gradient = _evaluate(job, theta)
        # Even a step that overshoots teaches the curvature, if that is positive.
        moves = torch.cat([move[:, None], old.moves[:, :-1]], 1)
        changes = torch.cat([(gradient - old.gradient)[:, None], old.changes[:, :-1]], 1)
        new = _Search(theta, objective, gradient, moves, changes, (4 * old.damping).clamp_max(1))
        retry = old._replace(moves=moves, changes=changes, damping=old.damping / 2)
        better = objective <= old.objective * (1 + 8 * eps(objective))
        enough = max(tol, eps(objective) / 10) * job.problem.total * job.labels.weights.shape[1]
        return loop.merge(better, new, retry), loop.Progress(promise <= enough)

    job = _Job(problem, labels, ridge, factor)
    objective, gradient = _evaluate(job, theta)
    history = problem.rows.zeros(_MEMORY, gradient.shape[-1])
    start = _Search(theta, objective, gradient, history, history, torch.ones_like(objective))
    state, converged, n_iter = loop.iterate(step, job, start, max_iter)
    return state.theta, converged, n_iter
