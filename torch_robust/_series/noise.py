"""What the errors of a clean series may do: change their scale, and recur with a season."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core.lags import window_sum
from .._core.linalg import factorize
from .._core.numeric import positive

_WINSOR = 1.5  # standard deviations; the scale then withstands nearly half of the errors being huge
_WINSORIZED_MEAN = 0.739  # of a standard Gaussian's absolute value
# Sizes are clipped, so that neither a zero nor an outlier rules their logarithm: first widely about
# the overall scale, to follow its growth, and then closely about the local one.
_LOG_RANGES = ((0.02, 50.0), (0.15, 4.0))
_WIDEST = 7.0  # the log of the greatest ratio of a local scale to the overall one
_REACH = 10  # points on either side that show the local scale
_SHRINKAGE = 11.3  # chi-squared that the scale's three predictors reach by chance once in 100
_NOTABLE, _NOTABLE_CHANCE = 2.0, 0.023  # standard deviations, and a Gaussian's tail beyond them
_SEASON_MARGIN = 5.0  # log-likelihood ratio, past the log of the number of periods and phases
_FEWEST_CYCLES = 4  # three outliers can be evenly spaced by chance
_NEARLY = 0.7  # of the best agreement, which may be at a multiple of the period
_SEASONAL_RANGE = 3.0  # times its phase's usual size, beyond which an error is more than season


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1, True) / positive(weights.sum(-1, True))


def robust_scale(errors: Tensor, weights: Tensor, floor: Tensor) -> Tensor:
    """The ``(B, 1)`` standard deviation, by a winsorised mean that starts from the geometric."""
    sizes = errors.abs().maximum(floor)
    scale = _WINSOR * _mean(sizes.log(), weights).exp()
    for _ in range(4):
        scale = _mean(sizes.minimum(_WINSOR * scale), weights) / _WINSORIZED_MEAN
    return scale.maximum(floor)


def local_scale(errors: Tensor, level: Tensor, weights: Tensor, floor: Tensor) -> Tensor:
    """Each error's standard deviation.

    The log of an error's size is regressed on that of its neighbours, on the expected ``level``
    and on time. The fit is shrunk as James and Stein's, so steady noise gets one scale.
    """
    logs = errors.abs().maximum(floor).log_()
    time = torch.arange(errors.shape[-1], dtype=errors.dtype, device=errors.device)
    level = level * level.square().add_(1).rsqrt_()  # bounded, so that no level has leverage
    trends = [x - _mean(x, weights) for x in (level, time)]
    fitted = robust_scale(errors, weights, floor).log()
    neighbours = window_sum(weights, _REACH) + 1
    for low, high in _LOG_RANGES:
        sizes = logs.clamp(fitted + math.log(low), fitted + math.log(high))
        sizes = sizes.sub_(_mean(sizes, weights)).mul_(weights)
        nearby = window_sum(sizes, _REACH).div_(neighbours)
        design = torch.stack([nearby - _mean(nearby, weights), *trends], 1)
        cross = sizes[:, None] @ design.mT
        slopes = factorize((design * weights[:, None]) @ design.mT).solve(cross)
        chi_squared = (slopes * cross).sum(-1) / positive(_mean(sizes.square(), weights))
        shrink = (1 - _SHRINKAGE / positive(chi_squared)).clamp_min(0)
        shape = (slopes @ design)[:, 0].mul_(shrink).clamp_(-_WIDEST, _WIDEST).exp_()
        scale = (shape * robust_scale(errors / shape, weights, floor)).maximum(floor)
        fitted = scale.log()
    return scale


def _period(excess: Tensor, longest: int) -> Tensor:
    """The ``(B, 1)`` first lag at which the changes of ``excess`` agree nearly best."""
    length = 1 << (excess.shape[-1] + longest).bit_length()
    spectrum = torch.fft.rfft(excess.diff().float(), length)
    agreement = torch.fft.irfft(spectrum * spectrum.conj(), length)[:, 2 : longest + 1]
    return agreement.ge_(_NEARLY * agreement.amax(-1, True)).argmax(-1, True) + 2


def seasonal(scores: Tensor, seen: Tensor) -> Tensor:
    """The mask of large ``scores`` that recur in most cycles of some period.

    Wrong readings keep no calendar. A phase is seasonal if ``k`` of its ``m`` points are large
    with one sign, where the binomial likelihood ratio of ``k / m`` against the rate in the other
    phases passes a margin.
    """
    n, sizes = scores.shape[-1], scores.abs()
    if n < 2 * _FEWEST_CYCLES:
        return torch.zeros_like(scores)
    large = sizes.clone().gt_(_NOTABLE).mul_(seen)
    signs, longest = scores.sign().mul_(large), n // (_FEWEST_CYCLES - 1)
    period = _period(signs * (sizes - _NOTABLE).clamp_max_(_NOTABLE), longest)
    phase = torch.arange(n, device=scores.device) % period

    def by_phase(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), longest).scatter_add_(-1, phase, values)

    cycles, count, net = by_phase(seen).clamp_min_(1), by_phase(large), by_phase(signs)
    votes = net.abs()
    recurs = votes >= (cycles / 2).clamp_min_(_FEWEST_CYCLES)
    up, down = (
        _mean((count + side) / 2 / cycles, by_phase(seen) * ~recurs) for side in (net, -net)
    )
    chance = torch.where(net > 0, up, down).clamp_min_(_NOTABLE_CHANCE)
    ratio = votes.xlogy(votes / (cycles * chance)) + (cycles - votes).xlogy(1 - votes / cycles)
    recurs &= ratio > 2 * period.to(ratio.dtype).log() + _SEASON_MARGIN
    usual = (by_phase(sizes.clamp_min_(1).log().mul_(large)) / count.clamp_min(1)).exp()
    limit = (_SEASONAL_RANGE * usual * net.sign() * recurs).gather(-1, phase)
    return limit.mul_(signs).gt_(sizes)
