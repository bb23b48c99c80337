"""The model of corrupt rows. Four sources of wrong targets add up:

- A *shuffled* target is another row's.
- A *heaped* one lies where other corrupt targets lie, as codes and wrong units do.
- A *stray* is off by any order of magnitude. One in the data is always expected.
- A *shifted* one is off by as much as other corrupt targets are.

All densities leave the row itself out, so no row can vouch for its own corruption. A histogram fits
anything better than a formula does, so left free these would claim whatever the clean model misses.
They are held to what corruption looks like:

- It is as common in one part of the features as in another.
- Heaps, shifts and strays are rows that the clean model finds surprising, and they far outnumber
  what it expects.
- A shuffle can be seen only as far as the features predict the other targets, and not these.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.moments import shares_of, weighted_mean
from ..._core.numeric import positive
from ..bends import Smoother
from .noise import Evidence, Targets

SHUFFLED, HEAPED, STRAY, SHIFTED = range(4)  # along the third dimension of ``(B, k, 4, n)``
_STRAY_RANGE = 10.0  # the logs of a stray's possible errors span about this, both signs together
_SHIFT_BIN, _SHIFT_BINS = 0.3, 64  # in the log of a large residual
_FIRST_SHIFT = 2  # slot in the rates, after the shuffles' and the strays'
_FIRST_HEAP = _FIRST_SHIFT + _SHIFT_BINS
_DISCOUNT = 0.5  # rows taken off every bin, so that chance heaps die out
_SURPRISING = 2.0  # standard deviations from which a row counts fully towards a heap
_OUTLYING = (2.5, 4.0)  # and between which it comes to count as a shift or a stray
_UNEVEN = 1.5  # a rate is at most this times its value where suspects are rarest,
_LOCAL = 0.1  # plus this share of itself, so that gross errors in one region are still found
_INFORMATIVE = 0.1  # nats per row that the features must gain, for shuffles to count fully
_SLOPE = 0.2  # that shuffled targets may have on their predictions by chance
_MOST_DOUBT = 100.0  # that is charged for; a row beyond is not predicted at all
_LEAST_LOG_DENSITY = -80.0  # which float32 still holds at full speed


class Survey(NamedTuple):
    """What changes slowly.

    Attributes:
        shares: ``(B, k, 2, n)`` of each row in all rows, and in those around which the others show
            fewer suspects than usual.
        shuffles: ``(B, k, bins)`` chance of each bin for a shuffled target, less one row's share,
            times how far a shuffle is credible.
    """

    shares: Tensor
    shuffles: Tensor


class Places(NamedTuple):
    """For each source: the slot of its rate for each target, and its density per unit of that rate.
    ``stray`` is the ``(B, k, n)`` density of a stray, whether or not the row is outlying."""

    slots: Tensor
    densities: Tensor
    stray: Tensor


class Rates(NamedTuple):
    """Shares of the rows: ``(B, k, slots)`` by source and bin, ``(B, k, 1)`` in all, and the
    same where suspects are rarest."""

    table: Tensor
    total: Tensor
    calm: Tensor


class Weighing(NamedTuple):
    """Each target's log-odds of being corrupt, and its density: in all, and the parts of that from
    the clean model, from each source, and from the one stray that is always expected."""

    odds: Tensor
    density: Tensor
    clean: Tensor
    sources: Tensor
    lone: Tensor


def _visibility(
    targets: Targets, evidence: Evidence, marginal: Tensor, sound: Tensor, shuffled: Tensor
) -> Tensor:
    """How far a shuffle is credible, from 0 to 1: the features must predict the ``sound`` rows'
    targets, and not the ``shuffled`` ones', whose slope on the prediction is then 0 and not 1."""
    blind = positive(marginal.gather(-1, targets.bins) / targets.width).log_()
    gain = (evidence.log_density - blind).clamp_(-2, 2).mul_(sound).sum(-1, True)
    residuals = evidence.z * evidence.sd
    predictions = targets.y.to(sound) - residuals
    weighted = predictions.sub_(weighted_mean(predictions, shuffled)) * shuffled
    fall = residuals.mul_(weighted).sum(-1, True) / positive(
        weighted.mul_(predictions).sum(-1, True)
    )
    return ((gain / _INFORMATIVE).clamp_max(1) * (_SLOPE - fall).clamp(0, 1)).clamp_min(0.01)


def survey(
    targets: Targets,
    evidence: Evidence,
    blame: Tensor,
    smoother: Smoother,
    weights: Tensor,
    row: Tensor,
    bins: int,
) -> Survey:
    """From each target's ``(B, k, 4, n)`` chance of each source. ``row`` is one row's share."""
    suspects, shares = blame.sum(2), weights[:, None] * row
    excess = suspects - suspects @ shares.mT
    calm = shares_of(smoother.left_out(excess, weights).lt_(0).mul_(shares))
    sound = shares_of((blame[:, :, SHUFFLED] - suspects).add_(1).mul_(shares))
    marginal = sound.new_zeros(*sound.shape[:2], bins).scatter_add_(-1, targets.bins, sound)
    visible = _visibility(targets, evidence, marginal, sound, blame[:, :, SHUFFLED] * shares)
    both = torch.stack([shares.expand_as(calm), calm], 2)
    return Survey(both, marginal.sub_(row).clamp_min_(0).mul_(visible))


