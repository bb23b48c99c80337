"""The model of corrupt rows. Four sources of wrong targets add up:

- A *shuffled* target is another row's.
- A *heaped* one lies where other corrupt targets lie, as codes and wrong units do.
- A *shifted* one is off by as much as other corrupt targets are.
- A *stray* is off by any order of magnitude. One in the data is always expected.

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

from torch import Tensor

from ..._core.moments import weighted_mean
from ..._core.numeric import asinh, positive
from ..bends import Smoother
from .noise import BINS, Evidence, Targets

_STRAY_RANGE = 10.0  # the logs of a stray's possible errors span about this, both signs together
_SHIFT_BIN = 0.3  # in the log of a large residual
_DISCOUNT = 0.5  # rows taken off every bin, so that chance heaps die out
_SURPRISING = 2.0  # standard deviations from which a row counts fully towards a heap
_OUTLYING = (2.5, 4.0)  # and between which it comes to count as a shift or a stray
_UNEVEN = 1.5  # a rate is at most this times its value where suspects are rarest,
_LOCAL = 0.1  # plus this share of itself, so that gross errors in one region are still found
_INFORMATIVE = 0.1  # nats per row that the features must gain, for shuffles to count fully
_SLOPE = 0.2  # that shuffled targets may have on their predictions by chance
MOST_DOUBT = 100.0  # that is charged for; a row beyond is not predicted at all


class Hypothesis(NamedTuple):
    """How much corruption may be claimed.

    Attributes:
        prices: for heaps, and for shifts and strays. A source lasts only while this share of it
            exceeds what the clean model expects.
        shuffled: the share of shuffled targets to start from; EM never leaves 0.
        most: the largest corrupt share.
    """

    prices: tuple[float, float]
    shuffled: float
    most: float


class Sources(NamedTuple):
    """One tensor for each source: a share of the rows by bin, a density, or a row's chance."""

    shuffled: Tensor
    heaped: Tensor
    shifted: Tensor
    stray: Tensor

    def total(self) -> Tensor:
        return (self.shuffled + self.heaped).add_(self.shifted).add_(self.stray)


class Rates(NamedTuple):
    """Shares of the rows: by source, ``(B, k, 1)`` for all, and ``(B, 1, 1)`` of one row."""

    sources: Sources
    total: Tensor
    row: Tensor


class Weighing(NamedTuple):
    """Each target's log-odds of being corrupt, its chance of each source, and its log-density."""

    odds: Tensor
    blame: Sources
    log_density: Tensor


def _histogram(bins: Tensor, values: Tensor) -> Tensor:
    return values.new_zeros(*bins.shape[:2], BINS).scatter_add_(-1, bins, values)


def _reach(evidence: Evidence) -> Tensor:
    """The length on the targets' scale of a unit step in the log of each residual."""
    return evidence.z.square().add_(1).sqrt_().mul_(evidence.sd)


