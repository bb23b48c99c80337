"""What the order of the targets shows: their ties, their atoms and their marginal density.

The *mass* of a value is the weight of the rows that share it, and its *gap* is the distance to the
nearest other value. An *atom* has far more mass than both of its neighbours, as a floor, a cap or a
code for "missing" has. A neighbour's mass counts in the ratio of the smaller of the two gaps to
their distance, so that a distant one hardly counts. Any other tie is taken for rounding.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import native
from .._core.moments import median_and_reach
from .._core.numeric import positive


class Limits(NamedTuple):
    """An atom has at least ``least_rows``, a share ``least_share`` of all rows, and ``excess``
    times the mass of either neighbour. Only the ``most`` heaviest are atoms."""

    most: int
    least_rows: float
    least_share: float
    excess: float


class Ties(NamedTuple):
    """For ``(B, n)`` targets. Rows of weight 0 leave no trace, and have no width or density.

    Attributes:
        atoms: ``(B, most)`` values, heaviest first, and NaN where there are fewer.
        others: ``(B, n)`` weights of the rows that are no atoms.
        centre: ``(B,)`` median of their targets.
        spread: ``(B,)`` of those, as :func:`median_and_reach` gives it.
        width: ``(B, n)`` of the interval that a tied value stands for, and 0 for any other. It is
            the mean distance to the two neighbours, but at most 1.5 gaps.
        density: ``(B, n)`` of the other rows that are no atoms, by a box kernel. For ``m`` such
            rows its half-width is ``(spread + |y - centre|) / (2 m^(1/5))``, or half the width.
            Up to ``least_rows`` that share the row's value are left out, as they may be its copies.
    """

    atoms: Tensor
    others: Tensor
    centre: Tensor
    spread: Tensor
    width: Tensor
    density: Tensor


def _mass_between(ordered: Tensor, weights: Tensor, low: Tensor, high: Tensor) -> Tensor:
    below = pad(weights, (1, 0)).cumsum(-1)
    first, last = torch.searchsorted(ordered, low), torch.searchsorted(ordered, high, right=True)
    return below.gather(-1, last) - below.gather(-1, first)


def _in_torch(y: Tensor, weights: Tensor, limits: Limits) -> Ties:
    ordered, order = y.masked_fill(weights == 0, torch.inf).sort(-1)
    weights = weights.gather(-1, order)
    mass = _mass_between(ordered, weights, ordered, ordered)
    before = torch.searchsorted(ordered, ordered)
    after = torch.searchsorted(ordered, ordered, right=True)

    def of_neighbours(values: Tensor, none: float) -> Tensor:
        below, above = pad(values, (1, 0), value=none), pad(values, (0, 1), value=none)
        return torch.stack([below.gather(-1, before), above.gather(-1, after)])

    distances = (of_neighbours(ordered, torch.inf) - ordered).abs()
    gap = distances.amin(0).nan_to_num(0, 0)
    rival = (of_neighbours(mass, 0) * of_neighbours(gap, 0).minimum(gap) / distances).amax(0)
    least = (limits.least_share * weights.sum(-1, keepdim=True)).clamp_min(limits.least_rows)
    first = before == torch.arange(y.shape[-1], device=y.device)
    heavy = mass * (first & (mass >= least) & (mass > limits.excess * rival))
    heaviest, position = pad(heavy, (0, limits.most)).sort(descending=True, stable=True)
    atoms = pad(ordered, (0, limits.most)).gather(-1, position[:, : limits.most])
    atoms = atoms.masked_fill(heaviest[:, : limits.most] == 0, torch.nan)

    others = weights * (ordered[:, None] != atoms[..., None]).all(1)
    centre, spread = median_and_reach(y.gather(-1, order), others)
    total = others.sum(-1, keepdim=True)
    centre, spread = centre * (total[:, 0] > 0), torch.where(total[:, 0] > 0, spread, 1)
    width = torch.where(mass > 1.5, distances.mean(0).minimum(1.5 * gap), 0)
    half = (spread[:, None] + (ordered - centre[:, None]).abs()) / 2 / total.clamp_min(1) ** 0.2
    around = _mass_between(ordered, others, ordered - half, ordered + half)
    around = around - (mass * others.sign()).clamp_max(limits.least_rows)
    density = around.clamp_min(0) / positive(total) / (2 * half).maximum(width)
    per_row = torch.where(weights > 0, torch.stack([others, width, density]), 0)
    others, width, density = per_row.scatter(-1, order.expand_as(per_row), per_row)
    return Ties(atoms, others, centre, spread, width, density)


def ties_of(y: Tensor, weights: Tensor, limits: Limits) -> Ties:
    if native.usable(y, weights):
        return Ties(*native.run("ties", y, weights, limits.most, limits))
    return _in_torch(y, weights, limits)


def ties_at(targets: Tensor, y: Tensor, weights: Tensor, ties: Ties) -> tuple[Tensor, Tensor]:
    """The width and the density at other ``(B, m)`` ``targets``, from the ``ties`` of ``y``.

    The density is that of the nearest value. So is the width, if the target equals it.
    """
    if native.usable(targets, y, weights):
        width, density = native.run("ties_at", targets, y, weights, ties.width, ties.density)
        return width, density
    ordered, order = y.masked_fill(weights == 0, torch.inf).sort(-1)
    midpoints = (ordered[:, 1:] + ordered[:, :-1]) / 2
    nearest = order.gather(-1, torch.searchsorted(midpoints, targets.contiguous()))
    width, density, value = (part.gather(-1, nearest) for part in (ties.width, ties.density, y))
    return width * (value == targets), density
