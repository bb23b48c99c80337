"""Groups of rows that stand apart in the features, grown from the filter's suspects.

A group with centre ``c``, and ``1 - a`` times the other rows' variance, is most likely where
``a |z|^2 - 2 c'z`` is least. That is a ball if the group is tight, a half-space if it is as loose
as the rest, and the outside of a ball if it is scattered around them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import weighted_mean
from ..._core.numeric import positive, unit
from ..._core.rows import Rows
from ..._core.select import draw, quantile, spread_levels
from .suspects import Suspects

LEAST_SHARE, MINORITY = 0.002, 0.48  # smaller groups are left to the judges of single rows
_FEW = 2  # rows, that are never a group
_ENOUGH, _ENOUGH_SHARE = (4, 8), 0.04  # rows from which a gap is no accident: this share, in bounds
_MOST_SEEDS, _ROWS_PER_SEED = 64, 12
_UNSUSPECTED = 0.4  # chance of being a seed, beside a suspect's
_STEPS, _MANY_COLUMNS = 2, 32
_USUAL, _BEYOND_USUAL = 0.3, 3.0  # a quantile of the rows' isolation, and a factor to exceed it by
_STRAYS = 0.1  # other rows for each of its own, and one more, that may lie in a group's gap
_STEP, _FINE_STEP, _LEAST_WIDTH = 1.0, 0.25, 0.05  # in standard deviations of the columns
_WIDEST = 0.75  # variance of a column, up to which it counts in a group's width
_COMPACT, _TIED = 0.25, 1e-3  # variances, summed over the columns
_BINS, _REACH = 48, 2.5  # of the depths, up to this multiple of their mean
_BALL, _LOOSEST = 0.5, -8.0  # of ``a``


class Cloud(NamedTuple):
    """Standardised rows, with their ``(B, n)`` squared lengths, weights, and the number of
    observations that each stands for. ``(B, d)`` says which columns are discrete."""

    rows: Rows
    squares: Tensor
    weights: Tensor
    counts: Tensor
    discrete: Tensor

    def take(self, problems: Tensor) -> Cloud:
        return Cloud(self.rows.take(problems), *(part[problems] for part in self[1:]))


class Regions(NamedTuple):
    """``(B, S, d)`` centres, and the ``(B, S)`` values of ``a`` and depths at which they end."""

    centre: Tensor
    tightness: Tensor
    edge: Tensor

    def depth(self, products: Tensor, squares: Tensor) -> Tensor:
        """``(B, S, n)`` distances along the normals, from ``c'z`` and the ``(B, n)`` ``|z|^2``."""
        a, length = self.tightness[..., None], self.centre.square().sum(-1, keepdim=True)
        form = products.mul_(-2).addcmul_(a, squares[:, None])
        return form / positive(torch.addcmul(length, a, form).clamp_min_(0).sqrt_() + length.sqrt())


class Groups(NamedTuple):
    """Regions, their ``(B, S, n)`` weighted members, and ``(B, S)`` isolation: the gap to the other
    rows, in the members' own standard deviations. Any cut of one cloud has under about 2.
    ``(B, S)`` says which have no gap, and are set apart by their labels alone."""

    regions: Regions
    members: Tensor
    isolation: Tensor
    gapless: Tensor


class _Cut(NamedTuple):
    edge: Tensor
    isolation: Tensor


