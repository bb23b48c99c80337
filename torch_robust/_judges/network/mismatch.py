"""Rows with many labels, such as tags or tokens, whose labels belong to some other row.

A row's *agreement* is the log-likelihood of its labels under the network's outputs, less that under
the outputs for other rows. What the network has not learned adds nothing to it. Pairing outputs
with another row's labels shows how corrupt rows agree. If a share of the rows is corrupt, then the
same share of any low range of those pairs is matched by real rows; misfit thins out further down.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.select import quantile
from ..labels import noise
from .sample import Finding

_LOW, _MIDDLE, _HIGH = 0.2, 0.6, 0.9  # quantiles of the mismatched pairs, which bound the ranges
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.6  # beyond those it is misfit, or a network that knows nothing
_LEAST_ROWS = 5  # in the lowest range
_SURE = -0.5  # nats of agreement, under which that range must end; else nothing is learned yet
_EVEN = 0.6  # least ratio of the shares that the two low ranges give
# Under misfit the log of the share is about linear in the agreement, and rises twice as far from
# the middle to the top range as from the lowest to the middle. Corruption must beat that clearly.
_STEEPER, _RISE = 3.0, 1.2


def judge_agreement(own: Tensor, other: Tensor, weights: Tensor, presumed: bool) -> Finding:
    """Scores from the ``(n,)`` agreements of the real pairs and of mismatched ones.

    The cut-off makes the fewest expected errors: below it, corrupt rows outnumber clean ones.
    """
    ends = torch.stack([quantile(other, weights, level) for level in (_LOW, _MIDDLE, _HIGH)])
    real, paired = ((values <= ends[:, None]).to(weights) @ weights for values in (own, other))
    total = weights.sum()
    low, share = real[0] / paired[0], (real[1] / paired[1]).clamp_max(_MOST_SHARE)
    middle = (real[1] - real[0]) / (paired[1] - paired[0]).clamp_min(1)
    top = (total - real[2]) / (total - paired[2]).clamp_min(1)
    even = (low > _EVEN * middle) & (real[0] >= _LEAST_ROWS) & (ends[0] < _SURE)
    even &= (top / share).log() > _RISE + _STEEPER * (middle / low).clamp_min(1).log()
    corrupt = presumed or bool(even & (share > _LEAST_SHARE) & (share < _MOST_SHARE))

    values, order = torch.cat([own, other]).sort(stable=True)
    gains = torch.cat([-weights, 2 * share * weights])[order].cumsum(0)
    spread = (quantile(own, weights, 0.75) - ends[0]).clamp_min(1e-6) / 8
    scores = (values.gather(0, gains.argmax(0, keepdim=True)) - own) / spread
    return Finding(scores if corrupt else noise.under_zero(scores), corrupt)
