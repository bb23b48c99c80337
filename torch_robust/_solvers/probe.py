"""The softmax fit of a probe, and its penalty by cross-validation.

Two penalties compete. One is on standardised columns, as suits a table. The other is *pooled*: all
columns share one scale, as suits an embedding, whose small columns are mostly noise.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.linalg import diagonal_factor, factorize
from .._core.numeric import positive
from .._core.problem import Problem
from .._ops.newton import newton
from .folds import FOLDS
from .least_squares import column_variances
from .losses import LOSSES
from .penalty import Penalty
from .softmax import Labels, fit_softmax, logits_of

_STRONGEST, _RATIO, _PENALTIES = 3.0**7, 3.0, 12  # the path of precisions
_ROUGH, _ROUGH_STEPS = 1e-4, 12  # along that path, each fit starts from the one before
REFIT_STEPS = 25
_WORTHWHILE = 2e-3  # nats per row, for a weaker penalty
_LEAST_CHANCE = 1e-6  # so that one hopeless row cannot choose the penalty
_PLENTY = 8000  # rows, from which one fold tells the penalties apart
_ALIKE = 1.25  # mean square of the columns' variances over their squared mean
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
    problem: Problem, labels: Labels, ridge: Tensor, theta: Tensor, tol: float, max_iter: int
) -> Probe:
    """With few columns Newton's steps cost as little as L-BFGS's, and each squares the error."""
    size, count = labels.weights.shape[:2]
    fits = replace(problem, y=labels.chances[:, 1:], l2=ridge / 2)
    fits = (fits.repeat(count) if count > 1 else fits).with_weights(labels.weights.flatten(0, 1))
    fits = replace(fits, l2=fits.l2 / positive(fits.total)[:, None])
    start = theta.reshape(size * count, 2, -1).diff(dim=1)
    fit = newton(fits, LOSSES["logistic"], start, math.sqrt(tol), max_iter)
    theta = (fit.theta * theta.new_tensor([[-0.5], [0.5]])).view(size, 2 * count, -1)
    return Probe(theta, fit.converged.view(size, -1).all(1), fit.n_iter.view(size, -1).amax(1))


def fit_probes(
    problem: Problem,
    labels: Labels,
    ridge: Tensor,
    moment: Tensor | None,
    theta: Tensor,
    tol: float,
    max_iter: int,
) -> Probe:
    """Fit from ``theta``, under a ``(B, p)`` ridge on the sum over the rows.

    ``moment`` is the rows' :func:`second_moment`, or a subsample's; it only preconditions. Without
    it, the rows must be in memory.
    """
    k = labels.chances.shape[1]
    if k == 2 and problem.p <= MANY_COLUMNS and not labels.noisy:
        return _fit_two_classes(problem, labels, ridge, theta, tol, max_iter)
    doubt = 1 - logits_of(problem, theta, k).softmax(2).square_().sum(2)
    curvature = problem.shards.sum((doubt.clamp_min_(1e-3) * labels.weights).mean(1)) / k
    hessian = (second_moment(problem) if moment is None else moment) * curvature[:, None, None]
    if problem.wide:
        factor = diagonal_factor(hessian[:, 0] + ridge)
        return Probe(*fit_softmax(problem, labels, ridge, factor, theta, tol, max_iter))
    # A column that the subsample never saw active still needs a finite step.
    damping = ridge + 1e-4 * hessian.diagonal(dim1=-2, dim2=-1)
    factor = factorize(hessian, torch.where(damping > 0, damping, 1))
    return Probe(*fit_softmax(problem, labels, ridge, factor, theta, tol, max_iter))


def second_moment(sample: Problem) -> Tensor:
    """``(B, p, p)``, or for a wide problem the ``(B, 1, p)`` diagonal."""
    if sample.wide:
        return sample.rows.moments(sample.weights)[1][:, None]
    return sample.rows.gram(sample.weights / sample.total[:, None])


class Validation(NamedTuple):
    """The rows of a cross-validation.

    Attributes:
        sample: in memory.
        folds: ``(B, n)``.
        moment: of the rows.
        chances: ``(B, k, n)`` of each row's given label, under each true class.
        noisy: whether those are not one-hot.
        used: how many folds are fitted and scored.
    """

    sample: Problem
    folds: Tensor
    moment: Tensor
    chances: Tensor
    noisy: bool = False
    used: int = FOLDS

    def take(self, problems: Tensor) -> Validation:
        folds, moment, chances = (part[problems] for part in self[1:4])
        return Validation(self.sample.take(problems), folds, moment, chances, *self[4:])

    def training(self) -> Labels:
        outside = self.folds[:, None] != torch.arange(self.used, device=self.folds.device)[:, None]
        return Labels(self.chances, outside * self.sample.weights[:, None], self.noisy)


class HeldOut(NamedTuple):
    """A penalty, its fits, ``(B, k, n)`` logits from the fit without each row, the mean loss."""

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
    folds = rows.folds % FOLDS
    index = folds.clamp_max(rows.used - 1)[:, None, None].expand(-1, 1, k, -1)
    logits = logits_of(sample, theta, k).gather(1, index)[:, 0]
    chances = (logits.softmax(1) * rows.chances).sum(1).clamp_min_(_LEAST_CHANCE)
    scored = sample.weights * (folds < rows.used)
    loss = -(chances.log_() * scored).sum(-1) / positive(scored.sum(-1))
    return HeldOut(penalty, theta, logits, loss)


class _Path(NamedTuple):
    best: HeldOut
    latest: HeldOut
    stride: Tensor  # the parameters' last move; they are nearly linear in the log of the penalty


def _descend(rows: Validation, start: HeldOut) -> HeldOut:
    """Weaken the penalty until the held-out loss rises."""

    def step(rows: Validation, path: _Path, _: int) -> tuple[_Path, loop.Progress]:
        best, old, stride = path
        penalty = Penalty(old.penalty.precision / _RATIO, old.penalty.pooled)
        new = hold_out(rows, penalty, old.theta + stride)
        best = loop.merge(new.loss < best.loss - _WORTHWHILE, new, best)
        weakest = penalty.precision < 1.5 * _STRONGEST / _RATIO ** (_PENALTIES - 1)
        done = weakest | (new.loss > old.loss) | (new.loss < _WORTHWHILE)
        return _Path(best, new, new.theta - old.theta), loop.Progress(done)

    return loop.iterate(step, rows, _Path(start, start, start.theta * 0), _PENALTIES)[0].best


def _on_all_folds(rows: Validation, lead: HeldOut) -> HeldOut:
    return hold_out(rows, lead.penalty, lead.theta.repeat(1, FOLDS, 1), REFIT_STEPS)


def _search(rows: Validation) -> HeldOut:
    sample = rows.sample
    variances = column_variances(sample, sample.weights)[:, : sample.d]
    shares = variances / positive(variances.mean(-1, keepdim=True))
    many = sample.d >= MANY_COLUMNS
    alike = many & (shares.square().mean(-1) < _ALIKE)  # then the two penalties hardly differ

    def path(rows: Validation, pooled: Tensor) -> HeldOut:
        # No penalty beyond the rows' own information is worth a try.
        strongest = _RATIO ** (rows.sample.total.log() / math.log(_RATIO)).floor()
        return _descend(
            rows, hold_out(rows, Penalty(strongest.clamp_max(_STRONGEST), pooled), None)
        )

    def try_pooled(rows: Validation, best: HeldOut) -> HeldOut:
        pooled = path(rows, ~best.penalty.pooled)
        return loop.merge(pooled.loss < best.loss, pooled, best)

    return loop.revise(many & ~alike, try_pooled, rows, path(rows, alike))


def cross_validate(rows: Validation) -> HeldOut:
    """The penalty with the least held-out loss."""

    def on_one_fold(rows: Validation) -> HeldOut:
        return _on_all_folds(rows, _search(rows._replace(used=1)))

    return loop.branch(rows.sample.total >= _PLENTY, on_one_fold, _search, rows)


def refit(rows: Validation, held: HeldOut, search: Tensor) -> HeldOut:
    """Fit the folds to new labels, and where ``search`` is set, with a weaker penalty if better."""

    def on_one_fold(rows: Validation, held: HeldOut) -> HeldOut:
        lead, theta = rows._replace(used=1), held.theta.chunk(FOLDS, 1)[0]
        return _on_all_folds(rows, _descend(lead, hold_out(lead, held.penalty, theta, REFIT_STEPS)))

    def as_it_is(rows: Validation, held: HeldOut) -> HeldOut:
        return hold_out(rows, held.penalty, held.theta, REFIT_STEPS)

    plenty = search & (rows.sample.total >= _PLENTY)
    held = loop.revise(~plenty, as_it_is, rows, loop.revise(plenty, on_one_fold, rows, held))
    return loop.revise(search & ~plenty, _descend, rows, held)
