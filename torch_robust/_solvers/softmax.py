"""Multinomial logistic regression on soft labels."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.linalg import Factor
from .._core.numeric import eps
from .._core.problem import Problem
from .lbfgs import lbfgs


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


def logits_of(problem: Problem, theta: Tensor, k: int) -> Tensor:
    """``(B, F, k, n)`` for ``F`` fits. An offset belongs to the second of two classes."""
    logits = problem.rows.forward(theta).unflatten(1, (-1, k))
    if problem.offset is not None:
        logits[:, :, -1] += problem.offset[:, None]
    return logits


def _loss(job: _Job, logs: Tensor) -> tuple[Tensor, Tensor]:
    """The summed loss of ``(B, F, k, n)`` log-probabilities, and its slopes in the logits."""
    chances, weights, noisy = job.labels
    targets = chances[:, None]
    # Probabilities near the smallest float would slow the product many times over.
    if noisy:
        predicted = logs.clamp_min_(-40).exp_()
        targets = predicted * targets
        seen = targets.sum(2, keepdim=True)
        likelihood, targets = seen[:, :, 0].log(), targets.div_(seen)
    else:
        likelihood, predicted = (logs * targets).sum(2), logs.clamp_min_(-40).exp_()
    loss = -job.problem.shards.sum((likelihood * weights).sum(1))
    return loss, predicted.sub_(targets).mul_(weights[:, :, None])


def _penalised(job: _Job, theta: Tensor, loss: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    ridge = job.ridge[:, None] * theta
    return loss.add((ridge * theta).sum((1, 2)), alpha=0.5), job.problem.rows.adjoint(
        slopes
    ) + ridge


def _evaluate(job: _Job, theta: Tensor) -> tuple[Tensor, Tensor]:
    k = job.labels.chances.shape[1]
    loss, slopes = _loss(job, logits_of(job.problem, theta, k).log_softmax(2))
    return _penalised(job, theta, loss, slopes.flatten(1, 2))


def _evaluate_second(job: _Job, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Half the objective of two classes, whose first has minus the parameters of the second."""
    margins = job.problem.margins(2 * theta)
    loss, slopes = _loss(job, torch.stack([torch.zeros_like(margins), margins], 2).log_softmax(2))
    return _penalised(job, theta, loss / 2, slopes[:, :, 1])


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
    enough = max(tol, eps(theta) / 10) * problem.total * labels.weights.shape[1]
    job = _Job(problem, labels, ridge, factor)
    if labels.chances.shape[1] != 2:
        return lbfgs(_evaluate, job, theta, enough, max_iter)
    second = (theta[:, 1::2] - theta[:, ::2]) / 2
    second, converged, n_iter = lbfgs(_evaluate_second, job, second, enough / 2, max_iter)
    return torch.stack([-second, second], 2).flatten(1, 2), converged, n_iter
