"""The result of ``fit``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from .._core.numeric import full_precision
from .._input.convert import as_tensor, column_names
from .._input.options import check_offset
from .._input.sparse import is_sparse, sparse_linear
from .inference import TOO_WIDE, critical_value, why_invalid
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
        outliers: ``(..., n)`` bool, the rows judged corrupt.
        poison: ``(..., n)`` bool, the outliers that were found by their features.
        scores: ``(..., n)``, higher is more suspect: the residual in standard deviations, or for
            classes the log-odds that the row is corrupt. Unusable rows score infinity, and
            unlabelled rows minus infinity.
        cutoff: ``(...)``, the score at which rows start to be flagged.
        weights: ``(..., n)``, each row's weight in the final fit.
        suggested_labels: ``(..., n)``, each row's most probable true class, as ``predict_label``;
            ``(..., n, k)`` for tags, and ``None`` for regression.
        scale: ``(...)``, the clean rows' noise level (root mean square over outputs). For counts
            it is the root of the dispersion, and for classes 1.
        contamination: ``(...)``, the flagged share of the rows.
        distance: ``(...)``, how far the answer is from the plain fit of all usable rows: the root
            mean square difference of their predictions over the kept rows. It is in units of
            ``scale`` for real values, and otherwise in log-rates or log-odds.
        l2: ``(..., d)``, the penalty that each coefficient got; ``(..., k, d)`` for tags.
        converged: ``(...)`` bool.
        n_iter: ``(...)`` iterations of the main stage.
        loss: as given to ``fit``.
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
    _numbers: list[int] | None = None  # of the classes that have rows, unless they are 0, 1, ...
    _freedom: Tensor
    _errors: Tensor | Callable[[], Tensor] | None = field(default=None)
    _plain: Fit | Callable[[], Fit] | None = field(default=None)
    _is_plain: bool = field(default=False)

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
        names = column_names(x)
        if names and self.feature_names and names != self.feature_names:
            raise ValueError(f"x has columns {names}, but the fit has {self.feature_names}")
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
            values = values + self._offset(offset, values)[..., None]
        return values if outputs else values[..., 0]

    def _offset(self, offset: Any, values: Tensor) -> Tensor:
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
        return {"logistic": torch.sigmoid, "poisson": torch.exp}.get(self.loss, torch.clone)(values)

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

    def summary(self) -> str:
        """A readable report: what was found, and the coefficients with their intervals."""
        reason = self._why_no_errors()
        errors = None if reason else self._standard_errors()
        return summarize(self, errors, critical_value(0.95, self._freedom), reason)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values for ``torch.save``; they load with ``weights_only=True``."""
        if callable(self._errors):
            self._standard_errors()
        values = {name.lstrip("_"): getattr(self, name) for name in _STORED}
        if self._numbers is None:
            del values["numbers"]
        return stamp("Fit") | {
            name: value.detach().clone() if isinstance(value, Tensor) else value
            for name, value in values.items()
        }

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Fit:
        """The fit that :meth:`state_dict` saved."""
        check_stamp(state, "Fit")
        if state["version"] == 1:  # it recorded neither the kind of outlier nor the distance
            unknown = {"poison": state["outliers"] & False, "distance": state["scale"] * torch.nan}
            state = {**state, **unknown}
        state = {"classes": None, "numbers": None, **state}
        return cls(**{name: state[name.lstrip("_")] for name in _STORED})

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy does not take the data along for the sake of :attr:`plain` alone."""
        only_reason = callable(self._plain) and not callable(self._errors)
        return vars(self) | ({"_plain": None} if only_reason else {})

    def __repr__(self) -> str:
        return (
            f"Fit(loss={self.loss!r}, method={self.method!r}, coef={tuple(self.coef.shape)}, "
            f"outliers={int(self.outliers.sum())} of {self.outliers.numel()})"
        )

    def _why_no_errors(self) -> str | None:
        return (why_invalid(self.loss, self.method) or TOO_WIDE) if self._errors is None else None

    def _standard_errors(self) -> Tensor:
        if self._errors is None:
            raise ValueError(f"standard errors are not valid here: {self._why_no_errors()}")
        if callable(self._errors):
            self._errors = self._errors()
        return self._errors


_STORED = [part.name for part in fields(Fit) if part.name not in ("_plain", "_is_plain")]
