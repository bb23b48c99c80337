"""The text of ``Fit.summary``."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_MOST_TABLES, _MOST_TERMS, _MOST_ROWS = 4, 50, 10


def listed(mask: Tensor) -> str:
    """The first positions of a ``(n,)`` mask."""
    rows = mask.nonzero()[:, 0].tolist()
    return ", ".join(map(str, rows[:_MOST_ROWS])) + (", ..." if len(rows) > _MOST_ROWS else "")


def _table(names: list[str], values: Tensor, errors: Tensor | None, factor: float) -> Iterator[str]:
    columns = {"coef": values}
    if errors is not None:
        columns |= {"stderr": errors, "coef/stderr": values / errors}
        columns |= {"[2.5%": values - factor * errors, "97.5%]": values + factor * errors}
    shown = [i for i in range(len(names)) if errors is not None or values[i] != 0]
    width = max(map(len, names))
    yield " " * width + "".join(f"{title:>13}" for title in columns)
    for i in shown[:_MOST_TERMS]:
        yield names[i].ljust(width) + "".join(f"{float(c[i]):>13.5g}" for c in columns.values())
    if len(shown) > _MOST_TERMS:
        yield f"... and {len(shown) - _MOST_TERMS} more"


def summarize(fit: Any, errors: Tensor | None, factor: Tensor, reason: str | None) -> str:
    names = ["intercept", *(fit.feature_names or [f"x{j}" for j in range(fit.coef.shape[-1])])]
    values = torch.cat([fit.intercept[..., None], fit.coef], -1).detach()
    errors = None if errors is None else errors.roll(1, -1)
    first = int(
        not bool(fit.intercept.any()) and (errors is None or not bool(errors[..., 0].any()))
    )
    lines = [f"Robust fit: loss {fit.loss}, method {fit.method}"]
    tables = list(itertools.islice(itertools.product(*map(range, values.shape[:-1])), _MOST_TABLES))
    previous = None
    for index in tables:
        problem = index[: fit.scale.ndim]
        if problem != previous:
            flagged = fit.outliers[problem]
            lines += ["", f"problem {problem}"] if problem else []
            share, scale = float(fit.contamination[problem]), float(fit.scale[problem])
            lines.append(
                f"{len(flagged)} rows, {int(flagged.sum())} flagged ({share:.1%}); "
                f"scale {scale:.4g}; {'' if fit.converged[problem] else 'NOT '}converged"
            )
            lines += [f"flagged rows: {listed(flagged)}"] if flagged.any() else []
        previous = problem
        lines.append(f"output {index[-1]}" if index != problem else "")
        table_errors = None if errors is None else errors[index][first:]
        lines += _table(names[first:], values[index][first:], table_errors, float(factor[problem]))
    if (more := values[..., 0].numel() - len(tables)) > 0:
        lines.append(f"... and {more} more problems or outputs")
    if reason:
        lines.append(f"No standard errors: {reason}.")
    return "\n".join(lines)
