"""Standard errors that allow for the trimming, for unequal noise and for an automatic penalty."""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.batch import split
from .._core.compressed import Compressed
from .._core.linalg import Factor
from .._core.moments import mean_and_variance
from .._core.numeric import choose, full_precision, positive
from .._core.problem import Problem
from .._input.checksum import require_unchanged
from .._input.clusters import count_clusters
from .._input.data import Data
from .._input.job import Job
from .._input.options import WIDE, Options
from .._input.screen import Screened, screen
from .._solvers.losses import Loss, loss_of
from .._solvers.penalty import with_prior
from .._solvers.plain import Model, dispersion, minimise, spare_rows, uses_row_space, weakest_prior
from .._solvers.row_space import penalty_scales, row_space
from . import flips

_LEAST = 0.25  # of the model's own variance, under which a GLM's sandwich is not believed
TOO_WIDE = (
    f"a sparse x of {WIDE} columns or more is fitted without its Hessian; refit the columns of "
    "interest on fresh rows"
)
INFERRED = (
    "the other rows' classes were inferred from the checks, whose error is not known; use "
    "fit.plain, or fit the checked rows alone"
)


def has_errors(data: Data, options: Options) -> bool:
    return why_invalid(options.loss, options.method) is None and not isinstance(data.x, Compressed)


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


class Judged(NamedTuple):
    """The fields of a verdict that standard errors need, and each row's cluster."""

    weights: Tensor
    retained: Tensor | None
    flips: Tensor | None
    cluster: Tensor | None = None


class _Hessian(NamedTuple):
    """The objective's curvature at a fit, in the columns or in the rows' own coordinates.

    Attributes:
        problem: in those coordinates, with the fit's penalty.
        factor: of the Hessian.
        reported: ``(B, d + 1, p)``, the map from their parameters to the caller's coefficients
            and intercept.
    """

    problem: Problem
    factor: Factor
    reported: Tensor


def _hessian(screened: Screened, options: Options, model: Model, curvature: Tensor) -> _Hessian:
    problem = screened.problem
    problem = replace(problem, l2=model.l2, rows=replace(problem.rows, rough=False))
    if uses_row_space(problem, options):
        space = row_space(problem, penalty_scales(problem, model.weights, options.l2 is None))
        problem, axes = space.problem, space.axes
    else:
        axes = torch.diag_embed(torch.ones_like(screened.centre))
    reported = torch.cat([axes, -screened.centre[:, None] @ axes], 1)
    reported = torch.nn.functional.pad(reported, (0, int(problem.bias)))
    reported[:, -1, problem.d :] = 1
    gram = problem.rows.gram(model.weights * curvature)
    return _Hessian(problem, problem.factor(gram, problem.ridge(model.weights)), reported)


def _sandwich(hessian: _Hessian, loss: Loss, margins: Tensor, model: Model, kept: Tensor) -> Tensor:
    """``(B, k, n)``: each row's part in the variance of the score, from its own residual.

    A residual is shrunk by its row's leverage ``h``. The factor ``(1 + h) / (1 - h)`` undoes that
    as HC3 does, and where ``h`` nears 1, so that nothing is left, the pooled variance takes over.
    """
    problem = hessian.problem
    weights = problem.exposed(kept)
    copy = weights / positive(problem.weights.clamp_min(1))  # the weight of one copy of the row
    curvature = loss.curvature(margins[:, 0])
    leverage = problem.rows.squares(hessian.factor.root) * copy * curvature
    leverage = leverage.clamp_max_(1)[:, None]
    own = loss.slope(margins, problem.y).square_() * copy[:, None]
    own = own * (1 + leverage) / (1 - leverage).clamp_min_(1e-3)
    pooled = model.variance[..., None] * curvature[:, None] * leverage.square()
    return torch.where(weights[:, None] > 0, (own + pooled) * weights[:, None], 0)


def _clustered(hessian: _Hessian, scores: Tensor, cluster: Tensor, kept: Tensor) -> Tensor:
    """``(B, k, d + 1)`` variances by Liang and Zeger's sandwich, from the rows' ``(B, k, n)``
    weighted ``scores``. Its factor ``G / (G - 1) * (n - 1) / (n - p)`` is statsmodels' and Stata's.
    """
    problem, factor, reported = hessian
    influence = factor.solve(reported).mT
    sums = (problem.rows.sums_by(cluster, values) @ influence for values in scores.unbind(1))
    variance = torch.stack([values.square().sum(1) for values in sums], 1)
    count = count_clusters(cluster, kept)
    correction = count / (count - 1) * (kept.sum(1) - 1) / spare_rows(problem, kept)
    return choose(count > 1, correction[:, None, None] * variance, variance + torch.inf)


