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
from .._core.moments import weighted_mean
from .._core.numeric import positive
from .._core.problem import Problem
from .._core.sparse import SparseRows
from .._ops.newton import newton
from .._ops.softmax import Labels, fit_softmax, logits_of
from .folds import FOLDS
from .least_squares import column_variances
from .losses import LOSSES
from .penalty import Penalty

_WEAK_PRIOR = 0.25  # precision for two classes with plenty of rows; it keeps separable fits finite
_STRONGEST, _RATIO, _WEAKEST = 3.0**7, 3.0, 0.02  # the path of precisions
_MOST_PENALTIES, _MOST_STEPS = 20, 1000  # guards only
ROUGH = 1e-4  # nats per row that a further step may promise
_WORTHWHILE = 2e-3  # nats per row, for a weaker penalty
_LEAST_CHANCE = 1e-6  # so that one hopeless row cannot choose the penalty
_PLENTY, _MANY_PARAMETERS = 8000, 2000  # from so many rows, and of those, one fold is used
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


def fit_probes(
    problem: Problem,
    labels: Labels,
    ridge: Tensor,
    moment: Tensor | None,
    theta: Tensor | None,
    tol: float = ROUGH,
) -> Probe:
    """Fit from any ``theta``, under a ``(B, p)`` ridge on the sum over the rows.

    ``moment`` is the rows' :func:`second_moment`, or a subsample's; it only preconditions. Without
    it, the rows must be in memory.
    """
    k, theta = labels.chances.shape[1], constant_probe(problem, labels) if theta is None else theta
    if k == 2 and problem.p <= MANY_COLUMNS and not labels.noisy:
        return _fit_two_classes(problem, labels, ridge, theta, tol)
    doubt = 1 - logits_of(problem, theta, k).softmax(2).square_().sum(2)
    curvature = problem.shards.sum((doubt.clamp_min_(1e-3) * labels.weights).mean(1)) / k
    hessian = (second_moment(problem) if moment is None else moment) * curvature[:, None, None]
    if problem.wide:
        factor = diagonal_factor(hessian[:, 0] + ridge)
    else:  # a column that the subsample never saw active still needs a finite step
        damping = ridge + 1e-4 * hessian.diagonal(dim1=-2, dim2=-1)
        factor = factorize(hessian, torch.where(damping > 0, damping, 1))
    return Probe(*fit_softmax(problem, labels, ridge, factor, theta, tol, _MOST_STEPS))


def second_moment(sample: Problem) -> Tensor:
    """``(B, p, p)``, or for a wide problem the ``(B, 1, p)`` diagonal."""
    if sample.wide:
        return sample.rows.moments(sample.weights)[1][:, None]
    return sample.rows.gram(sample.weights / sample.total[:, None])


def weak_penalty(sample: Problem) -> Penalty:
    return Penalty(torch.full_like(sample.total, _WEAK_PRIOR), sample.total < 0)


class Validation(NamedTuple):
    """The rows of a cross-validation.

    Attributes:
        sample: in memory.
        folds: ``(B, n)``.
        moment: of the rows.
        chances: ``(B, k, n)``, as in :class:`Labels`.
        search: ``(B,)``, whether the penalty is to be chosen. Otherwise it is a weak one.
        noisy: as in :class:`Labels`.
        used: how many folds are fitted and scored.
    """

    sample: Problem
    folds: Tensor
    moment: Tensor
    chances: Tensor
    search: Tensor
    noisy: bool = False
    used: int = FOLDS

    def take(self, problems: Tensor) -> Validation:
        folds, moment, chances, search = (part[problems] for part in self[1:5])
        return Validation(self.sample.take(problems), folds, moment, chances, search, *self[5:])

    def training(self) -> Labels:
        outside = self.folds[:, None] != torch.arange(self.used, device=self.folds.device)[:, None]
        return Labels(self.chances, outside * self.sample.weights[:, None], self.noisy)

    def scored(self) -> Tensor:
        """``(B, n)`` bool, the rows that some fit leaves out."""
        return self.folds % FOLDS < self.used


