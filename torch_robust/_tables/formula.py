"""From a formula and a table to the targets and the design matrix, by formulaic."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._input.convert import as_tensor
from .frames import Table, library
from .plain_values import packed, unpacked

INTERCEPT = "Intercept"
_IN_SECONDS = " (in seconds)"
_TEXT = re.compile(r"""(?<!Q\()(["'])[^"'()]*\1""")  # such as a level; Q("...") names a column
_TYPES = {"string": object, "boolean": bool, "integer": np.int64}
_TYPES |= dict.fromkeys(("floating", "mixed-integer-float", "decimal"), np.float64)


def _mentions(code: str, name: Any) -> bool:
    """Whether ``name`` stands in ``code`` as a variable, and not as a function or a keyword."""
    pattern = rf"(?<![\w.]){re.escape(str(name))}(?![\w(]|\s*=[^=])"
    quoted = f"`{name}`" in code
    return quoted or bool(re.search(pattern, re.sub("`[^`]*`", "", _TEXT.sub("", code))))


def _names_from(scope: Mapping[str, Any], formula: str) -> dict[str, Any]:
    return {name: scope[name] for name in re.findall(r"\w+", formula) if name in scope}


@contextmanager
def _explained(formula: str) -> Iterator[None]:
    errors = library("formulaic.errors")
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):  # fit reports non-finite rows
            warnings.simplefilter("error", errors.DataMismatchWarning)
            yield
    except (errors.FormulaicError, errors.DataMismatchWarning, TypeError) as error:
        if levels := re.search(r"nominated levels .*?(\{.*\})", str(error)):
            raise ValueError(
                f"the frame has levels that the formula {formula!r} was not fitted with: "
                f"{levels[1]}; leave those rows out, or fit again with them"
            ) from None
        raise ValueError(f"the formula {formula!r} cannot be used: {error}") from error


def _usable(series: Any) -> Any:
    """A column without gaps, in the one NumPy type of its kind that formulaic reads rightly."""
    pandas = library("pandas")
    kind = pandas.api.types.infer_dtype(series)
    if kind in ("date", "datetime"):
        return pandas.to_datetime(series)
    return series.astype(_TYPES[kind]) if kind in _TYPES else series


def _with_seconds(data: Any, terms: Any) -> Any:
    """Times that are factors of their own become seconds, as in ``fit``. They get a new column,
    since another factor may be a function of the same times, such as their month."""
    kinds = library("formulaic.parser.types")

    def in_seconds(factor: Any) -> Any:
        if factor.expr not in data or data[factor.expr].dtype.kind not in "mM":
            return factor
        data[factor.expr + _IN_SECONDS] = as_tensor(factor.expr, data[factor.expr]).numpy()
        return kinds.Factor(factor.expr + _IN_SECONDS, eval_method="lookup")

    return type(terms)([kinds.Term(map(in_seconds, term.factors)) for term in terms])


def _names(spec: Any) -> list[str]:
    return [name.replace(_IN_SECONDS, "") for name in spec.column_names]


@dataclass(frozen=True)
class Design:
    """The right-hand side of a formula, with the levels and constants that the table gave it.

    Attributes:
        formula: the whole of it, as it was given.
        others: the columns that a dot stands for.
        columns: those that the right-hand side reads.
        terms: the names of the matrix's columns.
        transforms: the state of functions such as ``center`` and ``bs``.
        levels: of each categorical factor.
        scope: the caller's names that the formula uses, which are not stored.
    """

    formula: str
    others: list[str]
    columns: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)
    transforms: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    scope: dict[str, Any] = field(default_factory=dict)

    @property
    def bias(self) -> bool:
        return INTERCEPT in self.terms[:1]

    @property
    def slopes(self) -> list[str]:
        return self.terms[self.bias :]

    def parsed(self) -> Any:
        known = {"__formulaic_variables_available__": self.others}
        with _explained(self.formula):
            sides = library("formulaic").Formula(self.formula, _context=known)
        single = library("formulaic.formula").SimpleFormula
        if not all(isinstance(getattr(sides, side, None), single) for side in ("lhs", "rhs")):
            raise ValueError(f"the formula {self.formula!r} must read 'target ~ terms'")
        if len(sides.lhs) != 1:
            raise ValueError(f"the formula {self.formula!r} must have one target; fit each in turn")
        return sides

    def _matrix(self, table: Table, terms: Any, columns: list[str]) -> tuple[np.ndarray, Any]:
        """The matrix, with NaN in rows that lack a value, and formulaic's account of it."""
        data = table.to_pandas(columns)
        complete = data.notna().all(axis=1).to_numpy()
        data = data if complete.all() else data[complete].reset_index(drop=True)
        for name in columns:
            data[name] = _usable(data[name])
            if data[name].dtype == "category" and not self.terms:  # the levels are not yet fixed
                data[name] = data[name].cat.remove_unused_categories()
        categorical = library("formulaic.parser.types").Factor.Kind.CATEGORICAL
        spec = library("formulaic").ModelSpec(
            formula=_with_seconds(data, terms),
            materializer="pandas",
            na_action="ignore",
            output="numpy",
            transform_state=dict(self.transforms),
            encoder_state={k: (categorical, {"categories": v}) for k, v in self.levels.items()},
        )
        with _explained(self.formula):
            matrix = spec.get_model_matrix(data, context=self.scope)
        values = np.asarray(matrix, np.float64)
        if not complete.all():
            values, known = np.full((len(table), values.shape[1]), np.nan), values
            values[complete] = known
        return values, matrix.model_spec

    def _columns_of(self, table: Table, terms: Any) -> list[str]:
        factors = [factor for term in terms for factor in term.factors]
        for factor in factors:
            if factor.eval_method.value == "lookup":
                table.require(factor.expr, "the formula")
        code = " ".join(f.expr for f in factors if f.eval_method.value == "python")
        bare = {f.expr for f in factors if f.eval_method.value == "lookup"}
        return [name for name in table.columns if name in bare or _mentions(code, name)]

    def targets(self, table: Table, checked: str | None) -> tuple[Any, Any]:
        """The targets and any checked ones, as pandas Series. The same function is applied to both.

        A bare column comes as it is, since it may hold text labels.
        """
        terms = self.parsed().lhs
        columns = self._columns_of(table, terms)
        if columns == [factor.expr for factor in terms[0].factors]:
            return table.column(columns[0]), None if checked is None else table.column(checked)
        values, spec = replace(self, transforms={}, levels={})._matrix(table, terms, columns)
        if values.shape[1] != 1:
            raise ValueError(f"the target of {self.formula!r} must be one column of numbers")
        series = library("pandas").Series
        if checked is None:
            return series(values[:, 0]), None
        if len(columns) != 1:
            raise ValueError(f"checked needs a target made of one column, not of {columns}")
        answers = Table(table.column(checked).to_frame(columns[0]))
        fitted = replace(self, transforms=spec.transform_state, levels={})
        return series(values[:, 0]), series(fitted._matrix(answers, terms, columns)[0][:, 0])

    def matrix(self, table: Table, scope: Mapping[str, Any]) -> np.ndarray:
        """Of new rows, without the intercept."""
        for name in self.columns:
            table.require(name, "the formula")
        design = replace(self, scope=_names_from(scope, self.formula) | self.scope)
        values, spec = design._matrix(table, self.parsed().rhs, self.columns)
        if _names(spec) != self.terms:
            raise ValueError(
                f"the frame gives the terms {_names(spec)}, but the fit has {self.terms}; "
                "give each column the type that it was fitted with"
            )
        return values[:, self.bias :]

    def state_dict(self) -> Any:
        return packed({name: value for name, value in vars(self).items() if name != "scope"})

    @classmethod
    def from_state_dict(cls, state: Any) -> Design:
        return cls(**unpacked(state))


def design_of(
    table: Table, formula: Any, reserved: Collection[Any], scope: Mapping[str, Any]
) -> tuple[Design, np.ndarray]:
    """The design and its matrix, without the intercept. A dot leaves out the ``reserved``."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x', not {type(formula).__name__}")
    others = [name for name in table.columns if name not in {*map(str, reserved)}]
    names = _names_from(scope, formula)
    # No variable of the caller's may stand in for a missing column.
    names = {k: v for k, v in names.items() if not (isinstance(v, Sized) and len(v) == len(table))}
    design = Design(formula, others, scope=names)
    terms = design.parsed().rhs
    columns = design._columns_of(table, terms)
    values, spec = design._matrix(table, terms, columns)
    if not spec.column_names:
        raise ValueError(f"the formula {formula!r} has no terms; write 1 for an intercept alone")
    states = {name: state for name, (_, state) in spec.encoder_state.items()}
    design = replace(
        design,
        columns=columns,
        terms=_names(spec),
        transforms=spec.transform_state,
        levels={name: [*s["categories"]] for name, s in states.items() if "categories" in s},
    )
    return design, values[:, design.bias :]