def fixed_places(targets: Targets, shuffles: Tensor) -> tuple[Tensor, Tensor]:
    """The part of :class:`Places` that does not depend on the residuals."""
    bins, inverse = targets.bins, targets.width.reciprocal().expand_as(targets.bins)
    slots = torch.stack([torch.zeros_like(bins), bins + _FIRST_HEAP, torch.ones_like(bins)], 2)
    return slots, torch.stack([shuffles.gather(-1, bins) * inverse, inverse], 2)


def places_of(targets: Targets, evidence: Evidence, fixed: tuple[Tensor, Tensor]) -> Places:
    root = evidence.z.square().add_(1).sqrt_()
    reach = root * evidence.sd  # on the targets' scale, of a unit step in the residual's log
    shift = root.add_(evidence.z).log_().div_(_SHIFT_BIN).add_(_FIRST_SHIFT + _SHIFT_BINS // 2)
    shift = shift.nan_to_num_().clamp_(_FIRST_SHIFT, _FIRST_HEAP - 1).long()
    low, high = _OUTLYING
    outlying = evidence.squares.sqrt().clamp_(low, high).sub_(low).div_(high - low)
    stray = (_STRAY_RANGE * reach).reciprocal_()
    tails = outlying * stray, outlying.div_(reach.mul_(_SHIFT_BIN).maximum(targets.step))
    slots = torch.cat([fixed[0], shift[:, :, None]], 2)
    return Places(slots, torch.cat([fixed[1], *(part[:, :, None] for part in tails)], 2), stray)


def no_rates(like: Tensor, bins: int) -> Rates:
    table = like.new_zeros(*like.shape[:2], _FIRST_HEAP + bins)
    return Rates(table, table[..., :1], table[..., :1])


def estimate(survey: Survey, places: Places, blame: Tensor, row: Tensor, most: float) -> Rates:
    """EM's update of the rates. ``row`` is one row's share, and ``most`` the largest of all."""
    parts = (blame[:, :, None] * survey.shares[:, :, :, None]).flatten(3)
    sums = parts.new_zeros(*parts.shape[:3], _FIRST_HEAP + survey.shuffles.shape[-1])
    slots = places.slots.flatten(2)[:, :, None].expand_as(parts)
    everywhere, where_calm = sums.scatter_add_(-1, slots, parts).unbind(2)
    total, calm = sums.sum(-1, True).unbind(2)
    allowed = total.clamp_max(most)
    limit = (everywhere * row).sqrt_().add_(where_calm).mul_(_UNEVEN)  # with one standard error
    table = limit.add_(everywhere, alpha=_LOCAL).minimum(everywhere).mul_(allowed / positive(total))
    table[..., _FIRST_SHIFT:].sub_(row, alpha=_DISCOUNT)
    return Rates(table, allowed, calm)


def weigh(
    evidence: Evidence, places: Places, rates: Rates, row: Tensor, own: Tensor | float = 0.0
) -> Weighing:
    """Bayes' rule, without each row's ``own`` part in the rates. ``row`` is one row's share."""
    sources = rates.table.gather(-1, places.slots.flatten(2)).view_as(places.densities)
    sources.sub_(own).clamp_min_(0).mul_(places.densities)
    lone, log_clean = places.stray * row, evidence.log_density + (1 - rates.total).log_()
    # A row that cannot be predicted gets the benefit of the doubt, but not against a heap.
    widening = evidence.doubt.clamp_max(_MOST_DOUBT).add_(1).sqrt_()
    corrupt = positive(sources.sum(2).add_(lone).addcmul_(sources[:, :, HEAPED], widening - 1))
    odds, clean = corrupt.log().sub_(log_clean), log_clean.clamp_min_(_LEAST_LOG_DENSITY).exp_()
    return Weighing(odds, corrupt.add_(clean).div_(widening), clean, sources, lone)


def blame_of(weighing: Weighing, evidence: Evidence, prices: Tensor) -> Tensor:
    """Each target's chance of each source, for the next rates.

    A source lasts only while its ``(B, 1, 4, 1)`` price times its density exceeds the clean one.
    """
    sources = weighing.sources * prices
    sources[:, :, HEAPED].mul_((evidence.squares / _SURPRISING**2).clamp_max_(1))
    sources[:, :, STRAY].add_(weighing.lone)
    return sources.div_(sources.sum(2).add_(weighing.clean)[:, :, None])
