"""What the fitting functions return."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .._core.batch import Layout, split
from .._ops.estimate import Estimate


class Solution(NamedTuple):
    """An algorithm's answer, for each problem in the leading dimensions.

    Attributes:
        coef: ``(..., d)``, or ``(..., k, d)`` with ``k`` outputs.
        intercept: ``(...)`` or ``(..., k)``; zero without a bias.
        weights: ``(..., n)``, what is left of each row's weight.
        converged: ``(...)``, false where the iteration limit ended the run.
        n_iter: ``(...)`` iterations.
    """

    coef: Tensor
    intercept: Tensor
    weights: Tensor
    converged: Tensor
    n_iter: Tensor


def publish(estimate: Estimate, layout: Layout, bias: bool) -> Solution:
    coef, intercept = map(layout.restore_outputs, split(estimate.theta, bias))
    return Solution(coef, intercept, *map(layout.restore, estimate[1:]))