def _cutter(cloud: Cloud, fringe: float) -> Callable[[Tensor, Tensor, Tensor], _Cut]:
    """The function that cuts out the shallowest rows that are most isolated, from ``(B, S, n)``
    depths, the groups' ``(B, S)`` variances and the steps that their gaps have by nature.

    A gap counts fully from twice the step. No group counts as narrower than its mean column, or
    every level of a factor would stand apart. Depths are counted in bins, which are finest at the
    start, and reach past the median.
    """
    weights, counts = cloud.weights[:, None], cloud.counts[:, None]
    total = weights.sum(-1, keepdim=True)
    absent = (1 - weights.sign()).mul_(torch.finfo(weights.dtype).max ** 0.25)
    shares = (weights / (total * (_BINS**2 / _REACH))).mT
    ends = torch.arange(1, _BINS + 1, dtype=weights.dtype, device=weights.device)
    centres, enough = (ends - 0.5).square_(), (_ENOUGH_SHARE * total).clamp_(*_ENOUGH).sub_(_FEW)
    least, most = LEAST_SHARE * total, MINORITY * total

    def cut(depth: Tensor, variance: Tensor, step: Tensor) -> _Cut:
        depth = depth + absent
        origin = depth.amin(-1, keepdim=True)
        scale = positive(depth.sub_(origin) @ shares)
        bins = depth.div_(scale).sqrt_().nan_to_num_().clamp_max_(_BINS - 1).long()
        empty = depth.new_zeros(*depth.shape[:2], _BINS)
        masses, rows = (empty.scatter_add(-1, bins, v.expand_as(bins)) for v in (weights, counts))
        middles, mass = scale * centres, masses.cumsum(-1)
        mean = masses.mul_(middles).cumsum(-1).div_(mass)  # the first bin is never empty
        width = masses.mul_(middles).cumsum_(-1).div_(mass).addcmul_(mean, mean, value=-1)
        width.clamp_min_((variance[..., None] / cloud.rows.p).clamp_max_(_WIDEST))
        beyond = torch.searchsorted(mass, (mass * (1 + _STRAYS)).add_(1.001)).clamp_max_(_BINS - 1)
        gap = middles.gather(-1, beyond).sub_(mean)
        isolation = (gap / step[..., None]).sub_(1).clamp_(0.1, 1).mul_(gap)
        isolation *= width.add_(_LEAST_WIDTH**2).rsqrt_()
        isolation *= rows.cumsum_(-1).sub_(_FEW).div_(enough).clamp_(0, 1)
        isolation, last = isolation.mul_(mass.clamp(least, most).eq_(mass)).max(-1, keepdim=True)
        # The best cut may leave the group's own fringe among the strays, so the edge moves out.
        edge = mean.add_(gap, alpha=fringe).maximum(scale * ends.square()).gather(-1, last)
        return _Cut(edge.add_(origin).add_(1e-3)[..., 0], isolation[..., 0])

    return cut


def _step(cloud: Cloud, centre: Tensor, variance: Tensor) -> Tensor:
    """The ``(B, S)`` gaps that discrete columns leave by nature, in the groups' directions.

    A group that is compact, but not tied, is no cell of such columns.
    """
    discrete = (unit(centre).square_() * cloud.discrete[:, None]).sum(-1)
    compact = (variance < _COMPACT) & (variance > _TIED)
    return _FINE_STEP + (_STEP - _FINE_STEP) * discrete.sqrt_() * ~compact


