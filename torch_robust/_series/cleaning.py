"""The automatic recipe for autoregression: find the outlying time points, and refit without them.

Points far from a local median are set aside first, and CRTSE fits the rest. Then each round
fills in the points that are set aside, takes back those near their filled-in value, sets aside
new ones that their neighbours contradict, and refits on the rows that none of them touches.

Masks are floats of 0 and 1 here, which are several times faster than booleans.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop
from .._core.lags import lag_problem, window_max
from .._core.linalg import factorize
from .._core.moments import MAD_TO_SD
from .._core.numeric import eps, positive, widest
from .._core.select import keep_smallest, kept_mass, quantile
from .._judges import scale
from .._solvers import least_squares as ls
from ..functional._crtse import run_crtse
from .impute import Model, impute

_BLOCK = 15  # points per local median
_FREE_ROUNDS = 12  # afterwards no point is set aside any more, which rules out a cycle
_GLANCE = 256
_MARGIN = 6.0  # squared standard deviations by which a shock must beat an additive outlier


class Series(NamedTuple):
    """``(B, n)`` standardised values (0 where unseen), the mask of seen ones, and the ``(B,)``
    variance that rounding alone leaves."""

    values: Tensor
    seen: Tensor
    floor: Tensor

    def take(self, problems: Tensor) -> Series:
        return loop.take(self, problems)


class Cleaning(NamedTuple):
    """A model, the cleaned series, the additive outliers, and the innovation outliers."""

    model: Model
    cleaned: Tensor
    additive: Tensor
    shocks: Tensor
    variance: Tensor
    rounds: Tensor


def glance(values: Tensor) -> Tensor:
    """Evenly spaced points, enough for a rough median."""
    return values[:, :: max(values.shape[-1] // _GLANCE, 1) | 1]


def _median3(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return a.minimum(b).maximum(a.maximum(b).minimum(c))


def _local_level(series: Series) -> Tensor:
    """Block medians, smoothed by medians so that runs of some 20 points do not move them."""
    n = series.values.shape[-1]
    pad = -n % _BLOCK
    values, seen = (
        torch.cat([part[:, : n + pad - _BLOCK], part[:, -_BLOCK:]], -1).unflatten(-1, (-1, _BLOCK))
        if n >= _BLOCK
        else part[:, None]
        for part in (series.values, series.seen)
    )
    level = quantile(values, seen, 0.5)
    blocks = torch.arange(level.shape[-1], device=level.device)
    # An empty block takes the level of the last one before it that has a point.
    level = level.gather(-1, (blocks * (seen.sum(-1) > 0)).cummax(-1).values)
    if len(blocks) >= 3:
        inner = _median3(level[:, :-2], level[:, 1:-1], level[:, 2:])
        level = torch.cat([inner[:, :1], inner, inner[:, -1:]], -1)
    return torch.nn.functional.interpolate(level[:, None], n, mode="linear")[:, 0]


def _lag_weights(series: Series, additive: Tensor, shocks: Tensor, order: int) -> Tensor:
    """The rows that no unseen or outlying point enters.

    The others keep a trace of weight, with their filled-in values, for when hardly a row is left.
    """
    touched = window_max(additive.maximum(1 - series.seen), order, 0)[:, order:]
    whole = (1 - touched) * (1 - shocks[:, order:])
    scarce = whole.sum(-1, keepdim=True) < 3 * (order + 1)
    return whole + (touched * scarce).mul_(((series.seen - additive) * (1 - shocks))[:, order:])


def _model(theta: Tensor, variance: Tensor) -> Model:
    taps = torch.nn.functional.pad(-theta[:, 0, :-1], (1, 0), value=1.0)
    return Model(taps, theta[:, 0, -1], variance.clamp(1e-6, 1))


def _pad(errors: Tensor, order: int) -> Tensor:
    return torch.nn.functional.pad(errors, (order, 0))


def start(series: Series, order: int, suspicious: bool = True) -> Cleaning:
    level = _local_level(series)
    level = level.mul_(level.abs().le_(5))  # a longer run still stands out from the whole series
    offset = (series.values - level).abs_()
    spread = MAD_TO_SD * quantile(glance(offset), glance(series.seen), 0.5)
    spread = spread.maximum(series.floor.sqrt())
    additive = offset.gt_(4 * spread[:, None]).mul_(series.seen) * suspicious
    cleaned = torch.lerp(level, series.values, series.seen - additive)
    weights = _lag_weights(series, additive, additive * 0, order)
    problem = lag_problem(cleaned, order, True, weights)
    theta = run_crtse(problem, problem.n // order // 10, max_iter=2).theta
    squares = problem.residuals(theta)[:, 0].square_()
    variance = quantile(glance(squares), glance(weights), 0.5) * MAD_TO_SD**2
    variance = variance.maximum(series.floor)
    return Cleaning(
        _model(theta, variance), cleaned, additive, additive * 0, variance, variance * 0
    )


def _explained_by_shocks(series: Series, state: Cleaning, errors: Tensor, limit: Tensor) -> Tensor:
    """The stretches that one shock per run explains better than additive outliers do.

    After a shock the series follows the model from its new value, so of the raw one-step errors
    only the first is large. After an additive outlier the next ones are large too.
    """
    model, additive = state.model, state.additive
    raw = model.innovations(torch.lerp(state.cleaned, series.values, additive))
    raw = _pad(raw.square_().div_(state.variance[:, None]), model.order)
    inside = window_max(additive, model.order, 0)

    def begins(mask: Tensor) -> Tensor:
        return torch.diff(mask, prepend=mask[:, :1] * 0).clamp_min_(0)

    stretch = begins(inside).cumsum(-1).mul_(inside).long()
    runs = begins(additive)
    saving = errors.square().sub_(raw.minimum(limit)).addcmul_(additive, limit)
    extra = raw.gt_(limit).sub_(runs)
    extra[:, : model.order] += 2 * additive[:, : model.order]  # no raw error speaks for these
    saving, extra = (
        v.new_zeros(len(v), v.shape[-1] // 2 + 2).scatter_add_(-1, stretch, v)
        for v in (saving, extra)
    )
    return saving.gt_(_MARGIN).mul_(extra.le_(0)).gather(-1, stretch).mul_(inside)


def _reconsider(series: Series, state: Cleaning, stiffness: Tensor) -> tuple[Tensor, Tensor]:
    """The next masks of additive outliers and of shocks."""
    model, cleaned, additive = state.model, state.cleaned, state.additive
    order, count = model.order, series.seen.sum(-1)
    limit = scale.cutoff(4 * count, count - 2 * order).square()[:, None]
    precision = (1 / state.variance)[:, None]
    errors = model.innovations(cleaned)
    contradiction = model.strain(cleaned, errors).square_().div_(stiffness).mul_(precision)
    errors = _pad(errors.mul_(precision.sqrt()), order)

    # Among other filled-in points, a point is known only about as well as one step ahead.
    free = additive.maximum(1 - series.seen)
    crowded = torch.zeros_like(free)
    crowded[:, 1:] = window_max(free, order - 1, 0)[:, :-1]
    crowded[:, :-1] = crowded[:, :-1].maximum(window_max(free, 0, order - 1)[:, 1:])
    sharpness = torch.lerp(stiffness, stiffness.clamp_max(1), crowded).mul_(precision)
    stays = (series.values - cleaned).square_().mul_(sharpness).gt_(limit).mul_(additive)
    stays = stays.mul_(1 - _explained_by_shocks(series, state, errors, limit))

    surprise = errors.square_().mul_(1 - free)
    evidence = contradiction.mul_(1 - free).maximum(surprise - _MARGIN)
    peak = evidence.clone().ge_(window_max(evidence, order, order).maximum(limit))
    # A point that would be taken back at once is not worth setting aside.
    peak = peak.mul_((contradiction * sharpness / stiffness / precision).gt_(limit))
    new = peak.mul_(contradiction.ge_(surprise - _MARGIN)) * (state.rounds < _FREE_ROUNDS)[:, None]
    return stays.add_(new), surprise.gt_(limit).mul_(1 - new)


def _round(series: Series, state: Cleaning, bound: float | None) -> tuple[Cleaning, loop.Progress]:
    model, n = state.model, series.values.shape[-1]
    stiffness = model.stiffness(n).clamp_min_(1e-6)
    state = state._replace(cleaned=fill(series, state, stiffness, 0.1 * state.variance))
    additive, shocks = _reconsider(series, state, stiffness)
    if bound is not None:
        size = (series.values - state.cleaned).abs() * state.additive + additive + shocks / 2
        allowed = 1 - keep_smallest(size, series.seen, kept_mass(series.seen.sum(-1), bound)).sign()
        additive, shocks = additive * allowed, shocks * allowed
    cleaned = torch.lerp(state.cleaned, series.values, series.seen - additive)
    weights = _lag_weights(series, additive, shocks, model.order)
    problem = lag_problem(cleaned, model.order, True, weights)
    theta = ls.solve(problem, weights, steps=1)
    mass = weights.sum(-1)
    squares = (problem.residuals(theta)[:, 0].square_() * weights).sum(-1)
    variance = (squares / (mass - problem.p).clamp_min(1)).maximum(series.floor)
    same = (additive - state.additive).abs_().sum(-1) <= series.seen.sum(-1) / 5000
    steady = (variance - state.variance).abs() <= 0.3 * variance
    done = same & (steady | (state.rounds >= _FREE_ROUNDS))
    after = Cleaning(_model(theta, variance), cleaned, additive, shocks, variance, state.rounds + 1)
    return after, loop.Progress(done)


def fill(series: Series, state: Cleaning, stiffness: Tensor, enough: Tensor) -> Tensor:
    free = state.additive.maximum(1 - series.seen)
    return impute(state.model, state.cleaned, free.div_(stiffness), enough, max_iter=500)


def clean(series: Series, order: int, bound: float | None) -> tuple[Cleaning, Tensor, Tensor]:
    """The cleaning of order ``order``, ``converged``, and every point's score."""
    first = start(series, order, bound != 0)
    state, converged, _ = loop.iterate(lambda s, c, _: _round(s, c, bound), series, first, 100)
    model = state.model
    stiffness = model.stiffness(series.values.shape[-1]).clamp_min_(1e-6)
    cleaned = fill(series, state, stiffness, max(1e-4, eps(stiffness)) * state.variance)
    errors = model.innovations(cleaned)
    # How far each point is from what the others expect, in standard deviations.
    scores = model.strain(cleaned, errors).div_(stiffness).add_(series.values - cleaned).abs_()
    scores = scores.mul_(stiffness.sqrt_()).maximum(_pad(errors.abs_(), order) * state.shocks)
    scores = scores.mul_(series.seen).mul_(state.variance.rsqrt()[:, None])
    return state._replace(cleaned=cleaned), converged, scores


def choose_order(series: Series, bound: float | None) -> Tensor:
    """Each series' order by the Bayesian information criterion, on a first cleaning."""
    n = series.values.shape[-1]
    most = max(min(n // 8, 30), 1)
    state, _, _ = clean(series, min(most, 4), bound)
    weights = ((series.seen - state.additive) * (1 - state.shocks))[:, most:]
    problem = lag_problem(state.cleaned, most, True, weights)
    # With the intercept first, one factorisation holds every order's sum of squares.
    gram = problem.rows.gram(weights).roll((1, 1), (1, 2))
    cross = problem.rows.adjoint(problem.y * weights[:, None]).roll(1, -1)
    explained = factorize(gram).whiten(cross)[:, 0].to(widest(gram.device)).square().cumsum(-1)
    mass, total = weights.sum(-1, True).clamp_min(2), (weights * problem.y_squares).sum(-1, True)
    left = (total - explained[:, 1:]).maximum(mass * series.floor[:, None] + 1e-9 * total)
    lags = torch.arange(1, most + 1, device=gram.device)
    return (mass * positive(left).log() + lags * mass.log()).argmin(-1) + 1
