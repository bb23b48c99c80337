"""The text of ``Fit.summary``."""

from __future__ import annotations

import itertools
import math
import operator
import textwrap
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._input.options import AMOUNTS

_MOST_TABLES, _MOST_TERMS, _MOST_ROWS = 4, 50, 10


def listed(mask: Tensor) -> str:
    """The first positions of a ``(n,)`` mask."""
    rows = mask.nonzero()[:, 0].tolist()
    return ", ".join(map(str, rows[:_MOST_ROWS])) + (", ..." if len(rows) > _MOST_ROWS else "")


def findings(fit: Any) -> Any:
    """Each problem's findings in words, nested as the batch is."""
    unusable = fit.outliers & fit.scores.isposinf()
    targets = (fit.outliers & ~fit.poison & ~unusable).any(-1)
    # Rows may be weighted down though none is sure enough to be flagged.
    targets |= (fit.distance > 0) & ~(fit.outliers & ~unusable).any(-1)
    unrecorded = fit.distance.isnan()
    kinds = {
        "outliers": targets & unrecorded,
        "wrong targets": targets & ~unrecorded,
        "poison": fit.poison.any(-1),
        "unusable rows": unusable.any(-1),
    }

    def words(marks: list[Any]) -> Any:
        if isinstance(marks[0], list):
            return [words(inner) for inner in marks]
        return " and ".join(itertools.compress(kinds, marks)) or "nothing"

    return words(torch.stack(list(kinds.values()), -1).tolist())


def in_units(distance: float, loss: str) -> str:
    units = {"squared": "times the noise", "poisson": "in log-rate", "hinge": "in margin"}
    units |= dict.fromkeys(AMOUNTS, "in the log of the mean")
    return f"{distance:.3g} {units.get(loss, 'in log-odds')}"


def _distance(fit: Any, problem: tuple[int, ...]) -> str:
    distance = float(fit.distance[problem])
    if distance == 0 or math.isnan(distance):
        return "; this is the plain fit" * (distance == 0)
    return f"; predictions differ from the plain fit's by {in_units(distance, fit.loss)}"


def _review(fit: Any, problem: tuple[int, ...]) -> Iterator[str]:
    checked = fit.checked[problem]
    if checked.any():
        wrong = int((checked & fit.outliers[problem] & fit.scores[problem].isfinite()).sum())
        yield f"{int(checked.sum())} rows were checked, and {wrong} of them had a wrong target"
        if wrong == checked.sum() < len(checked):
            yield "corrections alone are no sample: record the rows that were found right too"


def _advice(fit: Any) -> str | None:
    """What "nothing" means, if that is what any problem found."""
    nothing = ~(fit.outliers & fit.scores.isfinite()).any(-1) & (fit.distance == 0)
    nothing &= ~fit.checked.all(-1)
    if not nothing.any():
        return None
    labels = fit.suggested_labels is not None
    unseen = (
        "the errors of rules and crowds follow the features"
        if labels
        else "errors that are small, or that follow the features, blend in"
    )
    return (
        "Finding nothing means that no target stood out, or that contamination was 0. It does not "
        "mean that the "
        f"targets are right: {unseen}, and cannot be told from signal. To find out, have a person "
        f"look at the rows of fit.to_check({50 if labels else 10}), and fit again with their "
        "answers as checked=."
    )


def _penalty(l2: Tensor) -> Iterator[str]:
    least, most = float(l2.amin()), float(l2.amax())
    if most > 0:
        size = f"{most:.3g}" if least == most else f"{least:.3g} to {most:.3g}, by column"
        yield f"ridge penalty: l2 = {size}; it shrinks the coefficients, and l2=0 turns it off"


def _table(names: list[str], values: Tensor, errors: Tensor | None, factor: float) -> Iterator[str]:
    columns = {"coef": values}
    if errors is not None:
        columns |= {"stderr": errors, "coef/stderr": values / errors}
        columns |= {"[2.5%": values - factor * errors, "97.5%]": values + factor * errors}
    shown = range(len(names)) if errors is not None else values.nonzero()[:, 0].tolist()
    constant = [] if errors is None else ((values == 0) & (errors == 0)).nonzero()[:, 0].tolist()
    shown = [i for i in shown if i not in constant]
    width = max(map(len, names))
    yield " " * width + "".join(f"{title:>13}" for title in columns)
    for i in shown[:_MOST_TERMS]:
        yield names[i].ljust(width) + "".join(f"{float(c[i]):>13.5g}" for c in columns.values())
    if len(shown) > _MOST_TERMS:
        yield f"... and {len(shown) - _MOST_TERMS} more"
    if constant:
        left_out = ", ".join(names[i] for i in constant[:_MOST_ROWS])
        yield f"left out as constant: {left_out}" + ", ..." * (len(constant) > _MOST_ROWS)


def summarize(fit: Any, errors: Tensor | None, factor: Tensor, reason: str | None) -> str:
    names = ["intercept", *(fit.feature_names or [f"x{j}" for j in range(fit.coef.shape[-1])])]
    values = torch.cat([fit.intercept[..., None], fit.coef], -1).detach()
    errors = None if errors is None else errors.roll(1, -1)
    first = int(
        not bool(fit.intercept.any()) and (errors is None or not bool(errors[..., 0].any()))
    )
    power = f" with power {fit.power:g}" if fit.loss == "tweedie" else ""
    lines = [f"Robust fit: loss {fit.loss}{power}, method {fit.method}"]
    if fit.classes:
        shown = ", ".join(f"{i} = {name}" for i, name in enumerate(fit.classes[:_MOST_ROWS]))
        lines.append(f"classes: {shown}" + ", ..." * (len(fit.classes) > _MOST_ROWS))
    axes: list[Sequence[int]] = [range(size) for size in values.shape[:-1]]
    if fit._numbers and fit.loss == "cross_entropy":
        axes[-1], count = fit._numbers, len(axes[-1])
        lines.append(f"{count - len(fit._numbers)} of {count} classes have no rows, and no table")
    elif fit._numbers:
        lines.append("classes: {} is negative, {} is positive".format(*fit._numbers))
    tables = list(itertools.islice(itertools.product(*axes), _MOST_TABLES))
    previous, found = None, findings(fit)
    for index in tables:
        problem = index[: fit.scale.ndim]
        if problem != previous:
            flagged = fit.outliers[problem]
            lines += ["", f"problem {problem}"] if problem else []
            share, scale = float(fit.contamination[problem]), float(fit.scale[problem])
            rows = (fit.weights[problem] > 0) | flagged  # without padding, which has weight 0
            lines.append(
                f"{int(rows.sum())} rows, {int(flagged.sum())} flagged ({share:.1%}); "
                f"scale {scale:.4g}; {'' if fit.converged[problem] else 'NOT '}converged"
            )
            what = reduce(operator.getitem, problem, found)
            lines.append(f"found {what}{_distance(fit, problem)}")
            lines += [f"flagged rows: {listed(flagged)}"] if flagged.any() else []
            lines += _review(fit, problem)
            lines += _penalty(fit.l2[problem])
        previous = problem
        lines.append(f"output {index[-1]}" if index != problem else "")
        table_errors = None if errors is None else errors[index][first:]
        lines += _table(names[first:], values[index][first:], table_errors, float(factor[problem]))
    if (more := math.prod(map(len, axes)) - len(tables)) > 0:
        lines.append(f"... and {more} more problems or outputs")
    if reason:
        lines.append(f"No standard errors: {reason}.")
    if advice := _advice(fit):
        lines += ["", *textwrap.wrap(advice, 100)]
    return "\n".join(lines)
