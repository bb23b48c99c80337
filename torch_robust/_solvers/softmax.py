"""Multinomial logistic regression on soft labels."""

from __future__ import annotations

from typing import NamedTuple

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
    return objective, problem.rows.adjoint(slopes) + ridge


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
    return lbfgs(_evaluate, _Job(problem, labels, ridge, factor), theta, enough, max_iter)
