"""``fit`` as scikit-learn estimators, for pipelines and searches."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
from torch import Tensor

from ._fit import fit
from ._input.options import POWERS, check_choice
from ._results.fit import Fit

__all__ = ["RobustClassifier", "RobustRegressor"]

_FEATURES: dict[str, Any] = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}


class _Estimator(BaseEstimator):
    contamination: float | str
    l2: float | str
    fit_intercept: bool
    random_state: Any

    def _fit(self, x: Any, y: np.ndarray, loss: str, sample_weight: Any, **options: Any) -> Fit:
        if sample_weight is not None:
            sample_weight = _check_sample_weight(sample_weight, x, ensure_non_negative=True)
        if self.random_state is not None:
            seed = int(check_random_state(self.random_state).randint(2**31 - 1))
            options["generator"] = torch.Generator().manual_seed(seed)
        options |= {"contamination": self.contamination, "l2": self.l2, "bias": self.fit_intercept}
        result = fit(x, y, loss, sample_weight=sample_weight, progress=False, **options)
        self.coef_, self.intercept_ = result.coef.numpy(), result.intercept.numpy()[()]
        self.outliers_, self.scores_ = result.outliers.numpy(), result.scores.numpy()
        self.n_iter_ = int(result.n_iter)
        return result

    def _margins(self, x: Any) -> Tensor:
        check_is_fitted(self)
        x = validate_data(self, x, reset=False, **_FEATURES)
        return torch.from_numpy(np.asarray(x @ self.coef_.T + self.intercept_))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class RobustRegressor(RegressorMixin, _Estimator):
    """A linear model or a GLM, fitted as if only the clean rows were there.

    Args:
        loss: ``"squared"``, which takes several outputs, ``"poisson"``, ``"gamma"`` or
            ``"tweedie"``.
        power: as for ``fit``, like ``method``, ``contamination`` and ``l2``.
        fit_intercept: ``fit``'s ``bias``.
        random_state: seeds the subsamples and starts. Without it the seed is fixed.

    Attributes:
        coef_: ``(d,)``, or ``(k, d)`` for several outputs.
        intercept_: a number, or ``(k,)``.
        outliers_: ``(n,)`` bool, the training rows that were judged corrupt.
        scores_: ``(n,)``, higher is more suspect.

    Example:
        >>> x = np.linspace(0, 1, 50)[:, None]
        >>> y = np.where(np.arange(50) == 7, 99, 3 * x[:, 0] + 1)
        >>> model = RobustRegressor().fit(x, y)
        >>> model.coef_.round(3), model.outliers_.nonzero()[0]
        (array([3.]), array([7]))
    """

    def __init__(
        self,
        loss: str = "squared",
        *,
        power: float | None = None,
        method: str = "auto",
        contamination: float | str = "auto",
        l2: float | str = "auto",
        fit_intercept: bool = True,
        random_state: Any = None,
    ) -> None:
        self.loss, self.power, self.method = loss, power, method
        self.contamination, self.l2 = contamination, l2
        self.fit_intercept, self.random_state = fit_intercept, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        check_choice("loss", self.loss, ("squared", *POWERS))
        several = self.loss == "squared"
        X, y = validate_data(
            self, X, y, y_numeric=True, multi_output=several, ensure_min_samples=2, **_FEATURES
        )
        self._fit(X, y, self.loss, sample_weight, power=self.power, method=self.method)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The expected targets."""
        margins = self._margins(X)
        return (margins.exp() if self.loss in POWERS else margins).numpy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.loss == "squared"
        tags.target_tags.positive_only = self.loss in POWERS
        return tags


class RobustClassifier(ClassifierMixin, _Estimator):
    """Logistic regression for two classes or more, fitted as if only the right labels were there.

    Args:
        loss: ``"logistic"``, or for two classes ``"hinge"``, which gives no probabilities.
        contamination: as for ``fit``, like ``l2``.
        fit_intercept: ``fit``'s ``bias``.
        random_state: seeds the subsamples and starts. Without it the seed is fixed.

    Attributes:
        classes_: in sorted order.
        coef_: ``(1, d)`` for two classes, and otherwise ``(k, d)``.
        intercept_: ``(1,)`` or ``(k,)``.
        outliers_: ``(n,)`` bool, the training rows that were judged corrupt.
        scores_: ``(n,)``, the log-odds of that.
        suggested_labels_: ``(n,)``, each training row's most probable true class.
    """

    def __init__(
        self,
        loss: str = "logistic",
        *,
        contamination: float | str = "auto",
        l2: float | str = "auto",
        fit_intercept: bool = True,
        random_state: Any = None,
    ) -> None:
        self.loss, self.contamination, self.l2 = loss, contamination, l2
        self.fit_intercept, self.random_state = fit_intercept, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        check_choice("loss", self.loss, ("logistic", "hinge"))
        X, y = validate_data(self, X, y, ensure_min_samples=2, **_FEATURES)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {classes[0]!r}; a classifier needs two")
        if len(classes) > 2 and self.loss == "hinge":
            raise ValueError("Only binary classification is supported by loss='hinge'.")
        result = self._fit(
            X, codes, self.loss if len(classes) == 2 else "cross_entropy", sample_weight
        )
        assert result.suggested_labels is not None
        self.classes_, self.suggested_labels_ = classes, classes[result.suggested_labels.numpy()]
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        return self

    def _logits(self, x: Any) -> Tensor:
        margins = self._margins(x)
        return torch.nn.functional.pad(margins, (int(margins.shape[1] == 1), 0))

    def decision_function(self, X: Any) -> np.ndarray:
        """``(m,)`` margins of the second of two classes, or ``(m, k)`` logits."""
        return self._margins(X).squeeze(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        best = self._logits(X).argmax(1).numpy()
        labels: np.ndarray = self.classes_[best]
        return labels

    @available_if(lambda self: self.loss != "hinge")
    def predict_proba(self, X: Any) -> np.ndarray:
        return self._logits(X).softmax(1).numpy()

    @available_if(lambda self: self.loss != "hinge")
    def predict_log_proba(self, X: Any) -> np.ndarray:
        return self._logits(X).log_softmax(1).numpy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.loss != "hinge"
        return tags
