"""The automatic penalty for values, counts and shares on a wide sparse design, by cross-validation.

The penalty is ``strength * sum((size * coef)**2) / 2``. A column's size is the geometric mean of
its non-zero entries. Its standard deviation would not do: that is tiny for a rare word, whose
coefficient would then go free. Two kinds of size compete: each column's own, as suits columns with
units, and one for all columns, which keeps a weighting such as TF-IDF.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.compressed import Compressed
from .._core.moments import weighted_mean
from .._core.numeric import positive, uniform
from .._core.problem import Problem
from .._core.select import quantile
from .._core.sparse import SparseRows
from .losses import Loss
from .newton_cg import newton_cg

_FOLDS = 5
_TOL = 1e-5  # of a fold's fit, whose held-out loss is then right to about three digits
_STRIDE = 2  # powers of two, from one strength to the next
_WEAKEST = 2.0**-12  # in rows' worth of one entry; it shrinks no column noticeably
_NOTICEABLE = 2e-3  # relative change of the held-out loss
_ALIKE = 0.01  # mean squared log-ratio of the sizes, under which the two kinds are one
_LARGEST_RATIO = 1e6  # of the common size to a column's own, either way, for float32's range


class HeldOut(NamedTuple):
    """A ``(1, p)`` penalty, and the ``(1, k, n)`` margins that it gives rows that are left out."""

    l2: Tensor
    margins: Tensor


class _Trial(NamedTuple):
    """The folds' fits under the strength ``2**power``, and what they give the held-out rows."""

    power: float
    theta: Tensor
    margins: Tensor
    loss: float


def _column_sizes(x: Compressed, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The ``(d,)`` sizes, and the weight of each column's non-zero entries."""
    columns = x.transposed
    present = columns.values != 0
    logs = columns.values.abs().log().masked_fill(~present, 0)
    mass = replace(columns, values=present.to(logs)).times(weights)
    return (replace(columns, values=logs).times(weights) / positive(mass)).exp(), mass


class _Folds:
    """One fit for each fold, on the columns in use, scaled to size 1, and in float32 for speed."""

    def __init__(self, problem: Problem, loss: Loss, x: Compressed, start: Tensor) -> None:
        rows = SparseRows(x.to(torch.float32), torch.float32, problem.bias)
        self.whole = replace(problem, rows=rows, l2=rows.zeros(rows.p)).to(torch.float32)
        order = uniform((problem.n,), problem.seed, self.whole.y).argsort(stable=True)
        self.left_out = order % _FOLDS == torch.arange(_FOLDS, device=order.device)[:, None]
        self.fits = self.whole.repeat(_FOLDS).with_weights(self.whole.weights * ~self.left_out)
        self.loss, self.start = loss, self.fits.zeros()
        if problem.bias:
            self.start[..., -1] = start[..., -1]
        # Predictions are scored within the targets' range, so that no far row chooses the penalty.
        y, unused = self.whole.y, self.whole.weights[:, None] == 0
        if loss.power:  # a zero stands at half the least other target
            y = y.maximum(y.masked_fill(unused | (y == 0), torch.inf).amin().nan_to_num(1, 1) / 2)
        y = y.log() if loss.power else y.logit(1e-3) if loss.name == "logistic" else y
        self.most = y.masked_fill(unused, -torch.inf).amax(-1, keepdim=True)
        self.least = y.masked_fill(unused, torch.inf).amin(-1, keepdim=True)
        if loss.name != "squared":  # a rate or a share near zero lies far below any target's own
            self.least = self.least + math.log(_WEAKEST)

    def trial(self, shape: Tensor, power: float, theta: Tensor) -> _Trial:
        ridge = self.whole.total * 2**power * shape  # as the fit of all rows will have it
        fits = replace(self.fits, l2=ridge / positive(self.fits.total)[:, None])
        theta = newton_cg(fits, self.loss, theta, _TOL)[0]
        margins = torch.where(self.left_out[:, None], fits.margins(theta), 0).sum(0, keepdim=True)
        y, weights = self.whole.y, self.whole.weights[:, None]
        losses = self.loss.value(margins.clamp(self.least, self.most), y)
        if self.loss.name == "logistic":
            losses = losses + torch.xlogy(y, y) + torch.xlogy(1 - y, 1 - y)
        loss = weighted_mean(losses.masked_fill(weights == 0, 0), weights).sum()
        return _Trial(power, theta, margins, float(loss))

    def search(self, shape: Tensor) -> _Trial:
        """Weaken the penalty until the held-out loss rises or levels off, then halve the stride.

        The first strength weighs as much as all rows, and so shrinks even a full column by half.
        """
        best = last = self.trial(shape, 0, self.start)
        one_row, exact = -math.log2(self.whole.n), _TOL * best.loss
        while last.power > one_row + math.log2(_WEAKEST):
            last, before = self.trial(shape, last.power - _STRIDE, last.theta), last
            best = last if last.loss < best.loss else best
            level = last.power < one_row and last.loss >= before.loss * (1 - _NOTICEABLE)
            if level or last.loss <= exact or not last.loss <= best.loss * (1 + _NOTICEABLE):
                break
        beside = (
            self.trial(shape, best.power + side * _STRIDE / 2, best.theta) for side in (1, -1)
        )
        return min(best, *beside, key=lambda trial: trial.loss)


def cross_validate(problem: Problem, loss: Loss, start: Tensor) -> HeldOut:
    """The penalty with the least held-out deviance. ``start`` is a fit of the intercept alone."""
    assert isinstance(problem.rows, SparseRows) and problem.rows.batch == 1
    x, bias = problem.rows.source, (0, int(problem.bias))
    own, mass = _column_sizes(x, problem.weights[0])
    common = torch.where(mass.sum() > 0, quantile(own[None], mass[None], 0.5), 1)
    own = torch.where(mass > 0, own, common)
    used = pad(mass[1:], (1, 0), value=1).nonzero()[:, 0]  # the first too, so that there is one
    columns = x.transposed.select(used)
    columns = replace(columns, values=columns.values / own[used][columns.rows])
    folds = _Folds(problem, loss, columns.transposed, start)

    curvature = loss.curvature(problem.margins(start)[:, 0])
    unit = positive(weighted_mean(curvature, problem.weights))
    pooled = own * (common / own).clamp(1 / _LARGEST_RATIO, _LARGEST_RATIO)
    alike = bool(weighted_mean((own / common).log().square(), mass) < _ALIKE)
    found = []
    for sizes in [own] if alike else [own, pooled]:
        trial = folds.search(pad(unit * (sizes / own)[used].square(), bias).float())
        l2 = pad(2**trial.power * unit * sizes.square(), bias)
        found.append((trial.loss, HeldOut(l2, trial.margins.to(l2))))
    return min(found, key=lambda pair: pair[0])[1]
