"""The result of ``fit``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from .._core.numeric import full_precision
from .._input.convert import as_tensor, column_names
from .._input.options import WIDE, check_count, check_offset
from .._input.sparse import is_sparse, sparse_linear
from .._input.text import UNLABELLED
from .._solvers.losses import mean_of
from .frame import frame_of, stored_index
from .inference import INFERRED, TOO_WIDE, critical_value, why_invalid
from .memory import Memory
from .picks import Features, features_from, rows_to_check
from .state import check_stamp, stamp
from .summary import findings, summarize


@dataclass(eq=False, repr=False, kw_only=True)
class Fit:
    """A linear model fitted to the clean rows, and the verdict on every row.

    Leading dimensions ``...`` are independent problems. ``k`` appears only with several outputs,
    with several tags, or with ``loss="cross_entropy"``. A row with several tags is an outlier if
    any of them is; it has their highest score, counted from a cut-off of 0, and their least weight.

    Attributes:
        coef: ``(..., d)`` or ``(..., k, d)``.
        intercept: ``(...)`` or ``(..., k)``; zero without a bias.
        outliers: ``(..., n)`` bool, the rows judged corrupt, and the checked ones that were wrong.
        poison: ``(..., n)`` bool, the outliers that were found by their features.
        scores: ``(..., n)``, higher is more suspect: the residual in standard deviations, or for
            classes the log-odds that the row is corrupt. Unusable rows score infinity, and
            unlabelled rows minus infinity.
        cutoff: ``(...)``, the score at which rows start to be flagged.
        weights: ``(..., n)``, each row's weight in the final fit.
        suggested_labels: ``(..., n)``, each row's most probable true class, as ``predict_label``;
            ``(..., n, k)`` for tags, and ``None`` for regression.
        scale: ``(...)``, the clean rows' noise level (root mean square over outputs). For counts
            and amounts it is the root of the dispersion, and for classes 1.
        contamination: ``(...)``, the flagged share of the rows.
        distance: ``(...)``, how far the answer is from the plain fit of all usable rows: the root
            mean square difference of their predictions over the kept rows. It is in units of
            ``scale`` for real values, and otherwise in log-rates or log-odds.
        l2: ``(..., d)``, the penalty that each coefficient got; ``(..., k, d)`` for tags. Outputs
            that were fitted apart give their mean.
        converged: ``(...)`` bool.
        n_iter: ``(...)`` iterations of the main stage.
        loss: as given to ``fit``.
        power: the power of the mean that the variance follows, under the log link; else ``None``.
        method: as given to ``fit``; ``"torrent_hd"`` for any sparse fit.
        feature_names: the columns of a DataFrame, else ``None``.
        classes: text labels in sorted order, which class indices point into; ``None`` for numbers.
    """

    coef: Tensor
    intercept: Tensor
    outliers: Tensor
    scores: Tensor
    cutoff: Tensor
    weights: Tensor
    suggested_labels: Tensor | None
    scale: Tensor
    contamination: Tensor
    l2: Tensor
    converged: Tensor
    n_iter: Tensor
    loss: str
    method: str
    feature_names: list[str] | None
    poison: Tensor
    distance: Tensor
    classes: list[str] | None = None
    power: float | None = None
    _numbers: list[int] | None = None  # of the classes that have rows, unless they are 0, 1, ...
    _freedom: Tensor
    _errors: Tensor | Callable[[], Tensor] | None = field(default=None)
    _plain: Fit | Callable[[], Fit] | None = field(default=None)
    _is_plain: bool = field(default=False)
    _given: Tensor | None = None  # the targets; formats 1 to 3 did not store them
    _checked: Tensor | None = None
    _offset: Tensor | None = None
    _cells: Tensor | None = None
    _index: Any = None
    _features: Features | None = None
    _memory: Memory | None = None
    _doubted: Tensor | None = None  # whether the rows that were removed may well be a real group

    @property
    def checked(self) -> Tensor:
        """``(..., n)`` bool, the rows whose true targets were given as ``checked``."""
        return torch.zeros_like(self.outliers) if self._checked is None else self._checked

    @property
    def cells(self) -> Tensor:
        """``(..., n, k)`` bool, which of several outputs or tags are wrong or unusable in each row.

        With one target a row it is ``outliers``. A named method drops the whole of such a row.
        """
        if self._cells is not None:
            return self._cells
        if self.intercept.ndim == self.scale.ndim or self.loss == "cross_entropy":
            return self.outliers
        return self.outliers[..., None].expand(*self.outliers.shape, self.intercept.shape[-1])

    @property
    def plain(self) -> Fit:
        """The ordinary fit of all usable rows, as ``contamination=0`` gives it.

        It is computed from the data on first use, or with the fit if that ran across ranks.
        """
        if self._is_plain:
            return self
        if self._plain is None:
            raise ValueError(
                "this fit was loaded without its data, which fit.plain needs; save "
                "fit.plain.state_dict() too, or fit again with contamination=0"
            )
        if callable(self._plain):
            self._plain = self._plain()
        return self._plain

    @property
    def found(self) -> Any:
        """What was found, in words: a string, or for a batch nested lists of them.

        It is ``"nothing"``, or names ``"wrong targets"``, ``"poison"`` and ``"unusable rows"``.
        """
        return findings(self)

    def predict(self, x: Any, offset: Any = None) -> Tensor:
        """``x @ coef + intercept + offset`` for ``(..., m, d)`` rows, or for one ``(d,)`` row.

        Like a head's ``forward``, this gives logits for classes and log-rates for counts. ``x`` may
        be one sparse matrix, whether or not the fitted one was.
        ``offset`` is a number or ``(..., m)``; without it, rates are per unit of exposure.
        """
        self._check_names(x)
        coef, intercept = self.coef, self.intercept
        rows = x if is_sparse(x) else as_tensor("x", x, coef.device)
        if tuple(rows.shape[-1:]) != coef.shape[-1:]:
            raise ValueError(
                f"x has shape {tuple(rows.shape)}, but the fit needs {coef.shape[-1]} columns"
            )
        outputs = intercept.ndim > self.scale.ndim
        if not outputs:
            coef, intercept = coef[..., None, :], intercept[..., None]
        with full_precision(coef.device):
            if is_sparse(rows):
                values = sparse_linear("x", rows, coef)
            else:
                dtype = torch.promote_types(rows.dtype, coef.dtype)
                values = rows.to(dtype) @ coef.to(dtype).mT
        values = values + (intercept if rows.ndim == 1 else intercept[..., None, :])
        if offset is not None:
            values = values + self._offset_like(offset, values)[..., None]
        return values if outputs else values[..., 0]

    def _offset_like(self, offset: Any, values: Tensor) -> Tensor:
        check_offset(self.loss)
        known = as_tensor("offset", offset, values.device).to(values.dtype)
        try:
            return known.expand(values.shape[:-1])
        except RuntimeError:
            raise ValueError(
                f"offset has shape {tuple(known.shape)}; give one per row, as "
                f"{tuple(values.shape[:-1])}"
            ) from None

    def predict_mean(self, x: Any, offset: Any = None) -> Tensor:
        """The expected target: a value, a rate, the probability of class 1, or of each class."""
        if self.loss == "hinge":
            raise ValueError("loss='hinge' gives no probabilities; use predict_label")
        values = self.predict(x, offset)
        if self.loss == "cross_entropy":
            return values.softmax(-1)
        return mean_of(values, self.loss)

    def predict_label(self, x: Any, offset: Any = None) -> Tensor:
        """The most probable class, as an index from 0; for tags, a 0 or a 1 for each.

        Two classes that were numbered other than 0/1 or -1/1 keep their numbers.
        """
        if self.suggested_labels is None:
            raise ValueError(f"loss={self.loss!r} has no classes; use predict")
        if self._numbers is not None:
            numbers, fit = self.suggested_labels.new_tensor(self._numbers), self
            if self.loss == "cross_entropy":  # classes without rows are spared the arithmetic
                coef, intercept = self.coef[..., numbers, :], self.intercept[..., numbers]
                fit = replace(self, coef=coef, intercept=intercept)
            return numbers.take(replace(fit, _numbers=None).predict_label(x, offset))
        values = self.predict(x, offset)
        return values.argmax(-1) if self.loss == "cross_entropy" else (values > 0).long()

    @property
    def stderr(self) -> Tensor:
        """Standard errors shaped like ``coef``, computed from the data on first use."""
        return self._standard_errors()[..., :-1]

    @property
    def intercept_stderr(self) -> Tensor:
        """Standard errors shaped like ``intercept``."""
        return self._standard_errors()[..., -1]

    def conf_int(self, level: float = 0.95) -> Tensor:
        """Confidence intervals for ``coef``: its shape, then the lower and the upper end."""
        factor = critical_value(level, self._freedom)
        reach = self.stderr * factor[(...,) + (None,) * (self.coef.ndim - factor.ndim)]
        return torch.stack([self.coef - reach, self.coef + reach], -1)

    def to_check(self, k: int, x: Any = None) -> Tensor:
        """The ``(..., k)`` positions of the rows that are most worth a person's time, best first.

        They are the rows whose true targets would say most about the others, and not the likeliest
        wrong ones. None was checked before. There are fewer than ``k`` if no more rows are left
        that took part in the fit. A probe of several positions a sample gives each row's
        coordinates, as ``(k, dimensions)``.

        Args:
            k: how many.
            x: the features that were fitted, which for a probe are the head's inputs. Only a fit
                that was loaded or copied needs them.

        Example:
            >>> from torch_robust import fit
            >>> x = torch.linspace(0, 1, 200)[:, None]
            >>> y = 30 * x[:, 0] + (37 * torch.arange(200.0)).sin()
            >>> y[::5] -= 20  # every fifth day is a holiday
            >>> first = fit(x, y)
            >>> checked = {row: y[row] for row in first.to_check(10).tolist()}  # all are right
            >>> first.outliers.sum(), fit(x, y, checked=checked).outliers.sum()
            (tensor(40), tensor(0))
        """
        count, given = check_count("k", k, 0), self._targets("to_check")
        if x is not None:
            self._check_names(x)
        features = self._features if x is None else features_from(x, self)
        if features is None:
            raise ValueError(
                "this fit was loaded or copied without its data; pass the features that were "
                "fitted, as to_check(k, x)"
            )
        with torch.no_grad(), full_precision(self.coef.device):
            return rows_to_check(self, given, features, count)

    def to_frame(self) -> Any:
        """A pandas frame with one row for each fitted row, on the index that ``x`` or ``y`` had.

        Its columns are ``given``, for classes ``suggested``, and ``score``, ``outlier``, ``weight``
        and ``checked``. Labels appear by name, and tags as tuples. The flagged rows of the frame
        that was fitted are ``frame[fit.to_frame().outlier]``.
        """
        targets = {"given": (given := self._targets("to_frame"))}
        if self.suggested_labels is not None and not given.is_floating_point():
            left_out = self.suggested_labels.eq(-1) & given.eq(UNLABELLED)  # by a probe's loader
            targets["suggested"] = self.suggested_labels.masked_fill(left_out, UNLABELLED)
        verdicts = {"score": self.scores, "outlier": self.outliers, "weight": self.weights}
        return frame_of(targets, verdicts | {"checked": self.checked}, self.classes, self._index)

    def summary(self) -> str:
        """A readable report: what was found, and the coefficients with their intervals."""
        reason = self._why_no_errors()
        errors = None if reason else self._standard_errors()
        rows = ("outliers", "poison", "scores", "weights", "checked")  # a probe has positions
        flat: Any = {name: getattr(self, name).flatten(self.scale.ndim) for name in rows}
        flat["_checked"] = flat.pop("checked")
        return summarize(replace(self, **flat), errors, critical_value(0.95, self._freedom), reason)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values for ``torch.save``; they load with ``weights_only=True``."""
        if callable(self._errors):
            self._standard_errors()
        values = {name.lstrip("_"): getattr(self, name) for name in _STORED}
        if self._numbers is None:
            del values["numbers"]
        values["index"] = stored_index(self._index)
        return stamp("Fit") | {
            name: value.detach().clone() if isinstance(value, Tensor) else value
            for name, value in values.items()
        }

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Fit:
        """The fit that :meth:`state_dict` saved."""
        state = check_stamp(state, "Fit")
        if state["version"] == 1:  # it recorded neither the kind of outlier nor the distance
            state |= {"poison": state["outliers"] & False, "distance": state["scale"] * torch.nan}
        state |= {key: state.get(key) for key in _OPTIONAL}
        return cls(**{name: state[name.lstrip("_")] for name in _STORED})

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy takes the data along only for standard errors that are still due."""
        only_reason = callable(self._plain) and not callable(self._errors)
        without = {"_features": None, "_memory": None} | ({"_plain": None} if only_reason else {})
        return vars(self) | without

    def __repr__(self) -> str:
        return (
            f"Fit(loss={self.loss!r}, method={self.method!r}, coef={tuple(self.coef.shape)}, "
            f"outliers={int(self.outliers.sum())} of {self.outliers.numel()})"
        )

    def _check_names(self, x: Any) -> None:
        names = column_names(x)
        if names and self.feature_names and names != self.feature_names:
            raise ValueError(f"x has columns {names}, but the fit has {self.feature_names}")

    def _targets(self, wanted: str) -> Tensor:
        if self._given is None:
            raise ValueError(
                f"this fit was saved by a release that did not store its targets, which {wanted} "
                "needs; fit again"
            )
        return self._given

    def _why_no_errors(self) -> str | None:
        if self._errors is not None:
            return None
        labels = self._checked is not None and not self._targets("summary").is_floating_point()
        narrow = labels and self.coef.shape[-1] < WIDE
        return why_invalid(self.loss, self.method) or (INFERRED if narrow else TOO_WIDE)

    def _standard_errors(self) -> Tensor:
        if self._errors is None:
            raise ValueError(f"standard errors are not valid here: {self._why_no_errors()}")
        if callable(self._errors):
            self._errors = self._errors()
        return self._errors


_OPTIONAL = "classes", "numbers", "given", "checked", "offset", "index", "power", "cells"
_OF_THE_CALL = "_plain", "_is_plain", "_features", "_memory", "_doubted"
_STORED = [part.name for part in fields(Fit) if part.name not in _OF_THE_CALL]
