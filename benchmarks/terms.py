"""The terms of the judge of values

For whoever changes that judge: a term should stay only if taking it out hurts several tables.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from torch_robust._judges.values import atoms, dependence, hypotheses, judge, tables
from torch_robust._ops.mixture import FACTOR, SHIFT, UNRELATED

from .harness import Report
from .judge import cases_of, swapped_cases, with_settings


def _without_kind(kind: int) -> AbstractContextManager[Any]:
    fit_mixtures = hypotheses.fit_mixtures

    def without(rows: Any, kinds: torch.Tensor, start: torch.Tensor, settings: Any) -> Any:
        fits = fit_mixtures(rows, kinds * (kinds != kind), start, settings)
        return fits._replace(objective=fits.objective.masked_fill(kinds == kind, -torch.inf))

    return patch.object(hypotheses, "fit_mixtures", without)


def _stiff(position: int, keep: Callable[[Any], int]) -> AbstractContextManager[Any]:
    """Holds the coefficients of the mode (0) or of the log-scale (1) at zero, but for the first."""
    priors = tables._priors

    def stiff(*arguments: Any) -> list[torch.Tensor]:
        parts = list(priors(*arguments))
        parts[position][:, keep(arguments[-1]) :] = 1e8
        return parts

    return patch.object(tables, "_priors", stiff)


TERMS: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "nothing": nullcontext,
    "the mode's ramps and bends": lambda: _stiff(0, lambda settings: 1 + settings.linear),
    "unequal noise": lambda: _stiff(1, lambda _: 1),
    "skew": lambda: with_settings(skew_precision=1e8),
    "heavy tails": lambda: with_settings(most_eta=judge.SETTINGS.least_eta),
    "far targets' discount": lambda: with_settings(discount=1),
    "the scaled copy": lambda: _without_kind(FACTOR),
    "the shifted copy": lambda: _without_kind(SHIFT),
    "unrelated targets": lambda: _without_kind(UNRELATED),
    "codes": lambda: patch.object(atoms, "_EXCESS", (1e30,) * 3),
    "the convention of nines": lambda: patch.object(atoms, "_EXCESS", (5, 25, 25)),
    "the test of dependence": lambda: patch.object(dependence, "_STANDARD_ERRORS", 1e9),
    "the margin": lambda: patch.multiple(hypotheses, _MARGIN=1e-6, _PRICE=0),
    "a copy must stand out": lambda: patch.object(hypotheses, "_DISTINCT", (-2, -1)),
    "a clear minority": lambda: patch.object(hypotheses, "_MINORITY", (0, 1e-6)),
    "the features must predict": lambda: patch.object(hypotheses, "_FAR", (-2, -1)),
    "the exception for gross suspects": lambda: patch.object(hypotheses, "_GROSS", (1e9, 2e9)),
}


def terms(report: Report) -> None:
    """What each term is worth

    Each term is taken out alone. The problems are one split of every case with up to 3,000 training
    rows, another with 300, and the swapped ones. A problem is *worse* or *better* if its test loss
    changes by over 5%. The exception for gross suspects serves a stretch of wrong readings along a
    feature, which none of these problems has. That a copy must stand out saves real rows in a few
    clean problems, whose test loss changes too little to be counted.
    """
    cases = [*cases_of(report, 0, 3000), *cases_of(report, 1, 300), *swapped_cases(report)]
    clean, names = np.array([not c.hit.any() for c in cases]), np.array([c.name for c in cases])
    errors = {}
    for term, without in TERMS.items():
        with without():
            errors[term] = np.array([case.error(case.fit(report)) for case in cases])

    def row(term: str) -> list[Any]:
        ratio = errors[term] / errors["nothing"]
        worse, better = ratio > 1.05, ratio < 1 / 1.05
        counts = (f"{(worse & of).sum()}, {(better & of).sum()}" for of in (clean, ~clean))
        return [term, *counts, len(set(names[worse])), ratio.max()]

    header = [f"{clean.sum()} clean: worse, better", f"{(~clean).sum()} corrupt: worse, better"]
    report.table(
        ["taken out", *header, "tables with a worse one", "worst ratio"], map(row, [*TERMS][1:])
    )


SECTIONS = (terms,)
