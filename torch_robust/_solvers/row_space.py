"""More columns than rows: the same ridge fit in ``n`` coordinates.

Let ``S`` hold the columns' scales, so that the penalty is ``l2 / 2 * |S coef|^2``, and take the QR
decomposition ``(X S^-1)' = Q R``. A coefficient vector that is orthogonal to every row changes no
prediction and only adds to the penalty. So the optimum is ``coef = S^-1 Q g``, where ``g`` is the
ridge fit on the ``n`` by ``n`` design ``R'``. No ``d`` by ``d`` matrix is formed.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import Factor
from .._core.numeric import positive, signs
from .._core.problem import Problem
from .._core.rows import Rows
from .._core.select import quantile
from .least_squares import column_variances

_GROSS = 100.0  # times the median squared length; such a row would set every column's scale


class RowSpace(NamedTuple):
    """A problem in the coordinates of its rows, and the way back.

    Attributes:
        problem: on ``R'``, with the same intercept, targets and weights.
        axes: ``(B, d, n)``, which is ``S^-1 Q``.
        scale: ``(B, d)`` diagonal of ``S^-1``; 0 for a constant column, which gets no coefficient.
    """

    problem: Problem
    axes: Tensor
    scale: Tensor

    def lift(self, theta: Tensor) -> Tensor:
        """``(B, k, p)`` parameters of the columns, from those of the coordinates."""
        n = self.axes.shape[2]
        return torch.cat([theta[..., :n] @ self.axes.mT, theta[..., n:]], -1)

    def project(self, vectors: Tensor) -> Tensor:
        """``(B, k, p)`` rows or gradients in the coordinates."""
        d = self.axes.shape[1]
        return torch.cat([vectors[..., :d] @ self.axes, vectors[..., d:]], -1)

    def solve(self, factor: Factor, ridge: Tensor, vectors: Tensor) -> Tensor:
        """The columns' inverse Hessian times ``vectors``, from the coordinates' ``factor`` and
        their ``(B, p)`` ``ridge``. Orthogonal to the rows, the Hessian is the penalty alone."""
        (d, n), projected = self.axes.shape[1:], self.project(vectors)
        unseen = vectors[..., :d] * self.scale[:, None] ** 2 - projected[..., :n] @ self.axes.mT
        unseen = unseen * ridge[:, None, :1].reciprocal().nan_to_num(posinf=0)
        intercept = (0, int(self.problem.bias))
        return self.lift(factor.solve(projected)) + torch.nn.functional.pad(unseen, intercept)


def _scaled_rows(problem: Problem, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The ``(B, n, d)`` scaled rows of all ranks, and the ``(B, d)`` factors that scaled them."""
    scale = variances[:, : problem.d].rsqrt().nan_to_num(posinf=0)
    return problem.sample(problem.n).rows.dense()[..., : problem.d] * scale[:, None], scale


def _on(problem: Problem, coordinates: Tensor, variances: Tensor) -> Problem:
    """The problem on ``(B, n, n)`` coordinates. Its penalty is proportional to ``variances``."""
    mine, dtype = problem.local(coordinates.mT).mT, problem.rows.dtype
    rows = Rows(Rows(mine, dtype, problem.bias).dense(), dtype, shards=problem.shards)
    strength = problem.l2.sum(-1, keepdim=True) / positive(variances.sum(-1, keepdim=True))
    l2 = torch.nn.functional.pad(strength.expand(-1, problem.n), (0, int(problem.bias)))
    return replace(problem, rows=rows, l2=l2, rotated=True)


def penalty_scales(problem: Problem, kept: Tensor, automatic: bool) -> Tensor:
    """``(B, p)`` squared scales on which the penalty is the same for all columns: their variances
    for an ``automatic`` one, and otherwise the mean of those."""
    variances = column_variances(problem, kept)
    if automatic:
        return variances
    mean = variances.sum(-1, keepdim=True) / problem.d
    mean = torch.where(mean > 0, mean, 1).expand(-1, problem.d)
    return torch.nn.functional.pad(mean, (0, int(problem.bias)))


def row_space(problem: Problem, variances: Tensor) -> RowSpace:
    """For a problem whose penalty is proportional to the ``(B, p)`` ``variances``."""
    x, scale = _scaled_rows(problem, variances)
    q, r = torch.linalg.qr(x.mT)
    return RowSpace(_on(problem, r.mT, variances), q * scale[..., None], scale)


def _mixing(n: int, seed: int, like: Tensor) -> Tensor:
    """An orthogonal matrix with entries of similar size: Hartley's, with random signs."""
    index = torch.arange(n, device=like.device)
    angles = (index[:, None] * index % n).to(like.dtype) * (2 * math.pi / n)
    return (angles + math.pi / 4).sin() * (signs((n, 1), seed, like) * (2 / n) ** 0.5)


def rotated(problem: Problem, automatic: bool) -> Problem:
    """The problem in coordinates that suit a judge, who looks at them as columns.

    The scales leave out gross rows, as nothing is known yet of which rows are clean. The
    coordinates are mixed, since ``R'`` is triangular and would set its last rows apart.
    """
    variances = penalty_scales(problem, problem.weights, True)
    scale = variances[:, None].rsqrt().nan_to_num(posinf=0)
    lengths = problem.rows.scaled_squares(scale)
    usual = quantile(lengths, problem.weights, 0.5, problem.shards)[:, None]
    near = (lengths <= _GROSS * usual) | (usual == 0)
    variances = penalty_scales(problem, problem.weights * near, automatic)
    r = torch.linalg.qr(_scaled_rows(problem, variances)[0].mT, mode="r").R
    return _on(problem, r.mT @ _mixing(problem.n, problem.seed, r), variances)
