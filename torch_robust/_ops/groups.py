"""Groups of rows that have their own place in the features. The loss plays no part here.

With ``z`` the standardised rows, there are two kinds of group.

A *cluster* is a ball. FastCovFilter's scores name the rows from which balls are grown. Of the balls
about one centre, the cluster is the one with the largest

    isolation = (R - mean) / sqrt(variance + WIDTH^2) * (1 - share) * min(1, (m - 2) / (enough - 2))

The ball has ``m`` rows, which are a ``share`` of all, and their distances from the centre have
that mean and variance. ``R`` is the distance within which there are ``STRAYS * m`` more rows. Any
ball in one smooth cloud has an isolation of about 2.

The *outskirts* are the rows beyond a sphere about the mean. The sphere maximises the likelihood
that ``m`` rows inside it are ``N(0, a I)`` and ``k`` rows outside are ``N(0, b I)``:

    m (log(m / n) - d/2 log a) + k (log(k / n) - d/2 log b)
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import loop, native
from .._core.moments import shares_of
from .._core.numeric import positive, signs, unit, widest
from .._core.select import draw


class _Settings(NamedTuple):
    power_steps: int = 2  # of the filter; so few keep its directions apart
    rows_per_seed: float = 12
    least_seeds: int = 8
    bins: int = 96  # of distances, each one `width` wide, from the nearest row on
    width: float = 0.1  # in standard deviations; no cluster counts as narrower
    strays: float = 0.2  # other rows that may lie in a cluster's gap, for each of its own
    fringe: float = 0.75  # share of the gap that a ball takes, for its own furthest rows
    least_rows: float = 4
    enough_rows: float = 12  # from which a gap is no accident; in a small table, `enough_share`
    enough_share: float = 0.04
    most_share: float = 0.45  # of the rows, in one group
    isolated: float = 4  # isolation from which a ball is a cluster
    habit: float = 0.6  # share of the rows in clusters, from which those are the data's design
    wider: float = 2.5  # times the other rows' width; a Gaussian's own tail has under 2


_SETTINGS = _Settings()
_DIRECTIONS = 4
SEEDS = 32  # at most, in each of two passes


class Groups(NamedTuple):
    """Clusters and outskirts. Of the ``G`` slots, those without a cluster have isolation 0.

    Attributes:
        mean: ``(B, d)`` of the columns.
        scale: ``(B, d)``, by which they are standardised.
        centres: ``(B, G, d)``, standardised.
        radii: ``(B, G)``.
        isolation: ``(B, G)``.
        edge: ``(B,)`` squared length beyond which the outskirts lie; infinite if there are none.
    """

    mean: Tensor
    scale: Tensor
    centres: Tensor
    radii: Tensor
    isolation: Tensor
    edge: Tensor

    def standardize(self, x: Tensor) -> Tensor:
        return (x[..., : self.mean.shape[1]] - self.mean[:, None]) / self.scale[:, None]

    def cluster_of(self, x: Tensor) -> Tensor:
        """The ``(B, n)`` slot of the most isolated cluster that holds each row, or else ``G``."""
        inside = _distances(self.centres, self.standardize(x)) <= self.radii[..., None]
        # Balls grown from different seeds to the same rows tie, and the first takes them all.
        isolation, slot = (inside * self.isolation[..., None]).max(1)
        return slot.masked_fill(isolation == 0, self.radii.shape[1])

    def is_outer(self, x: Tensor) -> Tensor:
        """Whether each of the ``(B, n, p)`` rows lies in the outskirts."""
        return self.standardize(x).square().sum(-1) > self.edge[:, None]


def find_groups(
    x: Tensor, weights: Tensor, emphasis: Tensor, least_scale: Tensor, seeds: int = SEEDS
) -> Groups:
    """The groups among ``(B, n, d)`` rows with ``(B, n)`` frequency weights.

    The filter sees each row as a vector ``sqrt(emphasis) * z``, so a squared residual as the
    ``emphasis`` makes that a gradient. A column's scale is its standard deviation, or the
    ``(B, d)`` ``least_scale`` if that is larger. Nothing is random.
    """
    probes = signs((1, _DIRECTIONS, x.shape[-1]), 0, x).float()
    if native.usable(x, weights, emphasis, least_scale):
        inputs = x, weights, emphasis, least_scale, probes
        return Groups(*native.run("find_groups", *inputs, 2 * seeds, _SETTINGS))
    pieces = loop.pieces(len(x), seeds * x.shape[1], x.device)
    if len(pieces) == 1:
        return _in_torch(x, weights, emphasis, least_scale, probes, seeds)
    parts = (
        _in_torch(x[b], weights[b], emphasis[b], least_scale[b], probes, seeds) for b in pieces
    )
    return loop.join(*parts)


class _Cloud(NamedTuple):
    z: Tensor
    weights: Tensor
    emphasis: Tensor
    probes: Tensor

    def take(self, problems: Tensor) -> _Cloud:
        return loop.take(self, problems)


class _Balls(NamedTuple):
    centres: Tensor
    radii: Tensor
    isolation: Tensor


def _distances(centres: Tensor, z: Tensor) -> Tensor:
    squares = centres.square().sum(-1, keepdim=True) + z.square().sum(-1)[:, None]
    return squares.baddbmm(centres, z.mT, alpha=-2).clamp_min(0).sqrt()


def _filter_scores(z: Tensor, weights: Tensor, emphasis: Tensor, directions: Tensor) -> Tensor:
    """One round of FastCovFilter: each vector's squared length along ``M^q u``, summed over the
    probes ``u``, where ``M`` is the vectors' second moment."""
    shares = (shares_of(weights) * emphasis)[:, None]
    for _ in range(_SETTINGS.power_steps):
        directions = unit((directions @ z.mT * shares) @ z)
    return emphasis * (directions @ z.mT).square().sum(1)


