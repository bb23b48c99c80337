"""The noisy gradient oracle (Jambulapati, Li, Schramm and Tian 2021, Corollaries 1 and 2)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Generator, Tensor

from .._core.batch import algorithm, check_fraction, pose
from .._core.numeric import full_precision
from .._core.vectors import Vectors
from .._solvers.losses import LOSSES
from ._cov_filter import QuotaFilter, filter_to_bound, ones_within

Oracle = Callable[[Tensor, Tensor | None], Tensor]
"""Maps ``(..., p)`` parameters, and a ``(...)`` bound on their distance to the optimum or
``None``, to an estimate of the gradient."""


@algorithm
def gradient_oracle(
    x: Tensor,
    y: Tensor,
    loss: str = "squared",
    *,
    smoothness: float | Tensor | None = None,
    noise: float | Tensor | None = None,
    contamination: float | None = None,
    c_est: float = 1.0,
    l2: float = 0.0,
    bias: bool = True,
    sample_weight: Tensor | None = None,
    generator: Generator | None = None,
) -> Oracle:
    """A function that estimates the clean rows' gradient: the mean of the filtered gradients.

    What you know decides how it filters:

    * ``smoothness`` and ``noise``, for the squared loss (Corollary 1). Each query gives a radius
      R, and gradients are filtered to ``c_est * (L sigma^2 + L^2 R^2)``.
    * ``smoothness`` alone, for the logistic and hinge losses (Corollary 2). Their slopes are at
      most 1, so filtering ``x`` once to ``c_est * L`` serves every query, and no radius is needed.
    * ``contamination``, for any loss. Each query drops that share of the gradients.

    Args:
        x: ``(..., n, d)`` finite features.
        y: ``(..., n)`` targets; binary labels are 0/1 or -1/1.
        loss: ``"squared"``, ``"logistic"``, ``"hinge"`` or ``"poisson"``.
        smoothness: L, the largest eigenvalue of the clean rows' second moment.
        noise: sigma, the clean residuals' root mean square.
        contamination: the share of the rows to drop.
        c_est: the paper's constant C_est.
        l2: mu, a ridge penalty, whose gradient is added exactly.
        bias: whether the parameters end with an intercept.
        sample_weight: ``(..., n)`` frequency weights.
        generator: seeds the filter.

    Returns:
        ``oracle(theta, radius=None)``, for ``theta`` of shape ``(..., d + bias)``.
    """
    if loss not in LOSSES:
        raise ValueError(f"loss={loss!r} is unknown; choose one of {', '.join(LOSSES)}")
    lipschitz = loss in ("logistic", "hinge")
    given = (contamination is not None, smoothness is not None, noise is not None)
    allowed = {(True, False, False), (False, True, not lipschitz)}
    if given not in allowed or (loss == "poisson" and contamination is None):
        raise ValueError(
            f"loss={loss!r} cannot use {contamination=}, {smoothness=} and {noise=}; give "
            "contamination alone, smoothness alone (logistic, hinge), or smoothness and noise "
            "(squared)"
        )
    check_fraction("contamination", contamination or 0)
    problem, layout = pose(x, y > 0 if lipschitz else y, sample_weight, l2, bias, generator)
    if layout.outputs:
        raise ValueError(f"y has shape {tuple(y.shape)}; the oracle takes one output, as (..., n)")
    shares = problem.weights / problem.total[:, None]
    largest, sigma = (layout.per_problem(0 if v is None else v, x) for v in (smoothness, noise))
    quota = QuotaFilter(contamination or 0, problem.seed)
    basis = None if smoothness is None else ones_within(problem, largest)
    if lipschitz and smoothness is not None:
        shares = filter_to_bound(
            Vectors(problem.rows, basis=basis), shares, c_est * largest, problem.seed
        )

    def oracle(theta: Tensor, radius: Tensor | float | None = None) -> Tensor:
        with torch.no_grad(), full_precision(theta.device):
            flat = layout.flatten(theta, 1)[:, None]
            slopes = LOSSES[loss].slope(problem.rows.forward(flat), problem.y)
            gradients, weights = Vectors(problem.rows, slopes), shares
            if contamination:
                weights = quota(gradients, problem.weights)
            elif noise is not None:
                if radius is None:
                    raise ValueError("this oracle needs a radius: call oracle(theta, radius)")
                spread = sigma.square() + largest * layout.per_problem(radius, x).square()
                weights = filter_to_bound(
                    replace(gradients, basis=basis), shares, c_est * largest * spread, problem.seed
                )
            return layout.restore(gradients.mean(weights)[:, 0] + problem.l2 * flat[:, 0])

    return oracle
