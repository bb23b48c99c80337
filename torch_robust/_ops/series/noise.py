"""What the errors of a clean series may do: change their scale, and recur with a season."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.lags import window_sum
from ..._core.linalg import factorize
from ..._core.moments import weighted_mean
from ..._core.numeric import positive
from .inputs import Settings


def _robust_scale(sizes: Tensor, weights: Tensor, settings: Settings) -> Tensor:
    """The ``(B, 1)`` standard deviation: four steps of a winsorised mean, from the geometric."""
    scale = settings.winsor * weighted_mean(sizes.log(), weights).exp()
    for _ in range(4):
        winsorised = sizes.minimum(settings.winsor * scale)
        scale = weighted_mean(winsorised, weights) / settings.winsorised_mean
    return scale


def local_scale(
    errors: Tensor, level: Tensor, counted: Tensor, floor: Tensor, settings: Settings
) -> Tensor:
    """Each error's standard deviation, from the ``counted`` ones.

    The log of an error's size is regressed on its mean over the neighbours, on the expected
    ``level`` and on time. The fit is shrunk as James and Stein's, so steady noise gets one scale.
    No single point may rule the regression, so the level is bounded, and the logs are clipped:
    first widely about the overall scale, to follow its growth, and then closely about that fit.
    """
    weights, floor = counted.to(errors), floor[:, None]
    sizes, widest = errors.abs().maximum(floor), 2 * math.log(settings.wide_range)
    time = torch.arange(errors.shape[-1], device=errors.device).to(errors).expand_as(errors)
    bounded, neighbours = level / (1 + level.square()).sqrt(), window_sum(weights, settings.reach)
    scale = _robust_scale(sizes, weights, settings).maximum(floor)
    for ratio in (settings.wide_range, settings.close_range):
        logs = sizes.clamp(scale / ratio, scale * ratio).log()
        response = weights * (logs - weighted_mean(logs, weights))
        nearby = window_sum(response, settings.reach) / (neighbours + 1)
        design = torch.stack([nearby, bounded, time], 1)
        design = design - weighted_mean(design, weights[:, None])
        cross = response[:, None] @ design.mT
        slopes = factorize((design * weights[:, None]) @ design.mT).solve(cross)
        chi_squared = (slopes * cross).sum(-1) / positive(weighted_mean(response.square(), weights))
        shrink = (1 - settings.shrinkage / positive(chi_squared)).clamp_min(0)
        shape = (shrink * (slopes @ design)[:, 0]).clamp(-widest, widest).exp()
        scale = (shape * _robust_scale(sizes / shape, weights, settings)).maximum(floor)
    return scale


def _period(excess: Tensor, longest: int, settings: Settings) -> Tensor:
    """The ``(B, 1)`` lag, from 2, at which the changes of ``excess`` agree best.

    A multiple of the period can win by chance, so its least divisor that agrees well is taken.
    """
    length = 1 << (excess.shape[-1] + longest).bit_length()
    spectrum = torch.fft.rfft(pad(excess, (1, 1)).diff(), length)
    agreement = torch.fft.irfft(spectrum * spectrum.conj(), length)[:, 2 : longest + 1]
    most, best = agreement.max(-1, True)
    lags, best = torch.arange(2, longest + 1, device=excess.device), 2 + best
    divides = (best % lags == 0) & (agreement > settings.divisor_share * most)
    return torch.where(divides, lags, best).amin(-1, True)


def seasonal(scores: Tensor, seen: Tensor, settings: Settings) -> Tensor:
    """Which large ``scores`` recur with a period.

    Wrong readings keep no calendar. So a phase is seasonal if ``k`` of its ``m`` points are large
    with one sign, and the binomial likelihood ratio of ``k / m`` against chance passes a margin.
    Chance is the rate in the phases that are not large in most cycles.
    """
    n, fewest, notable = scores.shape[-1], settings.fewest_cycles, settings.notable
    if n < 2 * fewest:
        return torch.zeros_like(seen)
    excess = seen * (scores.abs() - notable).clamp(0, notable).copysign(scores)
    longest = min(n // (fewest - 1), settings.longest_period)
    period = _period(excess, longest, settings)
    phase = torch.arange(n, device=scores.device) % period

    def by_phase(values: Tensor) -> Tensor:
        return scores.new_zeros(len(scores), longest).scatter_add(-1, phase, values.to(scores))

    m, ups, downs = by_phase(seen), by_phase(excess > 0), by_phase(excess < 0)
    sign, k = (ups - downs).sign(), (ups - downs).abs()
    ordinary = k < (m / 2).clamp_min(fewest)
    up, down, total = ((count * ordinary).sum(-1, True) for count in (ups, downs, m))
    chance = (torch.where(sign > 0, up, down) / positive(total)).clamp_min(settings.notable_chance)
    ratio = k.xlogy(k / (m * chance)) + (m - k).xlogy((m - k) / (m * (1 - chance)))
    margin = settings.season_margin + 2 * period.to(scores).log()
    recurs = (k >= fewest) & (k > m * chance) & (ratio > margin)

    logs = by_phase((excess != 0) * scores.abs().clamp_min(notable).log())
    usual = (logs / (ups + downs).clamp_min(1)).exp()
    limit = (recurs * sign * settings.seasonal_range * usual).gather(-1, phase)
    return limit * excess.sign() > scores.abs()
