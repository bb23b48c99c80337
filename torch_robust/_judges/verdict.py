"""What a judge hands to the solver and to the report."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._core.problem import Problem
from .._solvers.classifier import Lesson


@dataclass(frozen=True)
class Evidence:
    """What the judge of labels knew of each row without its label. Checks are weighed against it.

    Attributes:
        logits: ``(B, k, n)`` of the softmax.
        local: ``(B, 0 to 2, k, n)`` scores of the neighbours and the prototypes.
        belief: ``(B,)``, the degree to which the judge found noise.
        project: maps a problem to its sketch.
        mean: ``(B, 1, q)`` of the sketch's columns.
        scale: the same for their scales.
    """

    logits: Tensor
    local: Tensor
    belief: Tensor
    project: Callable[[Problem], Problem]
    mean: Tensor
    scale: Tensor


class Verdict(NamedTuple):
    """The rows' weights for the final fit, on the flat batch and in the screened units.

    Attributes:
        weights: ``(B, n)``, each row's given weight times its chance of being clean.
        outliers: ``(B, n)`` bool.
        poison: ``(B, n)`` bool, the outliers that were found by their features.
        scores: ``(B, n)``, or ``None`` if no row was judged.
        cutoff: ``(B,)`` score beyond which rows are flagged.
        theta: ``(B, k, p)``, near the answer.
        n_iter: ``(B,)`` of the judge, or of a named method.
        converged: ``(B,)`` of a named method.
        retained: ``(B,)`` share of a kept row's information that is left, given that the weights
            follow the fit.
        variance: ``(B, k)`` of the noise, where the kept rows alone would understate it.
        support: ``(B, s)`` columns of a sparse fit.
        flips: ``(B, 2, 2)`` rates at which binary labels were flipped: those that the fit allows
            for, and the likeliest.
        labels: ``(B, n)`` most probable true classes.
        lesson: the soft labels to train on, and the penalty that suits them.
        grouped: ``(B,)`` bool, whether the outliers may well be a real group.
        evidence: of the judge of labels.
        settled: ``(B, n)`` bool, the rows whose flags are borne out by checked rows like them.
        inferred: ``(B,)`` bool, whether unchecked rows train on classes that checks have inferred.
        cells: ``(B, k, n)`` bool, which of several outputs are likely to be wrong.
    """

    weights: Tensor
    outliers: Tensor
    poison: Tensor
    scores: Tensor | None = None
    cutoff: Tensor | None = None
    theta: Tensor | None = None
    n_iter: Tensor | None = None
    converged: Tensor | None = None
    retained: Tensor | None = None
    variance: Tensor | None = None
    support: Tensor | None = None
    flips: Tensor | None = None
    labels: Tensor | None = None
    lesson: Lesson | None = None
    grouped: Tensor | None = None
    evidence: Evidence | None = None
    settled: Tensor | None = None
    inferred: Tensor | None = None
    cells: Tensor | None = None


def all_clean(weights: Tensor) -> Verdict:
    return Verdict(weights=weights, outliers=weights < 0, poison=weights < 0)
