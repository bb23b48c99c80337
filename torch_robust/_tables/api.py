"""``fit_table``."""

from __future__ import annotations

import inspect
import warnings
from collections import ChainMap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.numeric import widest
from .._core.shards import LOCAL
from .._fit import fit
from .._input.options import PER_ROW, RobustWarning, check_options
from .._input.targets import check_signs
from .formula import Design, design_of
from .frames import Table, library
from .groups import Batch, batches_of, groups_of
from .result import Part, TableFit, check_by
from .span import span_of

_OPTIONS = "power", "method", "contamination", "l2", "sparsity", "generator"


def _two_classes(y: Any, checked: Any) -> tuple[Any, Any, list[str] | None]:
    """Labels as 0 and 1, decided on the whole table, since a group may hold one class only."""
    pandas = library("pandas")
    levels = [*pandas.Categorical(y).remove_unused_categories().categories]
    if y.dtype.kind in "biuf" and (len(levels) != 2 or 0 <= levels[0] < levels[1] <= 1):
        return y, checked, None
    if len(levels) != 2:
        raise ValueError(f"the target must have two classes, but has {len(levels)}: {levels[:10]}")
    if checked is not None and (unknown := {*checked.dropna()} - {*levels}):
        raise ValueError(f"checked holds {unknown}, but the target's classes are {levels}")
    codes = {level: float(code) for code, level in enumerate(levels)}
    y, checked = (v if v is None else v.astype(object).map(codes) for v in (y, checked))
    return y, checked, [*map(str, levels)]


def _as_floats(values: Any, role: str) -> Tensor:
    try:
        return torch.from_numpy(np.array(values.to_numpy(np.float64, na_value=np.nan)))
    except (TypeError, ValueError):
        raise TypeError(f"{role} holds no numbers; for two classes use loss='logistic'") from None


def _per_row(
    table: Table, design: Design, roles: dict[str, Any], loss: str, power: float | None
) -> tuple[dict[str, Tensor], list[str] | None]:
    """The arguments of ``fit`` that have a value for each row, and the names of any classes.

    The target is NaN where another of them is missing, or where the loss cannot give it.
    """
    (y, answers), classes = design.targets(table, roles.get("checked")), None
    if loss in ("logistic", "hinge") and "var_weight" not in roles:
        y, answers, classes = _two_classes(y, answers)
    y, given = _as_floats(y, "the target"), {}
    for role in (role for role in PER_ROW if role in roles):
        if role == "cluster":
            codes = table.column(roles[role]).factorize()[0]
            values = torch.from_numpy(np.where(codes < 0, np.nan, codes))
        else:
            values = torch.from_numpy(table.numbers(roles[role], role))
        y = y.masked_fill(values.isnan(), torch.nan)
        given[role] = values if role == "offset" else values.masked_fill(values.isnan(), 1)
    options = check_options(loss, "auto", "auto", "auto", None, True, None, power)
    if options.power:
        weighted = torch.as_tensor(given.get("sample_weight", 1) * given.get("var_weight", 1)) > 0
        y = y.masked_fill(check_signs(y, weighted, options, LOCAL), torch.nan)
    if answers is not None:
        given["checked"] = _as_floats(answers, "checked")
    return given | {"y": y}, classes


def _fit_batch(
    batch: Batch, x: Tensor, per_row: dict[str, Tensor], device: torch.device, **options: Any
) -> Part:
    """Padding repeats the table's last row, with weight 0."""
    rows, present = x[batch.rows], batch.rows >= 0
    given = {name: values[batch.rows] for name, values in per_row.items()}
    given["sample_weight"] = given.get("sample_weight", 1.0) * present
    if "checked" in given:
        given["checked"] = given["checked"].masked_fill(~present, torch.nan)
    columns = rows if rows.shape[2] else rows.new_zeros(*present.shape, 1)  # an intercept alone
    given = {k: v.to(device, widest(device)) for k, v in (given | {"x": columns}).items()}
    with warnings.catch_warnings():  # they are given once, for the whole table
        warnings.simplefilter("ignore", RobustWarning)
        result = fit(**given, **options)  # type: ignore[arg-type]
    penalised = options.get("l2", "auto") not in ("auto", 0)
    span = span_of(rows, result.weights.cpu(), options["bias"], penalised)
    assert result._doubted is not None
    return Part(batch, result, span, result._doubted.cpu())


