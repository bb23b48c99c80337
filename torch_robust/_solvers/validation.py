"""A softmax's held-out scores, and its penalty by cross-validation.

Two penalties compete. One is on standardised columns, as suits a table. The other is *pooled*: all
columns share one scale, as suits an embedding, whose small columns are mostly noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.moments import weighted_mean
from .._core.numeric import positive
from .._core.problem import Problem
from .._core.sparse import SparseRows
from .._ops.softmax import Labels, logits_of
from .folds import FOLDS
from .least_squares import column_variances
from .penalty import Penalty
from .probe import MANY_COLUMNS, doubt_of, fit_probes, second_moment

_WEAK_PRIOR = 0.25  # precision for two classes with plenty of rows; it keeps separable fits finite
_STRONGEST, _RATIO, _WEAKEST = 3.0**7, 3.0, 0.02  # the path of precisions
_MOST_PENALTIES = 20  # a guard only
_WORTHWHILE = 2e-3  # nats per row, for a weaker penalty
_LEAST_CHANCE = 1e-6  # so that one hopeless row cannot choose the penalty
_PLENTY, _MANY_PARAMETERS = 8000, 2000  # from so many rows, and of those, one fold is used
_ALIKE = 1.25  # mean square of the columns' variances over their squared mean


def weak_penalty(sample: Problem) -> Penalty:
    return Penalty(torch.full_like(sample.total, _WEAK_PRIOR), sample.total < 0)


class Validation(NamedTuple):
    """The rows of a cross-validation.

    Attributes:
        sample: in memory.
        folds: ``(B, n)``.
        moment: the rows' second moment.
        variances: ``(B, p)`` of the columns.
        chances: ``(B, k, n)``, as in :class:`Labels`.
        search: ``(B,)``, whether the penalty is to be chosen. Otherwise it is a weak one.
        noisy: as in :class:`Labels`.
        used: how many folds are fitted and scored.
    """

    sample: Problem
    folds: Tensor
    moment: Tensor
    variances: Tensor
    chances: Tensor
    search: Tensor
    noisy: bool = False
    used: int = FOLDS

    def take(self, problems: Tensor) -> Validation:
        folds, moment, variances, chances, search = (part[problems] for part in self[1:6])
        sample = self.sample.take(problems)
        return Validation(sample, folds, moment, variances, chances, search, self.noisy, self.used)

    def training(self) -> Labels:
        outside = self.folds[:, None] != torch.arange(self.used, device=self.folds.device)[:, None]
        return Labels(self.chances, outside * self.sample.weights[:, None], self.noisy)

    def scored(self) -> Tensor:
        """``(B, n)`` bool, the rows that some fit leaves out."""
        return self.folds % FOLDS < self.used


def prepare(sample: Problem, folds: Tensor, targets: Tensor, search: Tensor) -> Validation:
    """Where fits are costly and rows are plenty, one fold is enough."""
    costly = sample.n >= _PLENTY and sample.p * targets.shape[1] >= _MANY_PARAMETERS
    used = 1 if costly and int(sample.weights.count_nonzero(-1).amin()) >= _PLENTY else FOLDS
    variances = column_variances(sample, sample.weights)
    return Validation(sample, folds, second_moment(sample), variances, targets, search, used=used)


class HeldOut(NamedTuple):
    """A penalty and its fits. Each row's logits and doubt are from the fit without it.

    Attributes:
        theta: ``(B, F * k, p)``.
        logits: ``(B, k, n)``.
        doubt: ``(B, 1, n)``.
        loss: ``(B,)``, the mean over the rows that were left out.
    """

    penalty: Penalty
    theta: Tensor
    logits: Tensor
    doubt: Tensor
    loss: Tensor

    @property
    def mean_fit(self) -> Tensor:
        return self.theta.unflatten(1, (-1, self.logits.shape[1])).mean(1)

    def for_all_folds(self, used: int) -> HeldOut:
        """The fits of folds that were not ``used`` are copies."""
        return self._replace(theta=self.theta.repeat(1, FOLDS // used, 1))


def hold_out(rows: Validation, penalty: Penalty, near: HeldOut | None = None) -> HeldOut:
    """Fit the folds with ``penalty``, from a fit that is ``near`` if there is one."""
    sample, k = rows.sample, rows.chances.shape[1]
    ridge = penalty.on(rows.variances, sample.bias)
    theta, doubt = (None, None) if near is None else (near.theta[:, : rows.used * k], near.doubt)
    theta = fit_probes(sample, rows.training(), ridge, rows.moment, theta, doubt=doubt).theta
    logits = logits_of(sample, theta, k)
    if rows.used > 1:
        logits = logits.take_along_dim((rows.folds % FOLDS)[:, None, None], 1)
    chances = logits[:, 0].softmax(1).clamp_min_(_LEAST_CHANCE)
    doubt = doubt_of(chances)[:, None]
    if rows.noisy:
        logs = chances.mul_(rows.chances).sum(1).log()
    else:
        logs = chances.log_().mul_(rows.chances).sum(1)
    loss = -weighted_mean(logs, sample.weights * rows.scored())[:, 0]
    return HeldOut(penalty, theta, logits[:, 0], doubt, loss)


class _Path(NamedTuple):
    best: HeldOut
    latest: HeldOut
    stride: Tensor  # the parameters' last move; they are nearly linear in the log of the penalty
    gain: Tensor  # of that move


def _descend(rows: Validation, start: HeldOut) -> HeldOut:
    """Weaken the penalty until the held-out loss rises, or its fall has died away."""

    def step(rows: Validation, path: _Path, _: int) -> tuple[_Path, loop.Progress]:
        best, old, stride, last_gain = path
        penalty = Penalty(old.penalty.precision / _RATIO, old.penalty.pooled)
        new = hold_out(rows, penalty, old._replace(theta=old.theta + stride))
        best = loop.merge(new.loss < best.loss - _WORTHWHILE, new, best)
        gain = old.loss - new.loss
        done = (penalty.precision < _WEAKEST) | ~(gain >= last_gain.clamp_max(_WORTHWHILE))
        return _Path(best, new, new.theta - old.theta, gain), loop.Progress(done)

    path = _Path(start, start, torch.zeros_like(start.theta), torch.zeros_like(start.loss))
    return loop.iterate(step, rows, path, _MOST_PENALTIES)[0].best


def _search(rows: Validation) -> HeldOut:
    sample, variances = rows.sample, rows.variances[:, : rows.sample.d]
    shares = variances / positive(variances.mean(-1, keepdim=True))
    many, sparse = sample.d >= MANY_COLUMNS, isinstance(sample.rows, SparseRows)
    # Where columns are alike the penalties hardly differ, and rare words are not to be scaled up.
    only_pooled = many & ((shares.square().mean(-1) < _ALIKE) | sparse)

    def path(rows: Validation, pooled: Tensor) -> HeldOut:
        # No penalty beyond the rows' own information is worth a try.
        strongest = rows.sample.total.clamp(1, _STRONGEST).clamp_min(sample.d * sample.wide)
        precision = _RATIO ** (strongest.log() / math.log(_RATIO) + 1e-3).floor()
        return _descend(rows, hold_out(rows, Penalty(precision, pooled)))

    def try_pooled(rows: Validation, best: HeldOut) -> HeldOut:
        pooled = path(rows, ~best.penalty.pooled)
        return loop.merge(pooled.loss < best.loss, pooled, best)

    return loop.revise(many & ~only_pooled, try_pooled, rows, path(rows, only_pooled))


def cross_validate(rows: Validation) -> HeldOut:
    """The penalty with the least held-out loss."""

    def weak(rows: Validation) -> HeldOut:
        return hold_out(rows, weak_penalty(rows.sample))

    return loop.branch(rows.search, _search, weak, rows).for_all_folds(rows.used)


def refit(rows: Validation, held: HeldOut) -> HeldOut:
    """Fit the folds to new labels, with a weaker penalty if one is sought and is better."""
    held = loop.revise(rows.search, _descend, rows, hold_out(rows, held.penalty, held))
    return held.for_all_folds(rows.used)


def in_all_folds(rows: Validation, held: HeldOut) -> HeldOut:
    """Fit the folds that were not used too, so that every row has a held-out score."""
    if rows.used == FOLDS:
        return held
    return hold_out(rows._replace(used=FOLDS), held.penalty, held)
