"""Groups of rows that stand apart in the features, grown from the filter's suspects.

A group with centre ``c``, and ``1 - a`` times the other rows' variance, is most likely where
``a |z|^2 - 2 c'z`` is least. That is a ball if the group is tight, a half-space if it is as loose
as the rest, and the outside of a ball if it is scattered around them.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.moments import weighted_mean
from ..._core.numeric import positive, unit
from ..._core.rows import Rows
from ..._core.select import draw, quantile, spread_levels
from .suspects import Suspects

LEAST_SHARE, MINORITY = 0.002, 0.48  # smaller groups are left to the judges of single rows
_FEW = 2  # rows, that are never a group
_ENOUGH, _ENOUGH_SHARE = (4, 8), 0.04  # rows from which a gap is no accident: this share, in bounds
_MOST_SEEDS, _ROWS_PER_SEED = 64, 12
_UNSUSPECTED = 0.25  # chance of being a seed, beside a suspect's
_STEPS, _MANY_COLUMNS = 3, 32
_USUAL, _BEYOND_USUAL = 0.3, 3.0  # a quantile of the rows' isolation, and a factor to exceed it by
_STRAYS = 0.1  # other rows for each of its own, and one more, that may lie in a group's gap
_STEP, _FINE_STEP, _LEAST_WIDTH = 1.0, 0.25, 0.05  # in standard deviations of the columns
_WIDEST = 0.75  # variance of a column, up to which it counts in a group's width
_COMPACT, _TIED = 0.25, 1e-3  # variances, summed over the columns
_BALL, _LOOSEST = 0.5, -8.0  # of ``a``


class Cloud(NamedTuple):
    """Standardised rows, with their ``(B, n)`` squared lengths, weights, and the number of
    observations that each stands for. ``(B, d)`` says which columns are discrete."""

    rows: Rows
    squares: Tensor
    weights: Tensor
    counts: Tensor
    discrete: Tensor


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


def _best_cut(cloud: Cloud, depth: Tensor, variance: Tensor, step: Tensor) -> _Cut:
    """The shallowest rows that are most isolated, for groups of about this ``(B, S)`` variance.

    A gap counts fully from twice the ``step``. No group counts as narrower than its mean column,
    or every level of a factor would stand apart.
    """
    far = torch.finfo(depth.dtype).max ** 0.25
    depth, order = depth.masked_fill(cloud.weights[:, None] == 0, far).sort()
    weights, counts = (v[:, None].expand_as(depth).gather(-1, order) for v in cloud[2:4])
    origin, mass = depth[..., :1].clone(), weights.cumsum(-1)
    depth -= origin
    mean = weights.mul_(depth).cumsum(-1).div_(positive(mass))
    width = weights.mul_(depth).cumsum(-1).div_(positive(mass)).sub_(mean.square())
    width = (
        width.maximum((variance[..., None] / cloud.rows.p).clamp_max(_WIDEST))
        .add_(_LEAST_WIDTH**2)
        .sqrt_()
    )
    beyond = torch.searchsorted(mass, mass * (1 + _STRAYS) + 1.001).clamp_max_(cloud.rows.n - 1)
    gap = depth.gather(-1, beyond).sub_(mean)
    isolation = (gap / step[..., None]).sub_(1).clamp_(0.1, 1).mul_(gap).div_(width)
    enough = (_ENOUGH_SHARE * mass[..., -1:]).clamp(*_ENOUGH)
    isolation *= counts.cumsum_(-1).sub_(_FEW).div_(enough - _FEW).clamp_(0, 1)
    isolation *= (mass >= LEAST_SHARE * mass[..., -1:]) & (mass < MINORITY * mass[..., -1:])
    isolation, last = isolation.max(-1, keepdim=True)
    # The best cut may leave the group's own fringe among the strays, so the edge moves out.
    edge = torch.add(mean.gather(-1, last), gap.gather(-1, last), alpha=0.5)
    edge = edge.maximum(depth.gather(-1, last) + 1e-3)
    return _Cut((edge + origin)[..., 0], isolation[..., 0])


def _step(cloud: Cloud, centre: Tensor, variance: Tensor) -> Tensor:
    """The ``(B, S)`` gaps that discrete columns leave by nature, in the groups' directions.

    A group that is compact, but not tied, is no cell of such columns.
    """
    discrete = (unit(centre).square_() * cloud.discrete[:, None]).sum(-1)
    compact = (variance < _COMPACT) & (variance > _TIED)
    return _FINE_STEP + (_STEP - _FINE_STEP) * discrete.sqrt_() * ~compact


def _seeds(cloud: Cloud, suspects: Suspects, seed: int) -> tuple[Tensor, Tensor]:
    """The ``(B, S)`` positions of rows to grow groups from, and how many rows each stands for.

    A cluster's rows have much the same length, so seeds are spread evenly over the lengths.
    """
    rows, squares, weights = cloud[:3]
    order, chances = squares.argsort(dim=-1), suspects.weights + _UNSUSPECTED * weights
    count = min(max(rows.n // _ROWS_PER_SEED, 1), _MOST_SEEDS)
    index, _ = draw(chances.gather(-1, order), spread_levels(count, seed, squares))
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


def grow(cloud: Cloud, suspects: Suspects, seed: int) -> Groups:
    """From each start, alternate cutting out a group and fitting its region."""
    rows, squares, weights = cloud[:3]
    index, stands_for = _seeds(cloud, suspects, seed)
    count = index.shape[1]
    depth, typical = _first_depths(cloud, suspects, index), weighted_mean(squares, weights)
    cut = _best_cut(cloud, depth, typical * 0, torch.full_like(typical, _FINE_STEP))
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
        cut = _best_cut(cloud, depth, variance.clamp_min(0), _step(cloud, centre, variance))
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
