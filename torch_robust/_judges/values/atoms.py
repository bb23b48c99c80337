"""Whether an atom is a code for "missing", or a real floor, cap or heap.

A density has no mass at a point, so atoms are judged apart from the mixture. If an atom censors the
clean rows, its share is about the mean probability of the tail beyond it. It is a code if its share
is many times that, if it is a minority, and if it does not depend on the features or is gross.
Without its atom a tail looks shorter than it is, so both sides take the wider side's scale.

Real atoms are mostly floors and caps, so those need a larger excess. Codes are by convention made
of nines, so 99, 999, -999 and their like need a smaller one.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core.numeric import positive, ramp
from ..._ops.mixture import FACTOR, SHARED, SHIFT, Observations
from .dependence import categories_remain, excess_dependence, independence
from .tables import Table

# The excess over the tail at which an atom is as likely a code as not, and the distance from the
# other targets, in spreads, from which it is gross: inside their range, at its edge, and for nines.
_EXCESS, _GROSS = (5.0, 25.0, 0.4), (8.0, 8.0, 2.0)
_IMPOSSIBLE = 6.0, 8.0  # powers of ten of the excess, from which an atom at the edge is gross too


def _log_kernel(error: Tensor, scale: Tensor, shared: Tensor) -> Tensor:
    """``log(1 + eta z^2)`` of Student's t, on the scale of the wider side."""
    skew, eta = shared[:, :1], shared[:, 1:2]
    return (eta * (error / (scale * skew.abs().exp())).square()).log1p()


def _limits(table: Table, atoms: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
    """Each atom's least excess and least gross distance. An atom is at the edge if under 2% of the
    other rows lie beyond it."""
    below = (table.y[:, None] < atoms[..., None]).float() @ table.weights[..., None]
    edge = (below[..., 0] / table.rows.total[:, None] - 0.5).abs() > 0.48
    power = 10 ** (given.abs() + 1).log10().round()
    nines = (power >= 100) & ((given.abs() + 1 - power).abs() < 0.1)
    sort = edge.long() + (edge & nines)
    excess, gross = table.weights.new_tensor([_EXCESS, _GROSS])[:, sort]
    return excess, gross


def code_chances(
    table: Table, atoms: Tensor, given: Tensor, error: Tensor, scale: Tensor, parameters: Tensor
) -> tuple[Tensor, Tensor]:
    """Each of the ``(B, J)`` atoms' chance of being a code, and whether any goes though it is
    dependent.

    ``given`` is the atoms as the caller wrote them. ``error``, ``scale`` and ``parameters`` are
    those of the first hypothesis.
    """
    on_atom, present = (table.y[:, None] == atoms[..., None]).float(), table.present
    shared = parameters[:, -SHARED:]
    # Wallace's approximation to the tail of Student's t.
    gaussian = (1 / shared[:, 1:2] - 0.5) * _log_kernel(error, scale, shared)
    tail = torch.erfc((gaussian / 2).sqrt()) / 2
    count, expected = (on_atom @ torch.stack([present, present * tail], -1)).unbind(-1)
    share = count / positive(present.sum(-1, keepdim=True))
    ratio, (least, far) = share * count / positive(expected), _limits(table, atoms, given)
    too_many = ramp(positive(ratio / least).log(), -math.log(2) / 2, math.log(2) / 2)

    distance = (atoms - table.frame.centre[:, None]).abs() / table.frame.spread[:, None]
    gross = ramp(distance.nan_to_num(0).float() / far, 1, 2)
    impossible = ramp(ratio.log10(), *_IMPOSSIBLE) * (least != _EXCESS[0])
    gross = gross.maximum(impossible * categories_remain(table, on_atom, present))
    independent = independence(excess_dependence(table, on_atom, present), count)
    chance = too_many * independent.maximum(gross) * ramp(share, 0.5, 0.45)
    return chance, ((chance > 0) & (independent < 1)).any(-1)


def copy_chances(
    rows: Observations,
    kind: Tensor,
    error: Tensor,
    scale: Tensor,
    parameters: Tensor,
    log_scale: bool,
) -> Tensor:
    """The ``(B, n)`` chance that a row on an atom is a shifted or scaled copy of a true target."""
    shared, readings, factor = parameters[:, -SHARED:], rows.readings, (kind == FACTOR)[:, None]
    eta, c, odds, direction = shared[:, 1:2], shared[:, 2:3], shared[:, 4:], readings.step
    if log_scale:
        odds = odds + torch.where(factor, readings.level.log(), 0)
    else:
        direction = torch.where(factor, readings.level, direction)
    gain = _log_kernel(error, scale, shared) - _log_kernel(error + c * direction, scale, shared)
    return (odds + gain * (1 + eta) / (2 * eta)).sigmoid() * (kind >= SHIFT)[:, None]