def _shift_bins(evidence: Evidence) -> Tensor:
    return (
        asinh(evidence.z).div_(_SHIFT_BIN).add_(BINS // 2).nan_to_num_().clamp_(0, BINS - 1).long()
    )


def _calm_shares(smoother: Smoother, suspects: Tensor, weights: Tensor) -> Tensor:
    """Shares of the rows around which the other rows show fewer suspects than usual."""
    suspects = suspects - weighted_mean(suspects, weights[:, None])
    calm = smoother.left_out(suspects, weights).lt_(0).mul_(weights[:, None])
    return calm / positive(calm.sum(-1, keepdim=True))


def _visibility(
    targets: Targets, evidence: Evidence, marginal: Tensor, sound: Tensor, shuffled: Tensor
) -> Tensor:
    """How far a shuffle is credible, from 0 to 1: the features must predict the ``sound`` rows'
    targets, and not the ``shuffled`` ones', whose slope on the prediction is then 0 and not 1."""
    blind = positive(marginal.gather(-1, targets.bins) / targets.width).log_()
    gain = weighted_mean((evidence.log_density - blind).clamp_(-2, 2), sound)
    residuals = evidence.z * evidence.sd
    predictions = targets.y.to(sound) - residuals
    predictions = predictions - weighted_mean(predictions, shuffled)
    spread = positive(weighted_mean(predictions.square(), shuffled))
    slope = 1 + weighted_mean(predictions * residuals, shuffled) / spread
    return ((gain / _INFORMATIVE).clamp_max(1) * (1 + _SLOPE - slope).clamp(0, 1)).clamp_min(0.01)


def estimate(
    targets: Targets,
    evidence: Evidence,
    blame: Sources,
    smoother: Smoother,
    weights: Tensor,
    most: float,
) -> Rates:
    """EM's update of the rates."""
    row, suspects = 1 / weights.sum(-1)[:, None, None], blame.total()
    shares, calm = weights[:, None] * row, _calm_shares(smoother, suspects, weights)
    total = (suspects * shares).sum(-1, keepdim=True)
    room = (most / positive(total)).clamp_max(1)

    def rate(chances: Tensor, bins: Tensor | None = None) -> Tensor:
        everywhere, where_calm = (
            (chances * w).sum(-1, keepdim=True) if bins is None else _histogram(bins, chances * w)
            for w in (shares, calm)
        )
        chance = (everywhere * row).sqrt()  # one standard error
        return room * everywhere.minimum(_UNEVEN * (where_calm + chance) + _LOCAL * everywhere)

    sound = (1 - suspects + blame.shuffled).mul_(shares)
    marginal = _histogram(targets.bins, sound) / positive(sound.sum(-1, keepdim=True))
    visible = _visibility(targets, evidence, marginal, sound, blame.shuffled * shares)
    sources = Sources(
        shuffled=rate(blame.shuffled) * visible * marginal,
        heaped=rate(blame.heaped, targets.bins),
        shifted=rate(blame.shifted, _shift_bins(evidence)),
        stray=rate(blame.stray),
    )
    return Rates(sources, room * total, row)


def _densities(targets: Targets, evidence: Evidence, rates: Rates, own: Sources) -> Sources:
    """Each source's rate times its density, without each row's ``own`` part in the rates."""
    (shuffled, heaped, shifted, stray), row = rates.sources, rates.row
    reach = _reach(evidence)
    shuffled = (shuffled - row * shuffled.sum(-1, keepdim=True)).gather(-1, targets.bins)
    heaped = heaped.gather(-1, targets.bins) - row * (own.heaped + _DISCOUNT)
    shifted = shifted.gather(-1, _shift_bins(evidence)) - row * (own.shifted + _DISCOUNT)
    return Sources(
        shuffled=shuffled.clamp_min_(0).div_(targets.width),
        heaped=heaped.clamp_min_(0).div_(targets.width),
        shifted=shifted.clamp_min_(0).div_((_SHIFT_BIN * reach).maximum(targets.step)),
        stray=(stray - row * own.stray).clamp_min_(0) / (_STRAY_RANGE * reach),
    )


def weigh(
    targets: Targets,
    evidence: Evidence,
    rates: Rates,
    own: Sources,
    prices: tuple[float, float],
    rows: Tensor,
) -> Weighing:
    """Bayes' rule, among ``(B,)`` ``rows``. The blame pays the ``prices``, and the odds do not."""
    shuffled, heaped, shifted, stray = _densities(targets, evidence, rates, own)
    lone = _reach(evidence).mul_(_STRAY_RANGE * rows[:, None, None]).reciprocal_()
    clean = evidence.log_density + (-rates.total).log1p()
    outlying = (
        (evidence.squares.sqrt() - _OUTLYING[0]).div_(_OUTLYING[1] - _OUTLYING[0]).clamp_(0, 1)
    )
    shifted, stray = shifted.mul_(outlying), stray.mul_(outlying)
    # A row that cannot be predicted gets the benefit of the doubt, but not against a heap.
    widening = evidence.doubt.clamp_max(MOST_DOUBT).add_(1).sqrt_()
    corrupt = positive(
        (shuffled + shifted).add_(stray).add_(lone).addcmul_(heaped, widening)
    ).log_()

    heap_price, tail_price = prices
    heaped = heaped.mul_((evidence.squares / _SURPRISING**2).clamp_max_(1))
    priced = Sources(
        shuffled, heap_price * heaped, tail_price * shifted, lone.add_(stray, alpha=tail_price)
    )
    total = positive(priced.total())
    share = (total.log() - clean).sigmoid_().div_(total)
    log_density = clean.logaddexp(corrupt).sub_(widening.log_())
    return Weighing(corrupt - clean, Sources(*(part.mul_(share) for part in priced)), log_density)
