"""Standard errors that allow for the trimming, and for unequal noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import NormalDist

import torch
from torch import Tensor

from .._core.linalg import Factor
from .._core.numeric import choose, full_precision, positive
from .._core.problem import Problem
from .._input.data import Data
from .._input.job import Job
from .._input.options import Options
from .._input.screen import Screened, screen
from .._judges.verdict import Verdict
from .._solvers.losses import LOSSES, Loss
from .._solvers.plain import Model
from . import flips


def why_invalid(loss: str, method: str) -> str | None:
    if loss == "hinge":
        return "the hinge loss has no curvature and no likelihood; use loss='logistic'"
    if method == "torrent_hd":
        return (
            "a sparse fit chose its columns on the same rows; refit those columns on fresh rows, "
            "without sparsity"
        )
    if loss == "cross_entropy":
        return "a many-class fit is penalised and trains on corrected labels; use loss='logistic'"
    return None


def _sandwich(problem: Problem, loss: Loss, model: Model, kept: Tensor, factor: Factor) -> Tensor:
    """``(B, k, n)``: each row's part in the variance of the score, from its own residual.

    A residual is shrunk by its row's leverage ``h``. The factor ``(1 + h) / (1 - h)`` undoes that
    as HC3 does, and where ``h`` nears 1, so that nothing is left, the pooled variance takes over.
    """
    margins, weights = problem.margins(model.theta), problem.exposed(kept)
    copy = weights / positive(problem.weights.clamp_min(1))  # the weight of one copy of the row
    curvature = loss.curvature(margins[:, 0])
    leverage = problem.rows.squares(factor.root) * copy * curvature
    leverage = leverage.clamp_max_(1)[:, None]
    own = loss.slope(margins, problem.y).square_() * copy[:, None]
    own = own * (1 + leverage) / (1 - leverage).clamp_min_(1e-3)
    pooled = model.variance[..., None] * curvature[:, None] * leverage.square()
    return torch.where(weights[:, None] > 0, (own + pooled) * weights[:, None], 0)


def _standard_errors(
    screened: Screened, options: Options, model: Model, verdict: Verdict
) -> Tensor:
    """``(B, k, d + 1)``, the intercept's last.

    The ordinary fit and 0/1 labels get the model's own errors; all others a sandwich, which holds
    under unequal noise. Weights that follow the fit cost information, of which a share is retained.
    """
    problem, loss = replace(screened.problem, l2=model.l2), LOSSES[options.loss]
    problem = replace(problem, rows=replace(problem.rows, rough=False))
    rows, margins = problem.rows, problem.margins(model.theta)
    curvature = model.weights * loss.curvature(margins[:, 0])
    factor = problem.factor(rows.gram(curvature), problem.ridge(model.weights))
    # The map from parameters to the caller's coefficients and intercept, row by row.
    reported = torch.eye(problem.d + 1, problem.p, dtype=rows.dtype, device=margins.device)
    reported = reported.repeat(rows.batch, 1, 1)
    reported[:, -1, : problem.d] = -screened.centre
    if verdict.retained is None:
        parts = model.variance[..., None] * curvature[:, None]
    else:
        parts = _sandwich(problem, loss, model, verdict.weights, factor)
        parts = parts / verdict.retained[:, None, None].square()
    variance = rows.sum_of_squares(factor.solve(reported), parts)
    if verdict.flips is not None:
        info = flips.information(problem, margins, verdict.flips)
        follow = reported @ info.coupling.mT
        noisy = info.factor.whiten(reported).square().sum(-1)
        noisy = noisy + (follow * torch.linalg.solve_ex(info.rates, follow.mT).result.mT).sum(-1)
        variance = choose(verdict.flips.amax(-1) > 0, noisy[:, None], variance)
    return variance.clamp_min(0).sqrt() * screened.y_scale[..., None]


@dataclass(frozen=True)
class Deferred:
    """Computes standard errors when asked. It refers to the caller's data and holds no copy."""

    data: Data
    job: Job
    model: Model
    verdict: Verdict
    checksum: Tensor

    def __call__(self) -> Tensor:
        with torch.no_grad(), full_precision(self.data.y.device):
            screened = screen(self.data, self.job)
            if not torch.allclose(screened.checksum, self.checksum, rtol=1e-6):
                raise ValueError(
                    "x or y was changed after the fit, and standard errors need the fitted data; "
                    "read fit.stderr first, or fit again"
                )
            errors = _standard_errors(screened, self.job.options, self.model, self.verdict)
            return choose(screened.hopeless, errors + torch.inf, errors).to(self.data.dtype)


def critical_value(level: float, freedom: Tensor) -> Tensor:
    """The two-sided quantile of Student's t, by Cornish and Fisher's series in ``1 / freedom``."""
    if not 0 < level < 1:
        raise ValueError(f"level={level!r} must be between 0 and 1, such as 0.95")
    z = NormalDist().inv_cdf(0.5 + level / 2)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + torch.stack([term / freedom ** (i + 1) for i, term in enumerate(terms)]).sum(0)
