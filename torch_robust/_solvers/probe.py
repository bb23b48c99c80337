"""The softmax fit of a probe, and its penalty by cross-validation.

Two penalties compete. One is on standardised columns, as suits a table. The other is *pooled*: all
columns share one scale, as suits an embedding, whose small columns are mostly noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.linalg import factorize
from .._core.numeric import uniform
from .._core.problem import Problem
from .least_squares import column_variances
from .penalty import Penalty
from .softmax import Labels, fit_softmax, logits_of

FOLDS = 4
_STRONGEST, _RATIO, _PENALTIES = 3.0**7, 3.0, 12  # the path of precisions
_ROUGH, _ROUGH_STEPS = 1e-4, 12  # along that path, each fit starts from the one before
_WORTHWHILE = 2e-3  # nats per row, for a weaker penalty
_LEAST_CHANCE = 1e-6  # so that one hopeless row cannot choose the penalty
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


def fit_probes(
    problem: Problem,
    labels: Labels,
    ridge: Tensor,
    moment: Tensor,
    theta: Tensor,
    tol: float,
    max_iter: int,
) -> Probe:
    """Fit from ``theta``, under a ``(B, p)`` ridge on the sum over the rows.

    ``moment`` is the rows' ``(B, p, p)`` second moment, or a subsample's; it only preconditions.
    """
    k = labels.chances.shape[1]
    doubt = 1 - logits_of(problem, theta, k).softmax(2).square_().sum(2)
    curvature = problem.shards.sum((doubt.clamp_min_(1e-3) * labels.weights).mean(1)) / k
    hessian = moment * curvature[:, None, None]
    # A column that the subsample never saw active still needs a finite step.
    damping = ridge + 1e-4 * hessian.diagonal(dim1=-2, dim2=-1)
    factor = factorize(hessian, torch.where(damping > 0, damping, 1))
    return Probe(*fit_softmax(problem, labels, ridge, factor, theta, tol, max_iter))


def second_moment(sample: Problem) -> Tensor:
    return sample.rows.gram(sample.weights / sample.total[:, None])


def folds_of(sample: Problem, labels: Tensor) -> Tensor:
    """``(B, n)`` folds that do not depend on the rows' order, and that keep copies together.

    Each class is dealt out in the order of a random projection.
    """
    scales = column_variances(sample, sample.weights).rsqrt().nan_to_num(posinf=0)
    mix = uniform((sample.p,), sample.seed, scales) - 0.5
    keys = sample.rows.forward((mix * scales)[:, None])[:, 0]
    order = keys.argsort(dim=-1, stable=True)
    groups = labels.masked_fill(sample.weights == 0, -1)
    order = order.gather(-1, groups.gather(-1, order).argsort(dim=-1, stable=True))
    keys, groups = keys.gather(-1, order), groups.gather(-1, order)
    new = (keys.diff().abs() > 64 * torch.finfo(keys.dtype).eps) | (groups.diff() != 0)
    turns = torch.nn.functional.pad(new & (groups[:, :-1] >= 0), (1, 0)).cumsum(-1)
    return torch.empty_like(order).scatter_(-1, order, turns % FOLDS)


class Validation(NamedTuple):
    """The rows of a cross-validation.

    Attributes:
        sample: in memory.
        folds: ``(B, n)``.
        moment: of the rows.
        chances: ``(B, k, n)`` of each row's given label, under each true class.
        noisy: whether those are not one-hot.
    """

    sample: Problem
    folds: Tensor
    moment: Tensor
    chances: Tensor
    noisy: bool = False

    def take(self, problems: Tensor) -> Validation:
        folds, moment, chances = (part[problems] for part in self[1:4])
        return Validation(self.sample.take(problems), folds, moment, chances, self.noisy)

    def training(self) -> Labels:
        outside = self.folds[:, None] != torch.arange(FOLDS, device=self.folds.device)[:, None]
        return Labels(self.chances, outside * self.sample.weights[:, None], self.noisy)


class HeldOut(NamedTuple):
    """A penalty, its fits, ``(B, k, n)`` logits from the fit without each row, and the loss."""

    penalty: Penalty
    theta: Tensor
    logits: Tensor
    loss: Tensor


def hold_out(
    rows: Validation, penalty: Penalty, theta: Tensor | None, steps: int = _ROUGH_STEPS
) -> HeldOut:
    """Fit every fold with ``penalty``, from ``theta`` if there is one."""
    sample, labels, k = rows.sample, rows.training(), rows.chances.shape[1]
    ridge = penalty.ridge(sample, sample.weights)
    theta = constant_probe(sample, labels) if theta is None else theta
    theta = fit_probes(sample, labels, ridge, rows.moment, theta, _ROUGH, steps).theta
    index = rows.folds[:, None, None].expand(-1, 1, k, -1)
    logits = logits_of(sample, theta, k).gather(1, index)[:, 0]
    chances = (logits.softmax(1) * rows.chances).sum(1).clamp_min_(_LEAST_CHANCE)
    return HeldOut(penalty, theta, logits, -(chances.log_() * sample.weights).sum(-1))


class _Path(NamedTuple):
    best: HeldOut
    latest: HeldOut


def descend(rows: Validation, start: HeldOut) -> HeldOut:
    """Weaken the penalty until the held-out loss rises."""

    def step(rows: Validation, path: _Path, _: int) -> tuple[_Path, loop.Progress]:
        precision, pooled = path.latest.penalty
        latest = hold_out(rows, Penalty(precision / _RATIO, pooled), path.latest.theta)
        better = latest.loss < path.best.loss - _WORTHWHILE * rows.sample.total
        weakest = latest.penalty.precision < 1.5 * _STRONGEST / _RATIO ** (_PENALTIES - 1)
        done = (
            weakest
            | (latest.loss > path.latest.loss)
            | (latest.loss < _WORTHWHILE * rows.sample.total)
        )
        return _Path(loop.merge(better, latest, path.best), latest), loop.Progress(done)

    return loop.iterate(step, rows, _Path(start, start), _PENALTIES)[0].best


def cross_validate(rows: Validation) -> HeldOut:
    """The penalty with the least held-out loss."""
    total = rows.sample.total
    # No penalty beyond the rows' own information is worth a try.
    strongest = (_RATIO ** (total.log() / math.log(_RATIO)).floor()).clamp_max(_STRONGEST)

    def search(pooled: bool) -> HeldOut:
        penalty = Penalty(strongest, torch.full_like(total, pooled, dtype=torch.bool))
        return descend(rows, hold_out(rows, penalty, None))

    best = search(False)
    if rows.sample.d < MANY_COLUMNS:
        return best
    pooled = search(True)
    return loop.merge(pooled.loss < best.loss, pooled, best)
