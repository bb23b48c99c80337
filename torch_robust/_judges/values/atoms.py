"""Whether an atom is a code for "missing", or a real floor, cap or heap.

A density has no mass at a point, so atoms are judged apart from the mixture. If an atom censors the
clean rows, its share is about the mean probability of the tail beyond it. It is a code if its share
is many times that, if it is a minority, and if it does not depend on the features or is gross.
Without its atom a tail looks shorter than it is, so both sides take the wider side's scale.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core.numeric import positive
from ..._ops.mixture import FACTOR, SHARED, SHIFT, Observations
from .dependence import excess_dependence, independence
from .tables import Table

_GROSS = 8.0  # spreads from the other targets; an atom is wholly gross at twice that
_EXCESS = 5.0  # times its tail's probability, at which an atom is as likely a code as not
_OF_FLOOR = 5.0  # times more for a floor at zero, since extra zeros are common


def _log_kernel(error: Tensor, scale: Tensor, shared: Tensor) -> Tensor:
    """``log(1 + eta z^2)`` of Student's t, on the scale of the wider side."""
    skew, eta = shared[:, :1], shared[:, 1:2]
    return (eta * (error / (scale * skew.abs().exp())).square()).log1p()


def code_chances(
    table: Table, atoms: Tensor, error: Tensor, scale: Tensor, parameters: Tensor, log_scale: bool
) -> tuple[Tensor, Tensor]:
    """Each of the ``(B, J)`` atoms' chance of being a code, and whether any goes though it is
    dependent. ``error``, ``scale`` and ``parameters`` are those of the first hypothesis."""
    on_atom = (table.y[:, None] == atoms[..., None]).float()
    marks, excess = (
        on_atom * table.present[:, None],
        excess_dependence(table, on_atom, table.present),
    )
    centre, spread, zero = (
        v[:, None] for v in (table.frame.centre, table.frame.spread, table.frame.zero)
    )
    shared = parameters[:, -SHARED:]
    # Wallace's approximation to the tail of Student's t.
    gaussian = (1 / shared[:, 1:2] - 0.5) * _log_kernel(error, scale, shared)
    tail = torch.erfc((gaussian / 2).sqrt()) / 2
    count = marks.sum(-1)
    share = count / positive(table.present.sum(-1, keepdim=True))
    ratio = share * count / positive((marks * tail[:, None]).sum(-1))
    least = table.y.masked_fill(table.weights == 0, torch.inf).amin(-1, keepdim=True)
    floor = (atoms == zero) & (zero < least) & (not log_scale)
    limit = _EXCESS * (1 + (_OF_FLOOR - 1) * floor.float())
    too_many = (0.5 + positive(ratio / limit).log() / math.log(2)).clamp(0, 1)

    distance = ((atoms - centre).abs() / spread).nan_to_num(0)
    independent, gross = independence(excess, count), (distance / _GROSS - 1).clamp(0, 1).float()
    chance = too_many * independent.maximum(gross) * (20 * (0.5 - share)).clamp(0, 1)
    return chance, ((chance > 0) & (independent < 1)).any(-1)


def copy_chances(
    rows: Observations,
    kind: Tensor,
    error: Tensor,
    scale: Tensor,
    parameters: Tensor,
    log_scale: bool,
) -> Tensor:
    """The ``(B, n)`` chance that a row on an atom is a shifted or scaled copy of the true target."""
    shared, readings, kind = parameters[:, -SHARED:], rows.readings, kind[:, None]
    eta, c, odds = shared[:, 1:2], shared[:, 2:3], shared[:, 4:]
    direction = torch.where((kind == FACTOR) & (not log_scale), readings.level, readings.step)
    gain = _log_kernel(error, scale, shared) - _log_kernel(error + c * direction, scale, shared)
    return (odds + gain * (1 + eta) / (2 * eta)).sigmoid() * (kind >= SHIFT)
