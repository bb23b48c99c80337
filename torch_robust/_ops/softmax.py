"""Multinomial logistic regression, on soft labels or on labels that were seen through noise.

With ``p_i = softmax(theta x_i)``, the objective is ``sum_i w_i loss_i + sum(ridge theta^2) / 2``.

    soft labels t:    loss_i = -sum_c t_ic log p_ic
    noisy labels:     loss_i = -log sum_c t_ic p_ic

In the second, ``t_ic`` is the chance of row ``i``'s given label if its true class is ``c``.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import loop, native
from .._core.linalg import Factor
from .._core.numeric import eps, positive
from .._core.problem import Problem
from .._core.rows import Rows
from .._core.sparse import SparseRows
from .lbfgs import MEMORY, lbfgs

_LEAST_LOG = -40  # probabilities near the smallest float would slow the products many times over
_WHOLE_WORK = 2**24  # n p k up to which one thread makes a whole fit
_COPIED = 2**25  # n p up to which the design is copied column by column, for the kernel
_PART_ROWS = 1024  # that one thread takes at a time, of a larger fit


class Labels(NamedTuple):
    """What ``F`` fits learn from.

    Attributes:
        chances: ``(B, k, n)``, which is ``t``.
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

    def penalised(self, theta: Tensor, loss: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        slope = self.ridge[:, None] * theta
        return loss + (slope * theta).sum((1, 2)) / 2, gradient + slope


def logits_of(problem: Problem, theta: Tensor, k: int) -> Tensor:
    """``(B, F, k, n)`` for ``F`` fits. An offset belongs to the second of two classes."""
    logits = problem.rows.forward(theta).unflatten(1, (-1, k))
    if problem.offset is not None:
        logits[:, :, -1] += problem.offset[:, None]
    return logits


def _evaluate(job: _Job, theta: Tensor) -> tuple[Tensor, Tensor]:
    problem, (chances, weights, noisy) = job.problem, job.labels
    logs, targets = logits_of(problem, theta, chances.shape[1]).log_softmax(2), chances[:, None]
    predicted = logs.clamp_min(_LEAST_LOG).exp_()
    if noisy:
        seen = positive((predicted * targets).sum(2))
        likelihood, targets = seen.log(), predicted * targets / seen[:, :, None]
    else:
        likelihood = logs.mul_(targets).sum(2)
    slopes = predicted.sub_(targets).mul_(weights[:, :, None]).flatten(1, 2)
    loss = -problem.shards.sum((likelihood * weights).sum(1))
    return job.penalised(theta, loss, problem.rows.adjoint(slopes))


def _evaluate_in_parts(job: _Job, theta: Tensor) -> tuple[Tensor, Tensor]:
    """One problem is shared among the threads by rows, and a batch by problems."""
    problem, (chances, weights, noisy) = job.problem, job.labels
    rows = _PART_ROWS if len(theta) == 1 else problem.n
    parts = torch.arange(-(-problem.n // rows), device="cpu")
    data = problem.rows.operand(), chances, weights, problem.offset
    fits = theta.unflatten(1, (weights.shape[1], -1))
    loss, gradient = native.run("softmax_loss", *data, fits, noisy, parts, rows)
    loss, gradient = loss.view(len(theta), -1), gradient.view(len(theta), -1, *theta.shape[1:])
    return job.penalised(theta, loss.sum(1), gradient.sum(1))


def _compiled(job: _Job, start: Tensor, tol: Tensor, max_iter: int) -> tuple[Tensor, ...]:
    """The fits of one problem are shared among the threads."""
    problem, (chances, weights, noisy), size = job.problem, job.labels, len(start)
    fits = start.unflatten(1, (weights.shape[1], -1))
    if size == 1:
        weights, fits = weights.transpose(0, 1), fits.transpose(0, 1)
    known, root = (chances, weights, problem.offset, job.ridge), job.factor.root
    if isinstance(problem.rows, SparseRows):
        x = problem.rows.source
        entries = x.starts[None], x.columns[None], x.values[None], problem.rows.ones
        call: tuple[Any, ...] = ("fit_sparse_softmax", *entries, *known, root[:, 0])
    else:
        call = ("fit_softmax", problem.rows.operand(), *known, root)
    theta, converged, n_iter = native.run(*call, fits, noisy, tol, max_iter, MEMORY)
    return theta.view(start.shape), converged.view(size, -1).all(1), n_iter.view(size, -1).amax(1)


def _suits_kernel(problem: Problem) -> bool:
    source = problem.rows.source
    dense = isinstance(source, Tensor) and not problem.wide and problem.shards.size == 1
    small = problem.n * problem.p <= _COPIED
    return dense and small and native.usable(problem.weights, source)  # type: ignore[arg-type]


def by_columns(problem: Problem) -> Problem:
    """The problem as the kernels read it fastest, if they can: each column contiguous."""
    if not _suits_kernel(problem):
        return problem
    x = problem.rows.operand()
    rows = Rows(x.mT.contiguous().mT, x.dtype, x.shape[2] < problem.p, rough=problem.rows.rough)
    return replace(problem, rows=rows)


def fit_softmax(
    problem: Problem,
    labels: Labels,
    ridge: Tensor,
    factor: Factor,
    theta: Tensor,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, ...]:
    """The ``(B, F * k, p)`` parameters, ``converged`` and ``n_iter``.

    ``factor`` approximates one class's Hessian. A fit stops when a step promises less than ``tol``
    per row.
    """
    enough, (_, fits, n) = max(tol, eps(theta) / 10) * problem.total, labels.weights.shape
    job, usable = _Job(problem, labels, ridge, factor), native.usable(theta, *labels[:2], ridge)
    if usable and isinstance(problem.rows, SparseRows) and problem.wide:
        return _compiled(job, theta, enough, max_iter)
    if not (usable and _suits_kernel(problem)):
        return lbfgs(_evaluate, job, theta, enough * fits, max_iter)
    job = job._replace(problem=by_columns(problem))
    if n * problem.p * labels.chances.shape[1] <= _WHOLE_WORK and factor.root.shape[1] == problem.p:
        return _compiled(job, theta, enough, max_iter)
    return lbfgs(_evaluate_in_parts, job, theta, enough * fits, max_iter)
