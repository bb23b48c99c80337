"""Ridge regression on the kept rows, and how far from it the fit of all rows lies.

With weights ``w``, let ``G = X' diag(w) X`` and ``A = G + sum(w) diag(l2)``. Newton steps
``theta += A^-1 g``, where ``g`` is minus the gradient, repeat until ``g' A^-1 g`` is a negligible
share of the sum of squares. So ``G`` only preconditions, and may be formed in float32. The fit of
all rows is one more Newton step, whose Gram matrix is ``G`` plus that of the removed weight.

The steps start from zero. From an earlier fit, a direction that the kept rows do not determine
would retain what the removed rows had given it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import native
from .._core.problem import Problem

_MOST_STEPS = 4
_NEGLIGIBLE = 1e-9  # share of the sum of squares


class FinalFit(NamedTuple):
    """The residuals are those before the last step, which is negligible.

    Attributes:
        theta: ``(B, k, p)``.
        residuals: ``(B, k, n)``.
        squares: ``(B, k)``, their weighted sum of squares.
        moved: ``(B, k)`` the same sum for the differences from the predictions of the fit of all
            rows; 0 if no weight was removed.
    """

    theta: Tensor
    residuals: Tensor
    squares: Tensor
    moved: Tensor


def final_fit(problem: Problem, whole: Tensor) -> FinalFit:
    """Solve ``problem``. The ``(B, n)`` ``whole`` weights are at least its own."""
    kept, shards = problem.weights, problem.shards
    if problem.fits_kernel and native.usable(whole):
        limits = _MOST_STEPS, _NEGLIGIBLE
        return FinalFit(*native.run("final_fit", *problem.operands(), kept, whole, *limits))

    gram, ridge = problem.rows.gram(kept), problem.whole_ridge
    factor, removed = problem.factor(gram, ridge), (whole - kept).clamp_min(0)
    theta, changed = problem.zeros(), shards.sum(removed) > 0
    for _ in range(_MOST_STEPS):
        before, residuals = theta, problem.residuals(theta)
        weighted = [weights[:, None] * residuals for weights in (kept, whole)]
        on_kept, on_whole = problem.rows.adjoint(torch.cat(weighted, 1)).chunk(2, 1)  # in one pass
        descent = on_kept - ridge[:, None] * theta
        step = factor.solve(descent)
        theta = theta + step
        squares = shards.sum(weighted[0] * residuals)
        negligible = (descent * step).sum(-1) <= _NEGLIGIBLE * squares
        done, any_changed = torch.stack([negligible.all(), changed.any()]).tolist()
        if done:
            break

    if not any_changed:
        return FinalFit(theta, residuals, squares, torch.zeros_like(squares))
    ridge = problem.ridge(whole)
    factor = problem.factor(gram + problem.rows.gram(removed), ridge)
    shift = factor.solve(on_whole - ridge[:, None] * before) - step
    moved = ((shift @ gram) * shift).sum(-1).clamp_min(0)
    return FinalFit(theta, residuals, squares, torch.where(changed[:, None], moved, 0))
