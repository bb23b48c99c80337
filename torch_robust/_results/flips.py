"""Fisher's information of a logistic regression whose labels are flipped at unknown rates.

``P(y = 1) = a + (1 - a - b) * sigmoid(m)``: ``a`` of the true zeros read as ones, and ``b`` of the
true ones as zeros.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import Factor
from .._core.problem import Problem

_LEAST_RATE = 1e-4


class Information(NamedTuple):
    factor: Factor  # of the parameters' block
    coupling: Tensor  # (B, 2, p): how the parameters follow a change of the rates
    rates: Tensor  # (B, 2, 2): the rates' block, once the parameters have followed


def information(problem: Problem, margins: Tensor, rates: Tensor) -> Information:
    """At ``(B, 1, n)`` margins, and the ``(B, 2)`` rates ``a`` and ``b``."""
    rates, clean = rates.clamp_min(_LEAST_RATE)[..., None], torch.sigmoid(margins)
    kept = 1 - rates.sum(1, keepdim=True)
    chance = rates[:, :1] + kept * clean
    precision = problem.weights[:, None] / (chance * (1 - chance))
    slope, by_rates = kept * clean * (1 - clean), torch.cat([1 - clean, -clean], 1)
    gram = problem.rows.gram((slope.square() * precision)[:, 0])
    factor = problem.factor(gram, problem.ridge(problem.weights))
    own = problem.shards.inner(by_rates * precision, by_rates)
    shared = problem.rows.adjoint(by_rates * precision * slope)
    coupling = factor.solve(shared)
    identity = torch.eye(2, dtype=margins.dtype, device=margins.device)
    floor = identity * (1 + 1e-4 * own)  # for rates that the data do not identify
    return Information(factor, coupling, own - shared @ coupling.mT + floor)
