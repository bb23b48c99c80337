"""Standard errors that allow for the trimming."""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import NormalDist

import torch
from torch import Tensor

from .._core.numeric import choose, full_precision
from .._core.shards import Shards
from .._input.data import Data
from .._input.options import Options
from .._input.screen import Screened, screen
from .._judges.labels import flips
from .._judges.outcome import Outcome
from .._solvers.losses import LOSSES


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


def _standard_errors(screened: Screened, outcome: Outcome, loss: str) -> Tensor:
    """``(B, k, d + 1)``, the intercept's last.

    Dropping the rows beyond a cut-off makes the kept residuals look smaller, and lets the choice
    of rows follow the fit. Both effects are the share ``seen`` of the variance that survives.
    """
    problem = replace(screened.problem, l2=outcome.l2)
    problem = replace(problem, rows=replace(problem.rows, rough=False))
    rows, dtype = problem.rows, problem.rows.dtype
    margins = rows.forward(outcome.theta)
    gram = rows.gram(outcome.weights * LOSSES[loss].curvature(margins[:, 0]))
    factor = problem.factor(gram, problem.ridge(outcome.weights))
    # The map from parameters to the caller's coefficients and intercept, row by row.
    reported = torch.eye(problem.d + 1, problem.p, dtype=dtype, device=gram.device)
    reported = reported.repeat(rows.batch, 1, 1)
    reported[:, -1, : problem.d] = -screened.centre
    solved = factor.solve(reported)
    ridge = problem.ridge(outcome.weights)[:, None]
    variance = (solved * (reported - ridge * solved)).sum(-1)  # the sandwich H^-1 (H - R) H^-1
    if outcome.flips is not None:
        rates = outcome.flips.clamp_min(flips.LEAST_RATE)
        info = flips.information(problem, outcome.theta, margins, rates)
        follow = reported @ info.coupling.mT
        noisy = info.factor.whiten(reported).square().sum(-1)
        noisy = noisy + (follow * torch.linalg.solve_ex(info.rates, follow.mT).result.mT).sum(-1)
        variance = choose(outcome.flips.amax(-1) > 0, noisy, variance)
    noise = outcome.variance if outcome.seen is None else outcome.variance / outcome.seen[:, None]
    return (variance.clamp_min(0)[:, None] * noise[..., None]).sqrt() * screened.y_scale[..., None]


@dataclass(frozen=True)
class Deferred:
    """Computes standard errors when asked. It refers to the caller's data and holds no copy."""

    data: Data
    options: Options
    shards: Shards
    n: int
    outcome: Outcome
    checksum: Tensor

    def __call__(self) -> Tensor:
        with torch.no_grad(), full_precision(self.data.y.device):
            screened = screen(self.data, self.options, self.shards, self.n, 0)
            if not torch.allclose(screened.checksum, self.checksum, rtol=1e-6):
                raise ValueError(
                    "x or y was changed after the fit, and standard errors need the fitted data; "
                    "read fit.stderr first, or fit again"
                )
            errors = _standard_errors(screened, self.outcome, self.options.loss)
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
