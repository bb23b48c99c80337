"""CRR (Bhatia, Jain, Kamalaruban and Kar 2016, Algorithm 1): threshold the corruption itself."""

from __future__ import annotations

from torch import Tensor

from .._core.batch import algorithm, check_fraction, pose
from .._ops.crr import run_crr
from ._solution import Solution, publish


@algorithm
def crr(
    x: Tensor,
    y: Tensor,
    contamination: float,
    *,
    l2: float = 0.0,
    bias: bool = True,
    sample_weight: Tensor | None = None,
    max_iter: int = 1000,
    tol: float = 1e-6,
) -> Solution:
    """Consistent robust regression, for corruption that is independent of the features.

    Args:
        x: ``(..., n, d)`` finite features.
        y: ``(..., n)`` or ``(..., n, k)`` responses.
        contamination: ``k / n``, the share of rows on which the corruption may be non-zero.
        l2: ridge penalty on the mean loss.
        bias: whether to fit an intercept.
        sample_weight: ``(..., n)`` frequency weights.
        max_iter: limit on the iterations.
        tol: epsilon: stop when the fitted values move by less than this share of the residual.

    Example:
        >>> import torch
        >>> x = torch.arange(10.0)[:, None]
        >>> y = 2 * x[:, 0] + 1
        >>> y[3] = 100.0
        >>> crr(x, y, 0.1).weights
        tensor([1., 1., 1., 0., 1., 1., 1., 1., 1., 1.])
    """
    check_fraction("contamination", contamination)
    problem, layout = pose(x, y, sample_weight, l2, bias)
    return publish(run_crr(problem, contamination, max_iter, tol), layout, bias)
