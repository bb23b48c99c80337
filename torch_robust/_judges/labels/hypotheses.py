"""The test of no label noise, on the likelihood of ``_ops/label_noise.py``.

Three transition matrices are tried: no noise, one uniform rate, and rates for pairs of classes.
Noise has to beat none by a margin, and to explain more wrong labels than the misfit of the
classifiers does on clean ones. Beyond those limits it is believed by degrees.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import mean_and_variance
from ..._core.numeric import positive, ramp
from ..._core.select import quantile
from ..._ops.label_noise import Maximum, Noise, Scored, maximise, pooled_rates, with_rates
from .noise import class_sizes, one_hot, sum_by_class

_FIRST_RATE = 0.2  # EM leaves heavy noise behind on clean labels, but never leaves none
_STRAY_RATE = 1e-4  # stands for no noise, so that a few hopeless rows cannot steer that fit
_HEDGE = 0.25  # the uniform matrix's share in the first guess at pairs
_PROMISING = 0.5  # nats over no noise, from which the softmax is refitted
_CLASS_MARGIN, _MOST_MARGIN = 1.05, 7.0  # nats for uniform noise: for each further class, in all
_ROW_MARGIN, _RATE_MARGIN = 0.0175, 0.3  # nats for pairs: for each row, and times k log n
_MOST_RATES = 12  # the largest k in that margin, since only clear pairs get rates of their own
_OVER_UNIFORM = 0.7  # share of that margin by which pairs must beat a uniform rate
_SKILL = 5.0  # nats by which noise must beat the classes' frequencies alone
_DOUBT, _RELATIVE_DOUBT = 2.0, 0.3  # nats, and margins, over which doubt falls by the factor e
_MISFIT_RATE = 0.06  # clean tables and embeddings show uniform rates up to about 0.04,
_LEAST_RATE, _DOMINANT = 0.01, 0.7  # so a lower one counts only as this share of all the errors
_DRASTIC = 0.7  # and only if each label is right at least so often
_PAIRS_RATE = 0.1  # classes that overlap by nature show less
_SHRINKAGE = 4.0  # times the squared relative error of the rates, by which share they are lowered
_UNEVEN = 1.25  # the most noise of a class, over the median class's
_NO_GAP, _CLEAR_GAP = 3.0, 10.0  # see least_sharpness


class Choice(NamedTuple):
    """The better of the two models of noise, and ``(B,)`` facts about it.

    Attributes:
        fit: its maximum, but with cautious rates.
        paired: whether it has rates for pairs.
        promising: whether it is worth a refit.
        hurdle: the likelihood of no noise, plus the margin.
        doubt: nats beyond the hurdle, over which disbelief falls by the factor e.
        enough: from 0 to 1, whether it finds more wrong labels than misfit would.
    """

    fit: Maximum
    paired: Tensor
    promising: Tensor
    hurdle: Tensor
    doubt: Tensor
    enough: Tensor

    def belief(self, likelihood: Tensor) -> Tensor:
        """From 0 to 1, if the model has reached this ``likelihood``."""
        disbelief = (-(likelihood - self.hurdle).relu() / self.doubt).exp()
        return ((1 - disbelief) * self.enough).nan_to_num(0)


def uniform(rate: float, sizes: Tensor) -> Tensor:
    """The ``(B, k, k)`` matrix that moves a share of the labels to any other class alike, of those
    whose ``(B, k)`` sizes are not zero."""
    present = sizes.sign()[:, None]
    return with_rates(rate * present / (present.sum(-1, keepdim=True) - present.mT).clamp_min(1))


def least_sharpness(scores: Tensor, weights: Tensor) -> Tensor:
    """What a clear gap between the classes implies for the ``(B, m, k, n)`` scores.

    If every row wins by much the same margin, the labels alone cannot tell a noisy label from an
    unsure model. But no row is near a boundary then, so the model is not unsure. A Gaussian margin
    with mean ``g`` and variance ``v`` has the mean log-odds ``2 g^2 / v``. The bound is half of
    that, less the 3 that a uniform margin from zero would get.
    """
    best, index = scores.max(2, keepdim=True)
    margins = best[:, :, 0] - scores.scatter(2, index, -torch.inf).amax(2)
    mean, variance = mean_and_variance(margins, weights[:, None])
    odds = (mean.square() / positive(variance) - _NO_GAP).clamp(0, _CLEAR_GAP)
    return odds / mean.clamp_min(1e-6)


def wrong_share(fit: Maximum) -> Tensor:
    return 1 - fit.counts.diagonal(dim1=-2, dim2=-1).sum(-1) / positive(fit.counts.sum((1, 2)))


def typical_pairs(scores: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    """The matrix of the rows that are most typical of each class, by ``(B, k, n)`` scores."""
    (chance, guess), k = scores.softmax(1).max(1), scores.shape[1]
    typical = chance**4 * weights
    # Among many classes no chance is large, so each class's rows count by their effective number.
    sums, squares = (class_sizes(v, guess, k) for v in (typical, typical * chance**4))
    typical = typical * (sums / positive(squares)).gather(-1, guess)
    rates = pooled_rates(sum_by_class(one_hot(guess, typical, k), labels, k))
    return with_rates(rates / (2 * rates.sum(-1, keepdim=True)).clamp_min(1))


def _three_maxima(rows: Scored, sizes: Tensor, robust: int) -> list[Maximum]:
    """Under no noise, a uniform rate and rates for pairs, found as one batch."""
    (size, m, k, _), like = rows.scores.shape, rows.least
    hedge = uniform(_FIRST_RATE, sizes)
    pairs = typical_pairs(rows.scores[:, robust], rows.labels, rows.weights).lerp(hedge, _HEDGE)
    mostly = torch.eye(m, dtype=like.dtype, device=like.device).clamp_min(0.1)[:, None]
    sharpness = torch.cat([mostly[0], 1.5 * mostly[0], mostly[robust]]).repeat_interleave(size, 0)
    matrices = torch.cat([uniform(_STRAY_RATE, sizes), hedge, pairs])
    start = Noise(sharpness, like.new_zeros(3 * size, k), matrices)
    learns = torch.ones(3, 2, dtype=torch.bool, device=like.device).tril(-1)
    rows = rows if size == 1 else loop.join(rows, rows, rows)
    found = maximise(rows, start, learns.repeat_interleave(size, 0))
    thirds = torch.arange(3 * size, device=like.device).split(size)
    return [loop.take(found, third) for third in thirds]


def cautious(fit: Maximum) -> Maximum:
    """Misfit counts as noise too, and too much noise costs far more than too little. So the rates
    are shrunk as far as they are uncertain. Classes that overlap by nature seem to have more noise
    than the others, so none gets much more than the median of those that have any."""
    transition, sizes = fit.model.transition, fit.counts.sum(-1)
    rates = 1 - transition.diagonal(dim1=-2, dim2=-1)
    usual = quantile(rates, sizes * (rates > _MISFIT_RATE), 0.5)[:, None]
    factors = (_UNEVEN * usual / positive(rates)).clamp_max(1)
    factors = factors * (1 - _SHRINKAGE * fit.error.square()).clamp_min(0.1)[:, None]
    return fit._replace(
        model=fit.model._replace(transition=with_rates(transition * factors[..., None]))
    )


def _exceeds_misfit(rows: Scored, fit: Maximum) -> Tensor:
    guess = fit.model.logits(rows.scores).max(1).indices
    errors = ((guess != rows.labels) * rows.weights).sum(-1) / positive(rows.weights.sum(-1))
    least = (_DOMINANT * errors).clamp(_LEAST_RATE, _MISFIT_RATE)
    # A rare class with a weak signal looks just like noise on the other classes' labels.
    drastic = (fit.counts.diagonal(dim1=-2, dim2=-1) < _DRASTIC * fit.counts.sum(1)).any(-1)
    return ramp(wrong_share(fit) / least.masked_fill(drastic, _MISFIT_RATE), 0.75, 1.25)


def choose_noise(rows: Scored, robust: int, presumed: bool = False) -> Choice:
    """If noise is ``presumed``, only its form is in question.

    The first score is a softmax's, which learns flips between a pair of classes. So that hypothesis
    starts from the score at position ``robust``.
    """
    sizes = class_sizes(rows.weights, rows.labels, rows.scores.shape[2])
    total, k = sizes.sum(-1), sizes.sign().sum(-1)
    none, flat, pairs = _three_maxima(rows, sizes, robust)
    rates = _RATE_MARGIN * k.clamp_max(_MOST_RATES) * total.clamp_min(2).log()
    price = _ROW_MARGIN * total * (not presumed) + rates
    paired = pairs.likelihood > flat.likelihood + _OVER_UNIFORM * price
    paired &= wrong_share(pairs) > _PAIRS_RATE
    best = loop.merge(paired, pairs, flat)
    margin = torch.where(paired, price, (_CLASS_MARGIN * (k - 1)).clamp_max(_MOST_MARGIN))
    skill = torch.xlogy(sizes, sizes / positive(total)[:, None]).sum(-1) + _SKILL
    hurdle, enough = (none.likelihood + margin).maximum(skill), _exceeds_misfit(rows, best)
    promising = (best.likelihood > none.likelihood + _PROMISING) & (enough > 0)
    if presumed:
        hurdle, enough, promising = hurdle - torch.inf, torch.ones_like(enough), promising | True
    doubt = _DOUBT + _RELATIVE_DOUBT * margin
    return Choice(cautious(best), paired, promising, hurdle, doubt, enough)
