"""CRTSE (Bhatia, Jain, Kamalaruban and Kar 2016, Algorithm 2): CRR for autoregression."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._core.batch import Layout, algorithm
from .._core.lags import lag_problem
from .._core.moments import median_and_spread
from .._core.problem import Problem
from .._core.rows import Rows
from .._ops.crr import run_thresholding
from ._solution import Estimate, Solution, publish


def run_crtse(problem: Problem, groups: int, max_iter: int = 1000, tol: float = 1e-6) -> Estimate:
    """CRR on a lag problem, thresholding ``groups`` aligned groups of ``order`` rows."""
    order, columns = problem.d, problem.rows.dense().mT.contiguous()  # a copy is faster to reread
    problem = replace(problem, rows=Rows(columns.mT, columns.dtype))

    def threshold(problem: Problem, losses: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(losses * problem.weights, (0, -problem.n % order))
        sums = padded.unflatten(-1, (-1, order)).sum(-1)
        least_kept = sums.topk(groups + 1, sorted=False).values.amin(-1, keepdim=True)
        kept = sums.le_(least_kept)[..., None].expand(-1, -1, order).flatten(1)
        return problem.weights * kept[:, : problem.n]

    return run_thresholding(problem, threshold, max_iter, tol)


def clipped(series: Tensor, bias: bool, level: Tensor | None = None) -> Tensor:
    """``(B, n)`` series within ``level`` of zero, or with a ``bias`` of their medians."""
    centre, spread = median_and_spread(series, torch.ones_like(series))
    level = spread * math.sqrt(2 * math.log(series.shape[-1])) if level is None else level
    return series.clamp((centre * bias - level)[:, None], (centre * bias + level)[:, None])


@algorithm
def crtse(
    series: Tensor,
    order: int,
    groups: int,
    *,
    clip: float | Tensor | None = None,
    bias: bool = False,
    max_iter: int = 1000,
    tol: float = 1e-6,
) -> Solution:
    """Autoregression with additive outliers, by clipping and group hard thresholding.

    An outlier spoils its own row and the ``order`` rows after it, so rows go in groups.
    ``fit_ar(method="crtse")`` goes on to find the outlying points, and is more accurate.

    Args:
        series: ``(..., n)`` finite values.
        order: d, the number of lags.
        groups: k, how many groups of ``order`` rows may be corrupt; twice the number of outliers.
        clip: the level at which the series is clipped, about zero, or about its median with
            ``bias``. The default is a robust standard deviation times ``sqrt(2 log n)``.
        bias: whether to fit an intercept. The paper's series have mean zero.
        max_iter: limit on the iterations.
        tol: see :func:`crr`.

    Returns:
        ``coef[..., 0]`` is lag 1, and ``weights`` has one entry per row of the lag matrix.
    """
    n = series.shape[-1]
    if order < 1 or n < 3 * order + 1:
        raise ValueError(f"order={order} must be at least 1, and under a third of the {n} points")
    if not 0 <= groups < (n - order) // order:
        raise ValueError(f"groups={groups} must be less than the {(n - order) // order} there are")
    layout = Layout(tuple(series.shape[:-1]))
    flat = layout.flatten(series, 1)
    within = clipped(flat, bias, None if clip is None else layout.per_problem(clip, flat))
    estimate = run_crtse(lag_problem(within, order, bias), groups, max_iter, tol)
    solution = publish(estimate, layout, bias)
    return solution._replace(coef=solution.coef.flip(-1))
