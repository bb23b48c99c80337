"""The result of ``fit_table``."""

from __future__ import annotations

import inspect
import itertools
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._results.fit import Fit
from .._results.frame import restored_index, stored_index
from .._results.inference import critical_value
from .._results.members import member
from .._results.state import check_stamp, stamp
from .._solvers.losses import mean_of
from .formula import Design
from .frames import Table, library, native_frame
from .groups import Batch, comparable, groups_of, listed
from .plain_values import packed, unpacked
from .span import Span

_OF_TERMS = "term", "estimate", "stderr", "lower", "upper"
_OF_GROUPS = "size", "outliers", "scale", "distance", "found", "converged", "note"


def check_by(names: list[Any]) -> list[Any]:
    for name in names:
        if isinstance(name, str) and name in _OF_TERMS + _OF_GROUPS:
            raise ValueError(f"by={name!r} is also a column of the results; rename it")
    if len({*map(str, names)}) < len(names):
        raise ValueError(f"by names a column twice: {names}")
    return names


class Part(NamedTuple):
    """The fit of one batch. ``doubted`` marks the groups whose outliers may well be real."""

    batch: Batch
    fit: Fit
    span: Span
    doubted: Tensor


@dataclass(eq=False, repr=False)
class TableFit:
    """One fit for each group of a table. Its frames are of the kind that was fitted.

    ``fits[key]`` is one group's :class:`Fit`. The key is a value of ``by``, a tuple for several
    columns, and ``()`` without ``by``. Iteration gives the keys in sorted order.
    """

    _kind: str
    _index: Any
    _keys: dict[Any, Any]
    _design: Design
    _offset: str | None
    _classes: list[str] | None
    _parts: list[Part]
    _fitted: Tensor = field(init=False)

    @cached_property
    def coefficients(self) -> Any:
        """A long table: the ``by`` columns, ``term``, ``estimate``, ``stderr``, and the ``lower``
        and ``upper`` ends of a 95% interval. A term that a group cannot estimate has NaN."""

        def errors(part: Part) -> Tensor:
            fit = part.fit
            if fit._errors is None:
                return self._terms(part, fit.intercept, fit.coef) * torch.nan
            return self._terms(part, fit.intercept_stderr, fit.stderr)

        estimate = self._by_group(lambda part: self._terms(part, part.fit.intercept, part.fit.coef))
        stderr = self._by_group(errors)
        reach = stderr * self._by_group(lambda p: critical_value(0.95, p.fit._freedom))[:, None]
        numbers = (
            v.flatten().numpy() for v in (estimate, stderr, estimate - reach, estimate + reach)
        )
        columns = zip(_OF_TERMS, [self._design.terms * len(self), *numbers], strict=True)
        return self._keyed(np.arange(len(self)).repeat(estimate.shape[1]), dict(columns))

    @cached_property
    def rows(self) -> Any:
        """On the frame's own index: ``outlier``, ``score`` and ``weight`` as in a :class:`Fit`, and
        ``fitted``, as :meth:`predict` gives it."""
        names = {"outlier": "outliers", "score": "scores", "weight": "weights"}
        columns = {title: self._by_row(name).numpy() for title, name in names.items()}
        return native_frame(
            self._kind, columns | {"fitted": self._fitted.numpy().copy()}, self._index
        )

    @cached_property
    def groups(self) -> Any:
        """The ``by`` columns, ``size``, the number of ``outliers``, and ``scale``, ``distance``,
        ``found`` and ``converged`` as in a :class:`Fit`. A ``note`` says what else is amiss."""
        enough = self._by_group(lambda part: part.span.enough)
        found = [words for part in self._parts for words in part.fit.found]
        numbers = (
            self._by_group(lambda part: (part.batch.rows >= 0).sum(1)),
            self._by_group(lambda part: part.fit.outliers.sum(1)),
            self._by_group(lambda part: part.fit.scale).masked_fill(~enough, torch.nan),
            self._by_group(lambda part: part.fit.distance),
        )
        words = [found[place] for place in self._places.tolist()]
        values = *(v.numpy() for v in numbers), words, self._converged().numpy(), [*self._notes()]
        return self._keyed(np.arange(len(self)), dict(zip(_OF_GROUPS, values, strict=True)))

    def predict(self, frame: Any) -> Any:
        """Each row's expected target under its group's fit, as a Series of the frame's kind.

        That is a probability under the logistic loss, and the margin under the hinge loss. It is
        NaN where a value is missing, or where the group's rows could not estimate it.

        Raises:
            ValueError: for a missing column, or a group or a level that was not fitted.
        """
        table, caller = Table(frame), inspect.currentframe().f_back  # type: ignore[union-attr]
        scope = ChainMap(caller.f_locals, caller.f_globals)  # type: ignore[union-attr]
        codes, keys = groups_of(table, [*self._keys])
        means = self._fitted[:0]
        if len(table):
            named = listed({name: column.to_list() for name, column in keys.items()})
            if unknown := [key for key in named if key not in self._numbers]:
                shown = [key[0] if len(key) == 1 else key for key in unknown[:5]]
                raise ValueError(f"the frame has groups that were not fitted, such as {shown}")
            x = torch.from_numpy(np.array(self._design.matrix(table, scope)))
            offset = (
                None
                if self._offset is None
                else x.new_tensor(table.numbers(self._offset, "offset"))
            )
            means = self._means(
                x, offset, codes.new_tensor([*map(self._numbers.get, named)])[codes]
            )
        return native_frame(table.kind, {"fitted": means.numpy()}, table.index)["fitted"]

    def __len__(self) -> int:
        return len(self._places)

    def __iter__(self) -> Iterator[Any]:
        return (key[0] if len(key) == 1 else key for key in self._numbers)

    def __getitem__(self, key: Any) -> Fit:
        whole = tuple(map(comparable, key if isinstance(key, tuple) else (key,)))
        if whole not in self._numbers:
            raise KeyError(
                f"there is no group {key!r}; the keys begin {[*itertools.islice(self, 5)]}"
            )
        number, place = self._members[self._numbers[whole]].tolist()
        part = self._parts[number]
        rows = part.batch.rows[place]
        rows = rows[rows >= 0]
        result = member(part.fit, place, len(rows))
        result.feature_names, result.classes = self._design.slopes or None, self._classes
        result.converged = result.converged & bool(part.span.enough[place])
        result._index = (
            library("pandas").Index(rows.numpy())
            if self._index is None
            else self._index[rows.numpy()]
        )
        return result

    def __repr__(self) -> str:
        return (
            f"TableFit({self._design.formula!r}, groups={len(self)}, "
            f"outliers={int(self._by_row('outliers').sum())} of {len(self._fitted)})"
        )

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values for ``torch.save``; they load with ``weights_only=True``."""
        parts = [
            {"batch": [*batch], "fit": fit.state_dict(), "span": [*span], "doubted": doubted}
            for batch, fit, span, doubted in self._parts
        ]
        return stamp("TableFit") | {
            "frame": self._kind,
            "index": stored_index(self._index),
            "keys": packed({name: column.to_list() for name, column in self._keys.items()}),
            "design": self._design.state_dict(),
            "offset": self._offset,
            "classes": self._classes,
            "parts": parts,
            "fitted": self._fitted,
        }

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> TableFit:
        """The fits that :meth:`state_dict` saved. Their ``predict`` runs the stored formula."""
        state = check_stamp(state, "TableFit")
        kind, series = state["frame"], library("narwhals").new_series
        keys = {k: series(k, v, backend=kind) for k, v in unpacked(state["keys"]).items()}
        parts = [
            Part(Batch(*p["batch"]), Fit.from_state_dict(p["fit"]), Span(*p["span"]), p["doubted"])
            for p in state["parts"]
        ]
        design, index = Design.from_state_dict(state["design"]), restored_index(state["index"])
        result = cls(kind, index, keys, design, state["offset"], state["classes"], parts)
        result._fitted = state["fitted"]
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return TableFit.from_state_dict, (self.state_dict(),)

    @cached_property
    def _numbers(self) -> dict[tuple[Any, ...], int]:
        keys = listed({name: column.to_list() for name, column in self._keys.items()})
        return {key: number for number, key in enumerate(keys)}

    @cached_property
    def _places(self) -> Tensor:
        """Of each group among those of all batches in a row."""
        return torch.cat([part.batch.groups for part in self._parts]).argsort()

    @cached_property
    def _members(self) -> Tensor:
        """``(G, 2)``: each group's batch, and its place there."""
        places = (torch.arange(len(part.batch.groups), device="cpu") for part in self._parts)
        pairs = [torch.stack([torch.full_like(v, i), v], 1) for i, v in enumerate(places)]
        return torch.cat(pairs)[self._places]

    def _by_group(self, value: Callable[[Part], Tensor]) -> Tensor:
        return torch.cat([value(part).cpu() for part in self._parts])[self._places]

    def _by_row(self, name: str) -> Tensor:
        first = getattr(self._parts[0].fit, name)
        values = first.new_empty(len(self._fitted) + 1, device="cpu")  # the last takes the padding
        for part in self._parts:
            values[part.batch.rows] = getattr(part.fit, name).cpu()
        return values[:-1]

    def _keyed(self, groups: np.ndarray, columns: dict[str, Any]) -> Any:
        keys = {name: column[groups] for name, column in self._keys.items()}
        if self._kind == "pandas":
            keys = {name: column.to_native().array for name, column in keys.items()}
        return native_frame(self._kind, keys | columns)

    def _estimable(self, part: Part) -> Tensor:
        return part.span.terms()[:, 1 - self._design.bias :]

    def _terms(self, part: Part, intercept: Tensor, slopes: Tensor) -> Tensor:
        """``(B, terms)``, with NaN for what is not estimable."""
        values = torch.cat([intercept[:, None], slopes[:, : len(self._design.slopes)]], 1).cpu()
        return values[:, 1 - self._design.bias :].masked_fill(~self._estimable(part), torch.nan)

    def _converged(self) -> Tensor:
        return self._by_group(lambda part: part.fit.converged.cpu() & part.span.enough)

    def _counts(self) -> tuple[int, int, int]:
        """Of unusable rows, of groups without an answer, and of those with doubted outliers."""
        unusable = sum(int((p.fit.outliers & p.fit.scores.isposinf()).sum()) for p in self._parts)
        doubted = self._by_group(lambda part: part.doubted)
        return unusable, int((~self._converged()).sum()), int(doubted.sum())

    def _notes(self) -> Iterator[str]:
        facts = (lambda p: p.span.enough), (lambda p: ~self._estimable(p)), (lambda p: p.doubted)
        for enough, lacking, doubted in zip(
            *(self._by_group(f).tolist() for f in facts), strict=True
        ):
            terms = ", ".join(itertools.compress(self._design.terms, lacking))
            notes = [f"cannot estimate {terms}"] * bool(terms)
            notes += ["its outliers may be real"] * doubted
            yield "; ".join(notes) if enough else "too few rows"

    def _means(self, x: Tensor, offset: Tensor | None, groups: Tensor) -> Tensor:
        """For ``(m, d)`` rows of the given ``(m,)`` groups."""
        coef = self._by_group(lambda part: part.fit.coef)[:, : x.shape[1]]
        margins = (x * coef[groups]).sum(1) + self._by_group(lambda p: p.fit.intercept)[groups]
        batch, place = self._members[groups].unbind(1)
        for number, part in enumerate(self._parts):
            if part.span.null.numel() or not bool(part.span.enough.all()):
                rows = (batch == number).nonzero()[:, 0]
                margins[rows[~part.span.covers(x[rows], place[rows])]] = torch.nan
        return mean_of(margins if offset is None else margins + offset, self._parts[0].fit.loss)
