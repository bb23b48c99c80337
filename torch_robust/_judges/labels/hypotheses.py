"""The test of no label noise, on the likelihood of ``_ops/label_noise.py``.

Three transition matrices are tried: no noise, one uniform rate, and rates for pairs of classes.
Each has to beat those before it by a margin, and to explain more wrong labels than the misfit of
the classifiers does on clean ones. Near either limit the answers are blended.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import mean_and_variance
from ..._core.numeric import positive, ramp
from ..._ops.label_noise import Maximum, Noise, Scored, maximise, pooled_rates, with_rates
from ..._core.select import quantile
from .noise import sum_by_class

_FIRST_RATE = 0.2  # EM leaves heavy noise behind on clean labels, but never leaves none
_HEDGE = 0.25  # the uniform matrix's share in the first guess at pairs
_UNIFORM_MARGIN, _MOST_MARGIN = 1.5, 10.0  # nats for each further class, and in all
_PAIRS_MARGIN = 0.025  # nats per row, beside Schwarz's for a rate per class
_MISFIT_RATE = 0.06  # clean tables and embeddings show uniform rates up to about 0.04,
_LEAST_RATE, _DOMINANT = 0.01, 0.7  # so a lower one counts only as this share of all the errors
_PAIRS_RATE = 0.1
_BLEND = 0.25  # a limit is passed by degrees, from this share under it to as much over it
_UNEVEN, _CAUTION, _SCREEN, _LO, _HI, _PER, _PROP, _GAPF = 1.25, 1.0, 0.5, 0.7, 1.5, 0.5, 0.5, 1.0
_W = 0.2
_NO_GAP, _CLEAR_GAP = 3.0, 10.0  # see least_sharpness


class Choice(NamedTuple):
    model: Noise
    promising: Tensor
    none: Tensor
    first: Tensor
    margin: Tensor
    enough: Tensor


def uniform(rate: Tensor, k: int) -> Tensor:
    """The ``(B, k, k)`` matrix that moves a share of the labels to any other class alike."""
    return with_rates(rate[:, None, None].expand(-1, k, k) / (k - 1))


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
    return _GAPF * (mean.square() / positive(variance) - _NO_GAP).clamp(0, _CLEAR_GAP) / mean.clamp_min(1e-6)


def wrong_share(fit: Maximum) -> Tensor:
    return 1 - fit.counts.diagonal(dim1=-2, dim2=-1).sum(-1) / positive(fit.counts.sum((1, 2)))


def _passes(value: Tensor, limit: Tensor | float) -> Tensor:
    return ramp(value / limit, 1 - _BLEND, 1 + _BLEND)


def _first_pairs(rows: Scored, scores: Tensor, hedge: Tensor) -> Tensor:
    """The labels of the rows that are most typical of each class, by ``(B, k, n)`` scores."""
    prior = scores.softmax(1)
    typical = (prior * (prior == prior.amax(1, keepdim=True))) ** 4 * rows.weights[:, None]
    rates = pooled_rates(sum_by_class(typical, rows.labels, scores.shape[1]))
    return with_rates(rates / (2 * rates.sum(-1, keepdim=True)).clamp_min(1)).lerp(hedge, _HEDGE)


def _three_maxima(rows: Scored, robust: int) -> list[Maximum]:
    (size, m, k, _), like = rows.scores.shape, rows.least
    hedge = uniform(torch.full_like(like[:, 0], _FIRST_RATE), k)
    first = torch.eye(m, dtype=like.dtype, device=like.device).clamp_min(0.1)[:, None]
    matrices = [uniform(like[:, 0] * 0, k), hedge, _first_pairs(rows, rows.scores[:, robust], hedge)]
    sharpness = torch.cat([first[0], 1.5 * first[0], first[robust]]).repeat_interleave(size, 0)
    start = Noise(sharpness, like.new_zeros(3 * size, k), torch.cat(matrices))
    learns = torch.ones(3, 2, dtype=torch.bool, device=like.device).tril(-1)
    rows = rows if size == 1 else loop.join(rows, rows, rows)
    found = maximise(rows, start, learns.repeat_interleave(size, 0))
    return [loop.take(found, part) for part in torch.arange(3 * size, device=like.device).split(size)]


def _cautious(fit: Maximum) -> Tensor:
    """Misfit counts as noise too, and too much noise costs far more than too little. So the rates
    are lowered by their standard error. Classes that overlap by nature seem to have more noise than
    the others, so none gets much more than the median of those that have any."""
    transition, sizes = fit.model.transition, fit.counts.sum(-1)
    rates = 1 - transition.diagonal(dim1=-2, dim2=-1)
    usual = quantile(rates, sizes * (rates > _MISFIT_RATE), 0.5)[:, None]
    factors = (_UNEVEN * usual / positive(rates)).clamp_max(1)
    factors = factors * (1 - _CAUTION * fit.error).clamp_min(0.1)[:, None]
    return with_rates(transition * factors[..., None])


def choose_noise(rows: Scored, robust: int, presumed: bool = False) -> Choice:
    """If noise is ``presumed``, only its form is in question.

    The first score is a softmax's, which learns flips between a pair of classes. So that hypothesis
    starts from the score at position ``robust``.
    """
    total, k = rows.weights.sum(-1), rows.scores.shape[2]
    none, flat, pairs = _three_maxima(rows, robust)
    price = _PAIRS_MARGIN * total * (not presumed) + _PER * k * total.clamp_min(2).log() / 2
    paired = (pairs.likelihood > flat.likelihood + _PROP * price) & (wrong_share(pairs) > _PAIRS_RATE)
    best = loop.merge(paired, pairs, flat)

    guess = best.model.logits(rows.scores).max(1).indices
    errors = ((guess != rows.labels) * rows.weights).sum(-1) / positive(total)
    least = (_DOMINANT * errors).clamp(_LEAST_RATE, _MISFIT_RATE)
    # A rare class with a weak signal looks just like noise on the other classes' labels.
    drastic = (2 * best.counts.diagonal(dim1=-2, dim2=-1) < best.counts.sum(1)).any(-1)
    enough = ramp(wrong_share(best) / least.masked_fill(drastic, _MISFIT_RATE), 0.75, 1.25)
    promising = (best.likelihood > none.likelihood + _SCREEN) & (enough > 0)
    model = best.model._replace(transition=_cautious(best))
    margin = torch.where(paired, price, min(_UNIFORM_MARGIN * (k - 1), _MOST_MARGIN))
    return Choice(model, promising | presumed, none.likelihood, best.likelihood.where(~paired, -torch.inf), margin, enough)


def belief_in(choice: Choice, likelihood: Tensor) -> Tensor:
    gain = likelihood.maximum(choice.first) - choice.none - _LO * choice.margin
    return ((1 - (-gain.relu() / (_HI + _W * choice.margin)).exp()) * choice.enough).nan_to_num(0)