def _variances(
    screened: Screened, options: Options, model: Model, verdict: Judged
) -> tuple[Tensor, _Hessian]:
    """``(B, k, d + 1)`` sampling variances, the intercept's last.

    The ordinary fit and 0/1 labels get the model's own; all others a sandwich, which holds under
    unequal noise. Weights that follow the fit cost information, of which a share is retained.
    """
    loss, margins = loss_of(options), screened.problem.margins(model.theta)
    by_model = verdict.retained is None and verdict.cluster is None
    y = screened.problem.y
    curvature = loss.curvature(margins[:, 0]) if by_model else loss.observed(margins, y)
    problem, factor, reported = hessian = _hessian(screened, options, model, curvature)
    influence = factor.solve(reported)
    parts = model.variance[..., None] * (model.weights * curvature)[:, None]
    if verdict.retained is None:
        variance = problem.rows.sum_of_squares(influence, parts)
    else:
        own = _sandwich(hessian, loss, margins, model, verdict.weights)
        own = own / verdict.retained[:, None, None].square()
        variance = problem.rows.sum_of_squares(influence, own)
        if options.loss != "squared":  # a category of zeros has no residuals to show its error
            variance = variance.maximum(_LEAST * problem.rows.sum_of_squares(influence, parts))
    inflation: Tensor | float = 1
    if verdict.cluster is not None:
        weights = model.weights[:, None]
        scores = torch.where(weights > 0, weights * loss.slope(margins, y), 0)
        scores = scores if verdict.retained is None else scores / verdict.retained[:, None, None]
        clustered = _clustered(hessian, scores, verdict.cluster, verdict.weights)
        variance, inflation = clustered, clustered / positive(variance)
    if verdict.flips is not None:
        used, likeliest = verdict.flips.unbind(1)
        info = flips.information(problem, margins, used)
        follow = reported @ info.coupling.mT
        noisy = info.factor.whiten(reported).square().sum(-1)
        noisy = noisy + (follow * torch.linalg.solve_ex(info.rates, follow.mT).result.mT).sum(-1)
        # The rates were used with caution, and the bias from that counts as error too.
        noisy = noisy + (follow * (likeliest - used)[:, None]).sum(-1).square()
        variance = choose(used.amax(-1) > 0, inflation * noisy[:, None], variance)
    return variance.clamp_min(0), hessian


def _about_free_fit(
    screened: Screened, options: Options, model: Model, verdict: Judged, l2: Tensor
) -> Tensor:
    """``(B, k, d + 1)`` mean squared errors of a shrunk fit, as a fit with the penalty ``l2``,
    which has next to no bias, sees them: its variance, plus the squared distance between the two.

    An interval of 1.96 root mean squared errors covers at least 95%, whatever the bias's share.
    """
    free = replace(screened.problem.with_weights(model.weights), l2=l2)
    theta = minimise(free, loss_of(options), model.theta)[0]
    noise = dispersion(free, loss_of(options), verdict.weights, theta)
    refit = model._replace(theta=theta, l2=l2, variance=noise)
    coef, intercept = split(model.theta - theta, free.bias)
    intercept = intercept - (coef * screened.centre[:, None]).sum(-1)
    shift = torch.cat([coef, intercept[..., None]], -1)
    return _variances(screened, options, refit, verdict)[0] + shift.square()


def _unidentified(screened: Screened, options: Options, model: Model, hessian: _Hessian) -> Tensor:
    """``(B, k, d + 1)`` expected squared biases, where the rows are too few to estimate a bias.

    The bias is ``-H^-1 ridge theta``. Each standardised coefficient is taken to be of any size up
    to the whole effect: its standard deviation is the target's, or 1 in log-rates and log-odds.
    """
    whole, (problem, factor, reported) = screened.problem, hessian
    prior = penalty_scales(whole, model.weights, True).reciprocal().nan_to_num(posinf=0)
    ridge = problem.ridge(model.weights)
    if problem.rotated:  # what is orthogonal to the rows is shrunk to nothing
        prior = prior[:, : whole.d]
        total = torch.cat([prior, (screened.centre.square() * prior).sum(-1, keepdim=True)], -1)
        unseen = (total - reported[..., : problem.d].square().sum(-1)).clamp_min(0)
        squares = unseen + (factor.solve(reported) * ridge[:, None]).square().sum(-1)
    else:
        squares = (factor.solve(reported).square() * (ridge.square() * prior)[:, None]).sum(-1)
    if options.loss != "squared":
        return squares[:, None]
    spread = mean_and_variance(whole.y, model.weights[:, None], whole.shards)[1]
    return spread[..., None] * squares[:, None]


def _standard_errors(screened: Screened, options: Options, model: Model, verdict: Judged) -> Tensor:
    """``(B, k, d + 1)``. They include the bias of a penalty that the caller did not ask for."""
    problem = screened.problem
    squares, hessian = _variances(screened, options, model, verdict)
    if options.l2 is None and not options.fits_labels(screened.exposure is not None):
        precision = weakest_prior(problem.with_weights(model.weights), loss_of(options))
        least = with_prior(problem, precision, model.weights).l2
        shrunk = (model.l2 > 1.5 * least).any(-1)  # a chosen precision is a power of two
        identified = (problem.shards.sum(verdict.weights) > problem.p) & (problem.d <= problem.n)
        if bool((shrunk & identified).any()):
            free = _about_free_fit(screened, options, model, verdict, least)
            squares = choose(shrunk & identified, free, squares)
        if not bool(identified.all()):
            bias = _unidentified(screened, options, model, hessian)
            squares = choose(identified, squares, squares + bias)
    return squares.sqrt() * screened.y_scale[..., None]


@dataclass(frozen=True)
class Deferred:
    """Computes standard errors when asked. It refers to the caller's data and holds no copy."""

    data: Data
    job: Job
    model: Model
    verdict: Judged
    checksum: Tensor

    def __call__(self) -> Tensor:
        with torch.no_grad(), full_precision(self.data.y.device):
            screened = screen(self.data, self.job)
            require_unchanged(self.data, screened.checksum, self.checksum, "stderr")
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
