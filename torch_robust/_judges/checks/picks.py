"""Which rows to check next: those whose answers most reduce the variance of what checks teach.

Take a regression of the answers on vectors ``g`` under a standard normal prior, in which row ``i``
has the precision ``r_i = v_i / 2``. Its posterior covariance is ``S = (I + sum r g g')^-1``, summed
over the checked rows. Checking row ``i`` too lowers ``sum_j v_j g_j' S g_j`` by

    r_i sum_j v_j (g_j' S g_i)^2 / (1 + r_i g_i' S g_i).

The rows are taken greedily by that gain. So the picks are doubtful, typical of many doubtful rows,
and unlike each other. The likeliest wrong rows would teach less than random ones.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.linalg import factorize
from ..._core.numeric import asinh, choose, pick, positive, uniform, unit
from ..._core.problem import Problem
from ..labels.noise import CERTAIN
from ..labels.proposal import sketched
from ..labels.sketch import standardized
from .truth import GIVEN, OF_CONSTANT, OF_FEATURES, OF_LABEL
from .values import REACH

CHECKED, IDLE, CANDIDATE = -1, 0, 1  # a row's status
_POOL, _POOL_PER_PICK = 16_384, 4  # unchecked rows that are drawn as candidates; the larger counts
_OF_MARGIN, _LEAST_DOUBT = 0.7, 0.01
_SEEN = 0.5  # the weight of a fit's own log-probabilities, which have seen the labels
_WIDEST = 8.0  # asinh of the residuals that are told apart, which is 1,500 standard deviations
_OF_RESIDUAL = 2.0  # the length of a residual's part in ``g``
_TELLING = 3.0  # standard deviations, at which a residual has half of the largest ``v``


def pool_of(status: Tensor, count: int, most_checked: int) -> Tensor:
    """``(B, m)`` positions of the checked rows and of a random draw of the candidates."""
    n = status.shape[-1]
    keys = status.masked_fill(status == CHECKED, CANDIDATE + 1).float()
    size = min(n, most_checked + max(_POOL, _POOL_PER_PICK * count))
    return (keys + uniform((n,), 0, keys)).topk(size).indices.sort().values


def coordinates(pool: Problem) -> Tensor:
    """``(B, m, q)`` features whose mean squared length is 1."""
    proposal = sketched(pool, pool.n)
    z = standardized(proposal.sketch, proposal.columns) * (proposal.sample.weights > 0)[..., None]
    return (
        z
        / positive(z.square().sum((1, 2), keepdim=True) / pool.total[:, None, None]).sqrt().float()
    )


def of_labels(z: Tensor, labels: Tensor, logits: Tensor, odds: Tensor) -> tuple[Tensor, Tensor]:
    """``g`` and ``v``, from one-hot labels and the fit's logits, both ``(B, m, tags, k)``.

    ``v`` grows as the two likeliest true classes draw level. Their chances come from the ``(B, m)``
    ``odds`` that a label is wrong, or from the prior of ``truth.py`` where those only rank.
    """
    logs = logits.log_softmax(-1)
    prior = (GIVEN[0] * labels + _SEEN * logs).softmax(-1)
    others = logs.masked_fill(labels > 0, -torch.inf).softmax(-1)
    judged = labels.lerp(others, odds.sigmoid()[..., None, None])
    found = ((odds > 0) & (odds < CERTAIN / 2)).any(-1)
    first, second = choose(found, judged, prior).topk(2).values.unbind(-1)
    of_classes = torch.cat([OF_LABEL * labels, logs.exp()], -1).flatten(2) / labels.shape[2] ** 0.5
    g = pad(torch.cat([of_classes, OF_FEATURES * z], -1), (0, 1), value=OF_CONSTANT)
    return g, _OF_MARGIN * (1 - first + second).amax(-1) + _LEAST_DOUBT


def of_values(z: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """``g`` and ``v``, from ``(B, m)`` standardised residuals.

    ``g`` places a residual among bumps as wide as a check's vote reaches, and ``v`` is the bounded
    pull of the row on the fit.
    """
    knots = torch.arange(-_WIDEST, _WIDEST, REACH / 2, device=z.device, dtype=z.dtype)
    places = asinh(residuals).clamp(-_WIDEST, _WIDEST)[..., None]
    bumps = unit((-((places - knots) / REACH).square() * 2).exp())
    squares, lengths = residuals.clamp(-1e6, 1e6).square(), z.square().sum(-1)
    pull = (squares + lengths) / (squares + lengths + _TELLING**2)
    return torch.cat([_OF_RESIDUAL * bumps, z / (1 + lengths[..., None]).sqrt()], -1), pull


def most_informative(g: Tensor, v: Tensor, status: Tensor, count: int) -> Tensor:
    """``(B, count)`` positions. Idle rows come only once there is no candidate left.

    After each pick ``S`` loses a term of rank one, and the two quadratic forms follow it.
    """
    v, checked, order = v * (status != IDLE), status == CHECKED, status
    r, target = v / 2, (g.mT * v[:, None]) @ g
    known = (g.mT * (r * checked)[:, None]) @ g
    root = factorize(known, torch.ones_like(known[:, 0])).root
    covariance = root.mT @ root
    images = g @ covariance
    effect, variance = ((images @ target) * images).sum(-1), (images * g).sum(-1)
    picks = []
    for _ in range(count):
        gain = (r * effect / (1 + r * variance)).masked_fill(
            order < order.amax(-1, True), -torch.inf
        )
        picks.append(row := gain.argmax(-1))
        order = order.scatter(-1, row[:, None], -1)
        own, precision = pick(g, row)[:, None], pick(r, row)[:, None, None]
        move = own @ covariance
        move = move * (precision / (1 + precision * (move * own).sum(-1, True))).sqrt()
        pushed = move @ target
        along, across = (torch.cat([move, pushed @ covariance], 1) @ g.mT).unbind(1)
        effect = effect + along * (along * (pushed * move).sum(-1) - 2 * across)
        variance, covariance = variance - along.square(), covariance - move.mT @ move
    return torch.stack(picks, -1)
