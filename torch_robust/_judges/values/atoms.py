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
from ..._ops.mixture import FACTOR, SHARED, SHIFT
from ..._ops.ties import Ties
from .dependence import independence
from .observations import Table

_GROSS = 8.0  # spreads from the other targets; an atom is wholly gross at twice that
_EXCESS = 5.0  # times its tail's probability, at which an atom is as likely a code as not
_OF_FLOOR = 5.0  # times more for a floor at zero, since extra zeros are common


def _log_kernel(error: Tensor, scale: Tensor, shared: Tensor) -> Tensor:
    """``log(1 + eta z^2)`` of Student's t, on the scale of the wider side."""
    skew, eta = shared[:, :1], shared[:, 1:2]
    return (eta * (error / (scale * skew.abs().exp())).square()).log1p()


def code_chances(
    table: Table, ties: Ties, zero: Tensor, marks: Tensor, excess: Tensor,
    error: Tensor, scale: Tensor, parameters: Tensor,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """Each atom's ``(B, J)`` chance of being a code, and whether any goes though it is dependent.

    ``marks`` is ``(B, J, n)``, the weights of each atom's rows, and ``excess`` their dependence.
    ``zero`` is ``(B, 1)``, where a target of 0 lies.
    """
    shared = parameters[:, -SHARED:]
    # Wallace's approximation to the tail of Student's t.
    gaussian = (1 / shared[:, 1:2] - 0.5) * _log_kernel(error, scale, shared)
    tail = torch.erfc((gaussian / 2).sqrt()) / 2
    count = marks.sum(-1)
    share = count / positive(table.present.sum(-1, keepdim=True))
    ratio = share * count / positive((marks * tail[:, None]).sum(-1))
    least = table.y.masked_fill(table.weights == 0, torch.inf).amin(-1, keepdim=True)
    floor = (ties.atoms == zero) & (zero < least)
    limit = _EXCESS * torch.where(floor, _OF_FLOOR, 1)
    too_many = (0.5 + positive(ratio / limit).log() / math.log(2)).clamp(0, 1)

    distance = ((ties.atoms - ties.centre[:, None]).abs() / ties.spread[:, None]).nan_to_num(0)
    independent, gross = independence(excess, count), (distance / _GROSS - 1).clamp(0, 1).float()
    chance = too_many * independent.maximum(gross) * (20 * (0.5 - share)).clamp(0, 1)
    return chance, ((chance > 0) & (independent < 1)).any(-1)


def copy_chances(
    table: Table, kind: Tensor, error: Tensor, scale: Tensor, parameters: Tensor, log_scale: bool
) -> Tensor:
    """The ``(B, n)`` chance that a row on an atom is a shifted or scaled copy of the true target."""
    shared, rows, kind = parameters[:, -SHARED:], table.rows.readings, kind[:, None]
    eta, c, odds = shared[:, 1:2], shared[:, 2:3], shared[:, 4:]
    direction = rows.step if log_scale else torch.where(kind == FACTOR, rows.level, rows.step)
    gain = _log_kernel(error, scale, shared) - _log_kernel(error + c * direction, scale, shared)
    return (odds + gain * (1 + eta) / (2 * eta)).sigmoid() * (kind >= SHIFT)
