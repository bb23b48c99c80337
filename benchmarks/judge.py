"""The judge of values and counts

Whether [the judge](../values.md) converges, how steady it is, and whether its two paths agree. A
*case* is one of the 20 tables of the [field suite](field.md), either untouched or with one kind of
corruption in 20% of its training targets. A *swapped* problem predicts one of a table's columns
from the others, on up to 3,000 untouched rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from sklearn.metrics import mean_poisson_deviance, mean_squared_error

import torch_robust as tr
from torch_robust._core import native
from torch_robust._judges.values import few_rows, judge

from .batches import quiet_fit
from .corruptions import KINDS, wrong_values
from .harness import MissingError, Report, array, at_most
from .splits import SPLITS

_SUBSETS = 12  # of each table


class Case(NamedTuple):
    name: str
    kind: str
    loss: str
    x: np.ndarray
    y: np.ndarray
    hit: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray

    def fit(self, report: Report, **options: Any) -> tr.Fit:
        return quiet_fit(*report.tensors(self.x, self.y), self.loss, **options)

    def error(self, fit: tr.Fit) -> float:
        measure = mean_squared_error if self.loss == "squared" else mean_poisson_deviance
        return float(measure(self.y_test, array(fit.predict_mean(self.x_test))))


@cache
def _tables(folder: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    files = {path.stem: np.load(path) for path in sorted(folder.glob("*.npz"))}
    return {
        name: (data["x"].astype(float), data["y"].astype(float)) for name, data in files.items()
    }


def _case(
    report: Report, name: str, x: np.ndarray, y: np.ndarray, kind: str, draw: int, rows: int
) -> Case:
    rng, counts = report.rng(draw), name.startswith("count") and kind != "swapped"
    train, test = np.split(rng.permutation(len(y)), [min(int(0.7 * len(y)), rows)])
    given, hit = wrong_values(rng, x[train], y[train], kind, counts)
    loss = "poisson" if counts else "squared"
    return Case(name, kind, loss, x[train], given, hit, x[test], y[test])


def cases_of(report: Report, draw: int, rows: int = 10_000) -> Iterator[Case]:
    for name, (x, y) in _tables(report.file("tables")).items():
        for kind in KINDS.get(name.split("_")[0], ()):
            yield _case(report, name, x, y, kind, draw, rows)


def swapped_cases(report: Report) -> Iterator[Case]:
    for name, (table, _) in _tables(report.file("tables")).items():
        amounts = [j for j, column in enumerate(table.T) if len(np.unique(column)) > 20]
        for j in report.rng().permutation(amounts)[:5]:
            case = _case(report, name, np.delete(table, j, 1), table[:, j], "swapped", 0, 3000)
            if case.error(case.fit(report, contamination=0)) > 1e-6 * case.y.var():
                yield case


def with_settings(**changes: float) -> AbstractContextManager[Any]:
    return patch.object(judge, "SETTINGS", judge.SETTINGS._replace(**changes))


def convergence(report: Report) -> None:
    """Ten times the rounds

    Each case is fitted again with no tolerance, with no hypothesis given up, and for ten times the
    rounds that it took. Only a mixture that no step can raise stops sooner. As in the field suite,
    a case's test loss is the median of three splits.
    """

    def losses(case: Case) -> list[float]:
        fit = case.fit(report)
        with with_settings(tolerance=0, patience=1e30, max_rounds=10 * int(fit.n_iter)):
            return [case.error(fit), case.error(case.fit(report)), int(fit.n_iter)]

    def row(label: str, draws: list[list[Case]]) -> list[Any]:
        usual, longer, rounds = np.median([list(map(losses, cases)) for cases in draws], 0).T
        change = 100 * np.abs(longer / usual - 1)
        worst = draws[0][change.argmax()]
        largest = f"{at_most(change.max(), 2)}, {worst.name} {worst.kind}"
        return [
            f"{len(usual)} {label}",
            f"{np.median(rounds):.0f}",
            int((change > 2).sum()),
            largest,
        ]

    draws = [list(cases_of(report, split)) for split in range(SPLITS)]
    report.table(
        ["problems", "median rounds", "changed by over 2%", "largest change, %"],
        [row("cases", draws), row("swapped", [list(swapped_cases(report))])],
    )


def stability(report: Report) -> None:
    """The seed, the order and one row

    Twelve subsets of each table, of up to 600 rows, clean or with 15% of the targets corrupted.
    Cells give the percentage of them in which some coefficient moves by over 2 standard errors.
    """

    def moves(x: np.ndarray, y: np.ndarray, loss: str, draw: int) -> list[bool]:
        case, order = Case("", "", loss, x, y, y, x, y), report.rng(draw).permutation(len(y))
        fit = case.fit(report)
        others = (
            case.fit(report, generator=torch.Generator().manual_seed(draw)),
            case._replace(x=x[order], y=y[order]).fit(report),
            case._replace(x=x[1:], y=y[1:]).fit(report),
        )
        return [bool(((other.coef - fit.coef).abs() > 2 * fit.stderr).any()) for other in others]

    def row(kind: str) -> list[Any]:
        moved = []
        for name, (x, y) in _tables(report.file("tables")).items():
            counts = name.startswith("count")
            for draw in range(_SUBSETS * (kind in KINDS.get(name.split("_")[0], ()))):
                rng = report.rng(draw)
                rows = rng.permutation(len(y))[:600]
                given = wrong_values(rng, x[rows], y[rows], kind, counts, share=0.15)[0]
                moved.append(moves(x[rows], given, "poisson" if counts else "squared", draw))
        return [kind, len(moved), *(at_most(share, 2) for share in 100 * np.mean(moved, 0))]

    header = ["targets", "subsets", "another seed", "another order", "one row less"]
    report.table(header, map(row, KINDS["reg"]))


def paths(report: Report) -> None:
    """The compiled path and the torch path

    One split of every case.
    """
    if not tr.native_available() or report.device.type != "cpu":
        raise MissingError("the kernels are not in use")
    agreement = []
    for case in cases_of(report, 0):
        compiled = case.fit(report).outliers
        with native.using("torch"):
            agreement.append(100 * float((case.fit(report).outliers == compiled).double().mean()))
    figures = [f"{value:.2f}" for value in (np.mean(agreement), min(agreement))]
    report.table(
        ["cases", "mean % of flags that agree", "least", "cases under 99.5%"],
        [[len(agreement), *figures, at_most(int(np.sum(np.array(agreement) < 99.5)), 0)]],
    )


def small_tables(report: Report) -> None:
    """Small tables

    Thirty subsets of 21 rows from each regression, with its three columns of most distinct values.
    Three targets are moved up or down by 7 standard deviations of the table's residuals, or none.
    """
    rng, parts = report.rng(), []
    for name, (x, y) in _tables(report.file("tables")).items():
        if name.startswith("reg"):
            x = x[:, np.argsort([-len(np.unique(column)) for column in x.T], kind="stable")[:3]]
            rows = np.stack([rng.permutation(len(y))[:21] for _ in range(30)])
            sd = float(tr.fit(x, y, contamination=0).scale)
            parts.append((x[rows], y[rows], 7 * sd * rng.choice([-1, 1], rows.shape)))
    x, y, errors = map(np.concatenate, zip(*parts, strict=True))

    def row(label: str, limit: int) -> list[Any]:
        with patch.object(few_rows, "_FEW_ROWS", limit):
            clean, dirty = (
                array(Case("", "", "squared", x, given, y, x, y).fit(report).outliers)
                for given in (y, y + errors * (np.arange(21) < 3))
            )
        return [label, 100 * dirty[:, :3].mean(), 100 * clean.mean(), 100 * clean.any(1).mean()]

    report.table(
        ["", "% of moved rows flagged", "% of untouched rows", "% of untouched tables with a flag"],
        [row("default", few_rows._FEW_ROWS), row("without the test of a mean shift", 0)],
    )


SECTIONS = (convergence, stability, paths, small_tables)
