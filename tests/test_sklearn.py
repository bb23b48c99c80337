"""The scikit-learn estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.random import default_rng
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torch_robust as tr
from torch_robust.sklearn import RobustClassifier, RobustRegressor


def expected_failures(estimator):
    reason = "the penalty is chosen by folds of rows, which part the copies of a repeated row"
    forms = ("dense", "sparse") if isinstance(estimator, RobustClassifier) else ()
    return {f"check_sample_weight_equivalence_on_{form}_data": reason for form in forms}


@pytest.mark.filterwarnings("ignore::torch_robust.RobustWarning")
@parametrize_with_checks(
    [RobustRegressor(), RobustClassifier()], expected_failed_checks=expected_failures
)
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def dirty():
    rng = default_rng(0)
    x, bad = rng.normal(size=(400, 3)), rng.random(400) < 0.2
    return x, x @ [1, 2, 3] + 0.1 * rng.normal(size=400) + 30 * bad, bad


def test_a_search_in_two_processes_chooses_the_robust_fit():
    x, y, bad = dirty()
    steps = make_pipeline(StandardScaler(), RobustRegressor())
    grid = {"robustregressor__contamination": [0, "auto"]}
    search = GridSearchCV(steps, grid, scoring="neg_median_absolute_error", n_jobs=2).fit(x, y)
    model = pickle.loads(pickle.dumps(search.best_estimator_))
    assert np.abs(model.predict(x) - x @ [1, 2, 3]).max() < 0.1
    assert (model[-1].outliers_ == bad).all() and model[-1].scores_[bad].min() > 10


def test_the_regressor_passes_its_arguments_on():
    x, y, _ = dirty()
    y, weights = np.exp(y / 5), default_rng(0).integers(0, 3, 400)
    options = {"power": 1.3, "l2": 0.1, "contamination": 0.1}
    model = clone(RobustRegressor("tweedie", fit_intercept=False, **options))
    wanted = tr.fit(x, y, "tweedie", bias=False, sample_weight=weights, **options).predict_mean(x)
    for form in (np.asarray, scipy.sparse.csr_array, pd.DataFrame):
        np.testing.assert_allclose(model.fit(form(x), y, weights).predict(form(x)), wanted, 1e-6)


@pytest.mark.parametrize("names", [["no", "yes"], ["c", "a", "b"]])
def test_the_classifier_mends_labels_by_name(names):
    rng, names = default_rng(0), np.array(names)
    truth, bad = rng.integers(len(names), size=900), rng.random(900) < 0.15
    x = pd.DataFrame(5 * np.eye(3)[truth] + rng.normal(size=(900, 3)), columns=[*"uvw"])
    model = RobustClassifier().fit(x, names[(truth + bad) % len(names)])
    assert (model.outliers_ == bad).mean() > 0.98 and [*model.feature_names_in_] == [*"uvw"]
    assert (model.suggested_labels_ == names[truth]).mean() > 0.98
    assert model.score(x, names[truth]) > 0.98 and np.median(model.predict_proba(x).max(1)) > 0.95
    assert not hasattr(RobustClassifier("hinge"), "predict_proba")
