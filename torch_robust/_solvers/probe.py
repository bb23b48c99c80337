"""The softmax fit of a probe, for several folds at once."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import diagonal_factor, factorize
from .._core.numeric import positive
from .._core.problem import Problem
from .._ops.newton import newton
from .._ops.softmax import Labels, fit_softmax, logits_of
from .losses import LOSSES

_MOST_STEPS = 1000  # a guard only
ROUGH = 1e-4  # nats per row that a further step may promise
_COSTLY_FACTOR = 1000  # columns
MANY_COLUMNS = 32  # with fewer, the columns are taken to have units of their own


class Probe(NamedTuple):
    """``(B, F * k, p)`` parameters of ``F`` fits, and how their solver ended."""

    theta: Tensor
    converged: Tensor
    n_iter: Tensor


def constant_probe(problem: Problem, labels: Labels) -> Tensor:
    """The classes' frequencies alone."""
    sizes = problem.shards.inner(labels.weights, labels.chances)
    theta = problem.rows.zeros(*sizes.shape[1:], problem.p)
    if problem.bias:
        logs = (sizes + 1e-3).log()
        theta[..., -1] = logs - logs.mean(-1, keepdim=True)
    return theta.flatten(1, 2)


def _fit_two_classes(
    problem: Problem, labels: Labels, ridge: Tensor, theta: Tensor, tol: float
) -> Probe:
    """With few columns Newton's steps cost as little as L-BFGS's, and each squares the error."""
    size, count = labels.weights.shape[:2]
    fits = replace(problem, y=labels.chances[:, 1:], l2=ridge / 2)
    fits = (fits.repeat(count) if count > 1 else fits).with_weights(labels.weights.flatten(0, 1))
    fits = replace(fits, l2=fits.l2 / positive(fits.total)[:, None])
    start = theta.reshape(size * count, 2, -1).diff(dim=1)
    fit = newton(fits, LOSSES["logistic"], start, math.sqrt(tol), _MOST_STEPS)
    theta = (fit.theta * theta.new_tensor([[-0.5], [0.5]])).view(size, 2 * count, -1)
    return Probe(theta, fit.converged.view(size, -1).all(1), fit.n_iter.view(size, -1).amax(1))


def doubt_of(chances: Tensor) -> Tensor:
    """The trace of each row's Hessian in its logits, from ``(..., k, n)`` probabilities."""
    return (1 - chances.square().sum(-2)).clamp_min(1e-3)


def fit_probes(
    problem: Problem,
    labels: Labels,
    ridge: Tensor,
    moment: Tensor | None,
    theta: Tensor | None,
    tol: float = ROUGH,
    doubt: Tensor | None = None,
) -> Probe:
    """Fit from any ``theta``, under a ``(B, p)`` ridge on the sum over the rows.

    ``moment`` is the rows' :func:`second_moment`, or a subsample's; it only preconditions. Without
    it, the rows must be in memory. So does the ``(B, F, n)`` :func:`doubt_of` a nearby fit.
    """
    k, theta = labels.chances.shape[1], constant_probe(problem, labels) if theta is None else theta
    if k == 2 and problem.p <= MANY_COLUMNS and not labels.noisy:
        return _fit_two_classes(problem, labels, ridge, theta, tol)
    doubt = doubt_of(logits_of(problem, theta, k).softmax(2)) if doubt is None else doubt
    curvature = problem.shards.sum((doubt * labels.weights).mean(1)) / k
    hessian = (second_moment(problem) if moment is None else moment) * curvature[:, None, None]
    if hessian.shape[1] < problem.p:
        factor = diagonal_factor(hessian[:, 0] + ridge)
    else:  # a column that the subsample never saw active still needs a finite step
        damping = ridge + 1e-4 * hessian.diagonal(dim1=-2, dim2=-1)
        factor = factorize(hessian, torch.where(damping > 0, damping, 1))
    return Probe(*fit_softmax(problem, labels, ridge, factor, theta, tol, _MOST_STEPS))


def second_moment(sample: Problem) -> Tensor:
    """``(B, p, p)``, or the ``(B, 1, p)`` diagonal where a factor would cost more than it saves."""
    if sample.wide or sample.p > max(sample.n, _COSTLY_FACTOR):
        return sample.moments[1][:, None]
    return sample.rows.gram(sample.weights / sample.total[:, None])