def validation(sample: Problem, folds: Tensor, targets: Tensor, search: Tensor) -> Validation:
    """Where fits are costly and rows are plenty, one fold is enough."""
    costly = sample.n >= _PLENTY and sample.p * targets.shape[1] >= _MANY_PARAMETERS
    used = 1 if costly and int(sample.weights.count_nonzero(-1).amin()) >= _PLENTY else FOLDS
    return Validation(sample, folds, second_moment(sample), targets, search, used=used)


class HeldOut(NamedTuple):
    """A penalty, its fits, ``(B, k, n)`` logits from the fit without each row, the mean loss."""

    penalty: Penalty
    theta: Tensor
    logits: Tensor
    loss: Tensor

    @property
    def mean_fit(self) -> Tensor:
        return self.theta.unflatten(1, (-1, self.logits.shape[1])).mean(1)


def hold_out(rows: Validation, penalty: Penalty, theta: Tensor | None) -> HeldOut:
    """Fit the folds with ``penalty``, from ``theta`` if there is one."""
    sample, k = rows.sample, rows.chances.shape[1]
    ridge = penalty.ridge(sample, sample.weights)
    theta = fit_probes(sample, rows.training(), ridge, rows.moment, theta).theta
    index = (rows.folds % rows.used)[:, None, None].expand(-1, 1, k, -1)
    logits = logits_of(sample, theta, k).gather(1, index)[:, 0]
    chances = logits.softmax(1).clamp_min(_LEAST_CHANCE)
    if rows.noisy:
        logs = (chances * rows.chances).sum(1).log()
    else:
        logs = (chances.log() * rows.chances).sum(1)
    return HeldOut(penalty, theta, logits, -weighted_mean(logs, sample.weights * rows.scored())[:, 0])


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
        done = (penalty.precision < _WEAKEST) | ~(new.loss <= old.loss) | (new.loss < _WORTHWHILE)
        return _Path(best, new, new.theta - old.theta), loop.Progress(done)

    return loop.iterate(step, rows, _Path(start, start, start.theta * 0), _MOST_PENALTIES)[0].best


def _search(rows: Validation) -> HeldOut:
    sample = rows.sample
    variances = column_variances(sample, sample.weights)[:, : sample.d]
    shares = variances / positive(variances.mean(-1, keepdim=True))
    many, sparse = sample.d >= MANY_COLUMNS, isinstance(sample.rows, SparseRows)
    # Where columns are alike the two penalties hardly differ, and rare words are not to be scaled up.
    only_pooled = many & ((shares.square().mean(-1) < _ALIKE) | sparse)

    def path(rows: Validation, pooled: Tensor) -> HeldOut:
        # No penalty beyond the rows' own information is worth a try.
        strongest = rows.sample.total.clamp(1, _STRONGEST).clamp_min(sample.d * sample.wide)
        precision = _RATIO ** (strongest.log() / math.log(_RATIO) + 1e-3).floor()
        return _descend(rows, hold_out(rows, Penalty(precision, pooled), None))

    def try_pooled(rows: Validation, best: HeldOut) -> HeldOut:
        pooled = path(rows, ~best.penalty.pooled)
        return loop.merge(pooled.loss < best.loss, pooled, best)

    return loop.revise(many & ~only_pooled, try_pooled, rows, path(rows, only_pooled))


def cross_validate(rows: Validation) -> HeldOut:
    """The penalty with the least held-out loss. The fits of folds that are not used are copies."""

    def weak(rows: Validation) -> HeldOut:
        return hold_out(rows, weak_penalty(rows.sample), None)

    held = loop.branch(rows.search, _search, weak, rows)
    return held._replace(theta=held.theta.repeat(1, FOLDS // rows.used, 1))


def refit(rows: Validation, held: HeldOut) -> HeldOut:
    """Fit all folds to new labels, with a weaker penalty if one is sought and is better."""
    theta = held.theta[:, : rows.used * rows.chances.shape[1]]
    held = loop.revise(rows.search, _descend, rows, hold_out(rows, held.penalty, theta))
    if rows.used == FOLDS:
        return held
    return hold_out(rows._replace(used=FOLDS), held.penalty, held.theta.repeat(1, FOLDS, 1))


def retune(rows: Validation, held: HeldOut) -> HeldOut:
    theta = held.theta[:, : rows.used * rows.chances.shape[1]]
    held = _descend(rows, hold_out(rows, held.penalty, theta))
    return held._replace(theta=held.theta.repeat(1, FOLDS // rows.used, 1))