def _seeds(cloud: _Cloud, most: int) -> tuple[Tensor, Tensor]:
    """``(B, S)`` positions of the rows at the upper quantiles ``((j + 1/2) / count)^2`` of the
    scores, and the shares of all rows that they stand for, which are 0 from ``count`` on."""
    weights, s = cloud.weights, _SETTINGS
    order = _filter_scores(*cloud).argsort(dim=-1, descending=True)
    count = (weights.sum(-1, keepdim=True) / s.rows_per_seed).floor().clamp(s.least_seeds, most)
    roots = torch.arange(0.5, most, dtype=widest(weights.device), device=weights.device) / count
    index = draw(weights.gather(-1, order), roots.square().clamp_max(1))[0]
    return order.gather(-1, index), (2 * roots / count * (roots < 1)).to(weights.dtype)


def _best_ball(distances: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The ``(B, S)`` radius and isolation of the most isolated ball, and its discount for having
    few rows. Distances are counted in bins."""
    s, weights = _SETTINGS, weights[:, None]
    total = weights.sum(-1, keepdim=True)
    nearest = distances.masked_fill(weights == 0, torch.inf).amin(-1, keepdim=True)
    bins = ((distances - nearest) / s.width + 0.5).nan_to_num().clamp(0, s.bins - 1).long()
    empty = distances.new_zeros(*bins.shape[:2], s.bins)
    counts = empty.scatter_add(-1, bins, weights.expand_as(bins))
    steps, m = torch.arange(s.bins, dtype=counts.dtype, device=counts.device), counts.cumsum(-1)
    mean = (counts * steps).cumsum(-1) / m
    variance = (counts * steps**2).cumsum(-1) / m - mean.square()
    reach = torch.searchsorted(m, m * (1 + s.strays) + 0.5, right=True).clamp_max(s.bins - 1)
    enough = (s.enough_share * total).clamp(s.least_rows, s.enough_rows)
    discount = ((m - 2) / (enough - 2)).clamp_max(1)
    allowed = (m >= s.least_rows) & (m <= s.most_share * total)
    isolation = (reach - mean) / (variance + 1).sqrt() * (1 - m / total) * discount
    isolation, last = torch.where(allowed, isolation, 0).max(-1, keepdim=True)
    radius = mean.lerp(reach.to(mean), s.fringe).maximum(steps + 0.5).gather(-1, last)
    return (
        (nearest + s.width * radius)[..., 0],
        isolation[..., 0],
        discount.gather(-1, last)[..., 0],
    )


def _grow(cloud: _Cloud, most_seeds: int) -> tuple[_Balls, Tensor]:
    """The best ball about each seed, and then about that ball's mean; and the ``(B, n)`` weights
    that the clusters leave.

    In many columns any few rows are far nearer to their own mean than other rows are. So a row's
    distance is always taken from the others: a seed's from its neighbour, and a member's from the
    mean without it.
    """
    z, weights, s = cloud.z, cloud.weights, _SETTINGS
    seeds, shares = _seeds(cloud, most_seeds)
    own = seeds[..., None]
    distances = _distances(z.gather(1, own.expand(-1, -1, z.shape[-1])), z)
    others = distances.scatter(-1, own, torch.inf).masked_fill(weights[:, None] == 0, torch.inf)
    single = weights.gather(-1, seeds)[..., None] < 2
    distances = distances.scatter(-1, own, torch.where(single, others.amin(-1, keepdim=True), 0))
    inside = distances <= _best_ball(distances, weights)[0][..., None]

    members = inside * weights[:, None]
    m = members.sum(-1, keepdim=True)
    centres = members @ z / positive(m)
    distances = _distances(centres, z)
    left_out = torch.where(inside, distances * (m / (m - 1).clamp_min(1)), distances)
    radii, isolation, discount = _best_ball(left_out, weights)

    # In a panel or a designed experiment most rows lie in clusters, however small, and none counts.
    inside = distances <= radii[..., None]
    clustered = inside.gather(-1, own)[..., 0] & (isolation > s.isolated * discount.clamp_min(0))
    designed = (shares * clustered).sum(-1, keepdim=True) > s.habit
    found = (isolation > s.isolated) & (shares > 0) & ~designed
    return _Balls(centres, radii, isolation * found), weights * ~(inside & found[..., None]).any(1)


def _outskirts(z: Tensor, weights: Tensor) -> Tensor:
    """:attr:`Groups.edge`. The outskirts must be ``wider`` than the other rows on both sides of
    most columns. Real long tails are nearly always on one side."""
    s, d, squares = _SETTINGS, z.shape[-1], z.square().sum(-1)
    ordered, order = squares.sort(-1)
    masses = weights.gather(-1, order)
    m, inner = masses.cumsum(-1), (masses * ordered).cumsum(-1)
    total, whole = m[:, -1:], inner[:, -1:]

    def log_likelihood(count: Tensor, summed: Tensor) -> Tensor:
        return count * ((count / total).log() - d / 2 * (summed / whole * total / count).log())

    gain = log_likelihood(m, inner) + log_likelihood(total - m, whole - inner)
    last_of_ties = ordered < ordered.roll(-1, -1)
    allowed = (m.minimum(total - m) > d + s.least_rows) & last_of_ties & gain.isfinite()
    gain, last = torch.where(allowed, gain, 0).max(-1, keepdim=True)
    edge = (ordered.gather(-1, last) + ordered.roll(-1, -1).gather(-1, last)) / 2
    outer = weights * (squares > edge)
    outside, within = shares_of(outer)[:, None], shares_of(weights - outer)[:, None]
    u = z - within @ z
    thinner_side = (outside @ u.clamp_min(0).square()).minimum(outside @ u.clamp_max(0).square())
    wide = (2 * thinner_side > s.wider**2 * (within @ u.square())).sum(-1)
    found = (gain > 0) & (outer.sum(-1, keepdim=True) < s.most_share * total) & (2 * wide > d)
    return torch.where(found, edge, torch.inf)[:, 0]


def _in_torch(
    x: Tensor, weights: Tensor, emphasis: Tensor, least_scale: Tensor, probes: Tensor, seeds: int
) -> Groups:
    shares, absent = shares_of(weights)[:, None], weights[..., None] == 0
    mean = shares @ x.masked_fill(absent, 0)
    centred = (x - mean).masked_fill(absent, 0)
    scale = (shares @ centred.square()).sqrt().maximum(least_scale[:, None])
    parts = centred / scale, weights, emphasis, probes.expand(len(x), -1, -1)
    cloud = _Cloud(*(part.float() for part in parts))
    first, rest = _grow(cloud, seeds)
    # Seeds fall unevenly among many clusters, so where there are any, the rest is searched again.
    none = _Balls(*map(torch.zeros_like, first))
    again = first.isolation.amax(-1) > 0
    others = cloud._replace(weights=rest)
    second = loop.revise(again, lambda some, _: _grow(some, seeds)[0], others, none)
    balls = (torch.cat(both, 1).to(x.dtype) for both in zip(first, second, strict=True))
    centres, radii, isolation = balls
    edge = _outskirts(cloud.z, cloud.weights).to(x.dtype)
    return Groups(mean[:, 0], scale[:, 0], centres, radii, isolation, edge)
