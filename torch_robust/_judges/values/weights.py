"""From each row's chance of being corrupt to its weight, its flag and its score."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.numeric import positive
from ..._core.problem import Problem
from .. import scale
from ..verdict import Verdict

_FLAGGED = 2 / 3  # chance of being corrupt, from which a row is flagged where others are doubted
_NEGLIGIBLE = 0.005  # share of the rows; with fewer in doubt, none is weighted down
_LEVELS = 16  # of a weight, so that rounding error in the data leaves it exactly as it was
_LEAST_RETAINED = 0.25


def _weights(problem: Problem, chance: Tensor) -> Tensor:
    """0 for a flagged row, and for any other its chance of being clean, unless all nearly are."""
    likely = chance > 0.5
    in_doubt = problem.shards.sum(chance * problem.weights * ~likely)
    clear = in_doubt < (_NEGLIGIBLE * problem.total).clamp_min(1)
    soft = ((1 - chance) * _LEVELS).round() / _LEVELS * (chance < _FLAGGED)
    return torch.where(clear[:, None], ~likely, soft) * problem.weights


def bent_scores(z: Tensor, flagged: Tensor, cutoff: Tensor) -> Tensor:
    """Residuals in standard deviations, bent near the cut-off onto the side of their verdict.

    The verdict also weighs how heavy the tails are, and where other corrupt targets lie.
    """
    ratio = z / cutoff[:, None]
    smaller, larger = ratio.clamp_max(1), ratio.clamp_min(1)
    joint = larger * (1 + (smaller / larger) ** 8) ** (1 / 8)  # the 8-norm of the ratio and 1
    bent = torch.where(flagged, joint.clamp_min(1.001), (ratio / joint).clamp_max(0.999))
    return bent * cutoff[:, None]


def verdict_from(
    problem: Problem, chance: Tensor, z: Tensor, poison: Tensor, bound: float | None
) -> Verdict:
    """From the ``(B, n)`` chances and standardised residuals. At most a ``bound`` share goes."""
    chance = chance.masked_fill(poison, 1)
    weights = _weights(problem, chance)
    flagged = (weights == 0) & (chance > 0.5)
    if bound is not None:
        weights = weights.maximum(problem.keep(chance + z / (1 + z) / _LEVELS, bound))
    # Louis' identity: what is unsure about a row's weight is information that the fit lacks.
    lost = problem.shards.sum(chance * (1 - chance) * problem.weights * z.clamp_max(5).square())
    lost = lost * (problem.shards.sum(weights != problem.weights) > 0)
    cutoff = scale.cutoff(problem.total, (problem.total - problem.p).clamp_min(30))
    outliers = (weights == 0) & (problem.weights > 0)
    return Verdict(
        weights=weights,
        outliers=outliers,
        poison=poison & outliers,
        scores=bent_scores(z, flagged, cutoff),
        cutoff=cutoff,
        retained=(1 - lost / positive(problem.shards.sum(weights))).clamp_min(_LEAST_RETAINED),
    )