def _warnings(result: TableFit) -> Iterator[str]:
    unusable, unsolved, doubted = result._counts()
    if unusable:
        yield f"{unusable} rows with missing or impossible values are outliers, with weight 0"
    if unsolved:
        yield f"{unsolved} of {len(result)} groups are too small or did not converge; see .groups"
    if doubted:
        yield (
            f"in {doubted} of {len(result)} groups, rows with their own place in the features, or "
            "otherwise hard to tell from real ones, were removed; see the notes in .groups. If "
            "those rows are real, add a term that marks them, or pass their targets as checked"
        )


def fit_table(
    frame: Any,
    formula: str,
    by: str | Sequence[str] | None = None,
    loss: str = "squared",
    *,
    sample_weight: str | None = None,
    offset: str | None = None,
    var_weight: str | None = None,
    cluster: str | None = None,
    checked: str | None = None,
    device: torch.device | str = "cpu",
    **options: Any,
) -> TableFit:
    """One :func:`fit` of a formula for each group of a long table.

    A formula is Python code, as in statsmodels. Never build one from text that you do not trust.

    Args:
        frame: a pandas or polars DataFrame. The results are of the same kind.
        formula: such as ``"sales ~ price + day"``, in formulaic's grammar. Text and categorical
            columns are coded by treatment contrasts, with the levels of the whole table.
        by: the column or columns whose values name the groups. Without it there is one fit.
        loss: as for ``fit``, but not ``"cross_entropy"``.
        sample_weight: the name of a column that holds what ``fit`` takes under this name.
        offset: the same.
        var_weight: the same.
        cluster: the same.
        checked: the same; it is missing in the rows that nobody has checked.
        device: on which the fits run.
        options: ``power``, ``method``, ``contamination``, ``l2``, ``sparsity`` and ``generator``.

    Raises:
        ValueError, TypeError: for an unknown column, or what ``fit`` would refuse.

    Warns:
        RobustWarning: as ``fit`` does, but once for the whole table.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"shop": ["a", "b"] * 30, "price": range(60)})
        >>> table["sales"] = 200 - table.price * table.shop.map({"a": 1, "b": 2})
        >>> table.loc[7, "sales"] = 9999
        >>> fits = fit_table(table, "sales ~ price", by="shop")
        >>> fits.coefficients.query("term == 'price'").estimate.round(3).tolist()
        [-1.0, -2.0]
        >>> table.index[fits.rows.outlier].tolist()
        [7]
    """
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(f"fit_table takes no {unknown[0]}; it passes on {', '.join(_OPTIONS)}")
    if loss == "cross_entropy":
        raise ValueError("fit_table has one coefficient a term; for many classes use fit")
    table = Table(frame)
    if not len(table):
        raise ValueError("the frame has no rows; pass some data")
    names = [] if by is None else [*by] if isinstance(by, list | tuple) else [by]
    groups = groups_of(table, check_by(names))
    roles: dict[str, Any] = dict(
        zip(
            (*PER_ROW, "checked"),
            (sample_weight, offset, var_weight, cluster, checked),
            strict=True,
        )
    )
    roles = {role: name for role, name in roles.items() if name is not None}
    for role, name in roles.items():
        table.require(name, role)
    caller = inspect.currentframe().f_back  # type: ignore[union-attr]
    scope = ChainMap(caller.f_locals, caller.f_globals)  # type: ignore[union-attr]
    design, matrix = design_of(table, formula, [*names, *roles.values()], scope)

    per_row, classes = _per_row(table, design, roles, loss, options.get("power"))
    x, options = torch.from_numpy(np.array(matrix, order="C")), options | {"loss": loss}
    parts = [
        _fit_batch(batch, x, per_row, torch.device(device), bias=design.bias, **options)
        for batch in batches_of(groups.codes)
    ]
    result = TableFit(table.kind, table.index, groups.keys, design, offset, classes, parts)
    result._fitted = result._means(x, per_row.get("offset"), groups.codes)
    for message in _warnings(result):
        warnings.warn(message, RobustWarning, stacklevel=2)
    return result
