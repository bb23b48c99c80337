"""Garbage among a language model's rows, from the losses of their tokens.

A row is garbage if two things hold. Its mean loss is far above that of the rows that were seen at
about the same time. And its context does not help to predict it: its *gain*, the mean log-ratio of
its tokens' probabilities to their average over the batch, is under half of the usual one. Text that
is merely hard, such as another language, has a high loss but still gains from its context.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._core.moments import MAD_TO_SD
from ..._core.numeric import positive
from ..._core.select import quantile
from .sample import Finding

_CUTOFF = 4.0  # standard deviations of the loss
_HELPED = 0.5  # share of the usual gain
_OF_GAIN = 3.0  # in a score; the shares of clean rows spread by about a third
_PERIOD, _MOST_PERIODS = 64, 32  # least rows that count as seen at one time


def against_trend(running: Tensor, usable: Tensor) -> Tensor:
    """From each row's mean loss, gain, sampling variance and time, to its standardised loss and its
    share of the usual gain. The other two columns are then 0.

    The usual loss never rises, or a long block of garbage would count as usual.
    """
    n, count = len(running), int(usable.sum())
    periods = min(max(count // _PERIOD, 1), _MOST_PERIODS)
    order = running[:, 3].masked_fill(~usable, torch.inf).argsort(stable=True)
    size = max(-(-count // periods), 1)
    members = order[(torch.arange(periods * size, device=order.device) * count) // (periods * size)]
    loss, gain, variance = running[members, :3].T.unflatten(1, (periods, size))
    ones = torch.ones_like(loss)
    centre, usual_gain, usual_variance = (quantile(v, ones, 0.5) for v in (loss, gain, variance))
    spread = MAD_TO_SD * quantile((loss - centre[:, None]).abs(), ones, 0.5)
    between = (spread.square() - usual_variance).maximum(spread.square() / 4)
    period = (order.argsort() * periods // max(count, 1)).clamp_max(periods - 1)
    best = -(-centre).cummax(0).values
    z = (running[:, 0] - best[period]) / positive(between[period] + running[:, 2]).sqrt()
    share = running[:, 1] / usual_gain.cummax(0).values[period].clamp_min(1e-3)
    return F.pad(torch.stack([z, share], 1), (0, 2)).nan_to_num(0).view(n, 4)


def judge_text(running: Tensor, weights: Tensor) -> Finding:
    """From the columns of :func:`against_trend`. The scores rank the rows by both."""
    z, share = running[:, 0], running[:, 1]
    garbage = (z > _CUTOFF) & (share < _HELPED)
    suspicion = z - _CUTOFF + _OF_GAIN * (_HELPED - share.clamp(-1, 2))
    scores = torch.where(garbage, suspicion, -F.softplus(-suspicion).clamp_min(1e-30))
    return Finding(scores, bool((garbage * weights).any()))