def _seed_count(cloud: Cloud) -> int:
    return min(max(cloud.rows.n // _ROWS_PER_SEED, 1), _MOST_SEEDS)


def _seeds(cloud: Cloud, suspects: Suspects, seed: int) -> tuple[Tensor, Tensor]:
    """The ``(B, S)`` positions of rows to grow groups from, and how many rows each stands for.

    A cluster's rows have much the same length, so seeds are spread evenly over the lengths.
    """
    squares, weights = cloud.squares, cloud.weights
    order, chances = squares.argsort(dim=-1), suspects.weights + _UNSUSPECTED * weights
    index, _ = draw(chances.gather(-1, order), spread_levels(_seed_count(cloud), seed, squares))
    index = order.gather(-1, index)
    return index, weights.gather(-1, index) / positive(chances.gather(-1, index))


def _first_depths(cloud: Cloud, suspects: Suspects, index: Tensor) -> Tensor:
    """Distances from the seeds, along the filter's directions, and inwards from far away."""
    rows, squares = cloud.rows, cloud.squares
    seeds, zero = rows.gather(index), torch.zeros_like(index, dtype=squares.dtype)
    # In many columns half of a seed is its own noise, and a ball about it takes in central rows.
    balls = Regions(seeds, zero + (_BALL if rows.p > _MANY_COLUMNS else 1), zero)
    distances = balls.depth(rows.forward(seeds), squares)
    nearest = distances.scatter(-1, index[..., None], torch.inf).amin(-1, keepdim=True)
    along = rows.forward(suspects.directions)
    return torch.cat([distances.maximum(nearest), along, -along, -squares.sqrt()[:, None]], 1)


def grow(cloud: Cloud, suspects: Suspects, seed: int, fringe: float) -> Groups:
    """From each start, alternate cutting out a group and fitting its region.

    A group takes the share ``fringe`` of its gap.
    """
    pieces = loop.pieces(
        len(cloud.weights), _seed_count(cloud) * cloud.rows.n, cloud.weights.device
    )
    if len(pieces) == 1:
        return _grow(cloud, suspects, seed, fringe)
    return loop.join(
        *(_grow(cloud.take(some), loop.take(suspects, some), seed, fringe) for some in pieces)
    )


def _grow(cloud: Cloud, suspects: Suspects, seed: int, fringe: float) -> Groups:
    rows, squares, weights = cloud[:3]
    index, stands_for = _seeds(cloud, suspects, seed)
    count = index.shape[1]
    depth, typical = _first_depths(cloud, suspects, index), weighted_mean(squares, weights)
    best_cut = _cutter(cloud, fringe)
    cut = best_cut(depth, typical * 0, torch.full_like(typical, _FINE_STEP))
    # Around a seed the region stays a ball: where lengths vary, long rows fill any half-space.
    loosest = torch.full_like(cut.edge, _LOOSEST)
    loosest[:, :count] = _BALL
    for _ in range(_STEPS):
        members = (depth <= cut.edge[..., None]) * weights[:, None]
        size = positive(members.sum(-1, keepdim=True))
        centre = rows.adjoint(members) / size
        variance = ((members @ squares[..., None]) / size)[..., 0] - centre.square().sum(-1)
        regions = Regions(
            centre, (1 - variance / positive(typical)).clamp_max(1).maximum(loosest), cut.edge
        )
        # Without its own share of the centre, or in many columns any few rows would stand apart.
        own = members.clamp_max_(1).mul_(size > 1.5)
        products = rows.forward(centre * size).addcmul_(own, squares[:, None], value=-1)
        depth = regions.depth(products.div_(size - own), squares)
        cut = best_cut(depth, variance.clamp_min(0), _step(cloud, centre, variance))
    members = (depth <= cut.edge[..., None]) * weights[:, None]
    # In panel data, or a designed experiment, nearly every row lies in a group that stands apart.
    own = cut.isolation[:, :count] * members[:, :count].gather(-1, index[..., None])[..., 0].sign()
    usual = _BEYOND_USUAL * quantile(own, stands_for, _USUAL)[:, None]
    isolation = cut.isolation * (cut.isolation > usual)
    return Groups(regions._replace(edge=cut.edge), members, isolation, isolation < 0)


def distinct(groups: Groups, eligible: Tensor, room: Tensor) -> Tensor:
    """The most isolated of each set of overlapping groups, up to ``room`` rows in all."""
    members = groups.members
    order = groups.isolation.masked_fill(~eligible, -1).argsort(descending=True, stable=True)
    ranks = order.argsort()
    shared = members @ members.sign().mT
    sizes = shared.diagonal(dim1=-2, dim2=-1)
    ahead = eligible[:, None] & (ranks[:, None] < ranks[..., None])
    repeated = ahead & (2 * shared > sizes[..., None].minimum(sizes[:, None]))
    chosen = eligible & ~repeated.any(-1)
    before = (ahead * (sizes * chosen)[:, None]).sum(-1)
    return chosen & (before + sizes < room[:, None])
