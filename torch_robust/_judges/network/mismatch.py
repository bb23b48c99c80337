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

_LOW, _MIDDLE = 0.2, 0.6  # quantiles of the mismatched pairs, which end the two ranges
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.6  # beyond those it is misfit, or a network that knows nothing
_LEAST_ROWS = 5  # in the lower range
_EVEN = 0.6  # least ratio of the shares that the two ranges give


def judge_agreement(own: Tensor, other: Tensor, weights: Tensor, presumed: bool) -> Finding:
    """Scores from the ``(n,)`` agreements of the real pairs and of mismatched ones.

    The cut-off makes the fewest expected errors: below it, corrupt rows outnumber clean ones.
    """
    ends = torch.stack([quantile(other, weights, level) for level in (_LOW, _MIDDLE)])
    real, paired = ((values <= ends[:, None]).to(weights) @ weights for values in (own, other))
    low, middle = real[0] / paired[0], (real[1] - real[0]) / (paired[1] - paired[0]).clamp_min(1)
    share = (real[1] / paired[1]).clamp_max(_MOST_SHARE)
    even = (low > _EVEN * middle) & (real[0] >= _LEAST_ROWS)
    corrupt = presumed or bool(even & (share > _LEAST_SHARE) & (share < _MOST_SHARE))

    values, order = torch.cat([own, other]).sort(stable=True)
    gains = torch.cat([-weights, 2 * share * weights])[order].cumsum(0)
    spread = (quantile(own, weights, 0.75) - ends[0]).clamp_min(1e-6) / 8
    scores = (values.gather(0, gains.argmax(0, keepdim=True)) - own) / spread
    return Finding(scores if corrupt else noise.under_zero(scores), corrupt)
