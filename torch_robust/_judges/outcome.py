"""What a recipe hands back, on the flat batch and in the screened units."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor


class Outcome(NamedTuple):
    """A fit and its verdict on the rows.

    Attributes:
        theta: ``(B, k, p)``.
        weights: ``(B, n)`` of the final solve.
        outliers: ``(B, n)``.
        scores: ``(B, n)``.
        cutoff: ``(B,)`` score beyond which rows are flagged.
        variance: ``(B, k)`` of the noise.
        l2: ``(B, p)`` penalty that was used.
        converged: ``(B,)``.
        n_iter: ``(B,)``.
        seen: ``(B,)`` share of the information that trimming leaves, per kept row.
        flips: ``(B, 2)`` rates at which binary labels were flipped.
        labels: ``(B, n)`` most probable true classes.
    """

    theta: Tensor
    weights: Tensor
    outliers: Tensor
    scores: Tensor
    cutoff: Tensor
    variance: Tensor
    l2: Tensor
    converged: Tensor
    n_iter: Tensor
    seen: Tensor | None = None
    flips: Tensor | None = None
    labels: Tensor | None = None
