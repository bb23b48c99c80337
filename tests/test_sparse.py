"""Sparse features, against the dense fit, scikit-learn and a planted truth."""

import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from planted import LOSSES, Largest, f1, for_loss, reloaded
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.metrics import mean_tweedie_deviance
from torch.testing import assert_close

import torch_robust as tr

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")
VALUES, LABELS = ["squared", "poisson", "logistic"], ["logistic", "hinge", "cross_entropy"]


@cache
def documents(n=400, d=1600, seed=0):
    """Counts of 30 words a row, drawn by Zipf's law, and a linear signal of variance 1."""
    words = (d ** np.random.default_rng(seed).random(30 * n)).astype(int) - 1
    x = sp.csr_array((np.ones(30 * n), (np.arange(30 * n) // 30, words)), (n, d))
    signal = x @ np.random.default_rng(99).normal(size=d)
    return x, (signal - signal.mean()) / signal.std()


def targets(loss, signal, seed=0):
    """Values, counts or shares, and the options that say so."""
    rng, n = np.random.default_rng(seed), len(signal)
    if loss == "logistic":
        return rng.binomial(200, 1 / (1 + np.exp(1 - signal / 2))) / 200, {"var_weight": [200] * n}
    if loss == "poisson":
        return rng.poisson(np.exp(3 + signal / 3)).astype(float), {}
    return 10 + signal + 0.3 * rng.normal(size=n), {}


def untidy_csr(x):
    """Each entry as two halves and a zero, in falling order of the columns."""
    rows, columns = (v.repeat(3) for v in np.nonzero(x[:, ::-1]))
    values = x[:, ::-1][rows, columns] * np.resize([0.5, 0, 0.5], len(rows))
    starts = np.searchsorted(rows, np.arange(len(x) + 1))
    return sp.csr_matrix((values, x.shape[1] - 1 - columns, starts), x.shape)


def untidy_coo(x):
    entries = untidy_csr(x).tocoo()
    places = np.stack([entries.row, entries.col])
    return torch.sparse_coo_tensor(places, entries.data, x.shape, check_invariants=True)


FORMS = {
    **{
        f"{form}_{kind}": getattr(sp, f"{form}_{kind}")
        for form in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
        for kind in ("array", "matrix")
    },
    "untidy_csr": untidy_csr,
    "untidy_coo": untidy_coo,
    "torch_csr": lambda x: torch.tensor(x).to_sparse_csr(),
    "torch_csc": lambda x: torch.tensor(x).to_sparse_csc(),
    "frame": lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 0)),
    "frame_without_ones": lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 1)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_read_as_its_dense_matrix(form):
    rng = np.random.default_rng(0)
    x = rng.poisson(0.4, (40, 6)).astype(float)
    x[[0, -1]], x[:, [0, -1]] = 0, 0
    y, sparse = x.sum(1) + rng.normal(size=40), FORMS[form](x)
    fit, expected = tr.fit(sparse, y), tr.fit(x, y)
    assert_close(fit.coef, expected.coef)
    assert_close(expected.predict(sparse), expected.predict(x))


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32])
def test_other_dtypes_give_float32(dtype):
    x, signal = documents(60)
    options = {"y": signal.astype(np.float32), "l2": 0.1, "contamination": 0}
    fit, expected = tr.fit(x.astype(dtype), **options), tr.fit(x.astype(dtype).toarray(), **options)
    assert_close(fit.predict(x.astype(dtype)), expected.predict(x.astype(dtype).toarray()))


def test_inputs_are_not_modified():
    x, signal = documents(60)
    scipy, coo = untidy_csr(x.toarray()), untidy_coo(x.toarray())
    before = pickle.dumps(scipy), coo._values().clone()
    for matrix in (scipy, coo):
        tr.fit(matrix, signal, l2=0.1, contamination=0).predict(matrix)
    assert pickle.dumps(scipy) == before[0] and torch.equal(coo._values(), before[1])


@pytest.mark.parametrize("loss", LOSSES)
def test_a_narrow_matrix_gets_the_dense_fit(loss):
    x, y, *_ = for_loss(loss, n=200)
    x = x * (x.abs() > 0.5)
    fit, expected = tr.fit(x.to_sparse(), y, loss), tr.fit(x, y, loss)
    assert_close((fit.coef, fit.outliers), (expected.coef, expected.outliers))
    if loss in LABELS:
        assert_close(fit.predict_label(x.to_sparse()), fit.predict_label(x))


def test_a_long_narrow_matrix_is_read_in_blocks():
    x, signal = documents(30_000, 80)
    y = np.where(np.arange(30_000) % 10, targets("squared", signal)[0], 999)
    with Largest() as largest:
        plain = tr.fit(x, y, contamination=0)
    fit, expected = tr.fit(x, y), tr.fit(x.toarray(), y)
    assert largest.size < 30_000 * 80 / 2
    assert_close(
        (fit.predict(x), plain.predict(x)), (expected.predict(x), expected.plain.predict(x))
    )
    assert_close(pickle.loads(pickle.dumps(fit)).stderr, expected.stderr, rtol=1e-3, atol=0)


@given(st.integers(4, 40), st.booleans(), st.sampled_from([1e-2, 1.0]), st.integers(0, 99))
def test_a_given_penalty_is_ridge_regression(n, bias, l2, seed):
    rng = np.random.default_rng(seed)
    x = sp.random_array((n, 1500), density=0.01, rng=rng) * 10 ** rng.uniform(-1, 1, 1500)
    x = sp.hstack([x, 5 + rng.normal(size=(n, 1))])
    y, weights = rng.normal(size=(n, 2)), np.arange(n) % 3 + 1.0
    fit = tr.fit(x, y, contamination=0, l2=l2, bias=bias, sample_weight=weights)
    peer = Ridge(l2 * weights.sum(), fit_intercept=bias, solver="svd").fit(x.toarray(), y, weights)
    assert_close(fit.coef, torch.tensor(peer.coef_), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("loss", VALUES)
def test_weights_offsets_and_exposure_are_those_of_the_dense_fit(loss):
    (x, signal), rng = documents(80), np.random.default_rng(1)
    y = targets(loss, signal)[0]
    options = {"sample_weight": rng.integers(0, 3, 80), "var_weight": rng.integers(5, 50, 80)}
    options |= {"offset": rng.normal(size=80) / 4, "l2": 0.05, "contamination": 0}
    fit, expected = tr.fit(x, y, loss, **options), tr.fit(x.toarray(), y, loss, **options)
    for name in ("coef", "intercept", "l2", "scale", "weights", "converged"):
        assert_close(getattr(fit, name), getattr(expected, name), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("loss", VALUES)
def test_clean_data_gets_the_plain_fit_and_codes_are_found(loss):
    x, signal = documents()
    (y, options), bad = targets(loss, signal), torch.arange(400) < 40
    clean = tr.fit(x, y, loss, **options)
    assert clean.found == "nothing" and torch.equal(clean.coef, clean.plain.coef)
    fit = tr.fit(x, np.where(bad, 1 if loss == "logistic" else 9999, y), loss, **options)
    assert f1(fit.outliers, bad) > 0.95 and fit.distance > 0.1
    assert torch.equal(fit.outliers, fit.scores > fit.cutoff)
    assert (fit.predict(x) - clean.predict(x)).std() < 0.25 * clean.predict(x).std()


def test_scaled_targets_are_found_up_to_a_bound():
    x, signal = documents()
    y, bad = targets("squared", signal)[0], torch.arange(400) < 40
    y = np.stack([y, np.where(bad, 10 * y, y)], 1)
    assert torch.equal(tr.fit(x, y, l2=0.01).outliers, bad)
    bounded = tr.fit(x, y, l2=0.01, contamination=0.05).outliers
    assert bounded[bad].sum() == bounded.sum() == 20


def test_a_word_with_a_large_effect_is_no_corruption():
    x, signal = documents(600)
    word, bad = np.arange(600) % 15 == 1, torch.arange(600) < 30
    y = np.where(bad, 999, targets("squared", signal)[0] + 15 * word)
    fit = tr.fit(sp.hstack([x, word[:, None]]), y)
    assert fit.outliers[bad].all() and fit.outliers[~bad].sum() < word.sum() / 4
    assert fit.coef[-1] > 10  # of 15, under the automatic ridge


def test_the_units_of_the_columns_do_not_matter():
    (x, signal), rng = documents(), np.random.default_rng(1)
    y, extra = targets("squared", signal)[0], rng.normal(size=(400, 1))
    fits = []
    for scales, shift in ((1, 0), (10 ** rng.uniform(-6, 6, 1600), 1e6)):
        wide = sp.hstack([x * scales, extra + shift])
        fits.append(tr.fit(wide, y + extra[:, 0], contamination=0).predict(wide))
    assert (fits[0] - fits[1]).std() < 0.05


def test_unusable_rows_are_set_aside():
    x, signal = documents(60)
    broken = x.tolil()
    broken[0, 5], broken[1, 1599], broken[2, 0] = np.nan, np.inf, 1e30
    with pytest.warns(tr.RobustWarning, match="2 non-finite"):
        fit = tr.fit(broken, signal, l2=0.1)
    assert_close(fit.coef, tr.fit(x[3:], signal[3:], l2=0.1).coef)
    assert fit.outliers.sum() == 3 and fit.predict(broken)[3:].isfinite().all()


def test_a_matrix_without_entries_gives_the_mean():
    signal = documents(60)[1]
    fit = tr.fit(sp.csr_array((60, 2000)), signal + 3)
    assert not fit.coef.any() and float(fit.intercept) == pytest.approx(3)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_the_penalty_is_as_good_as_a_tuned_one_on_real_text(loss, data_folder):
    table = pd.read_csv(data_folder / "text" / "noisy_ag_news_med.csv.gz", nrows=2000)
    x = TfidfVectorizer(min_df=3).fit_transform(table.text)
    y = targets(loss, pd.factorize(table.true_label)[0])[0]
    fit, counts = tr.fit(x[:1000], y[:1000], loss), loss == "poisson"
    peers = [PoissonRegressor(alpha=a / 50) if counts else Ridge(a) for a in (0.1, 0.3, 1, 3)]
    means = [fit.predict_mean(x), *(peer.fit(x[:1000], y[:1000]).predict(x) for peer in peers)]
    ours, *theirs = (mean_tweedie_deviance(y[1000:], m[1000:], power=int(counts)) for m in means)
    assert fit.found == "nothing" and ours < 1.05 * min(theirs)


@pytest.mark.parametrize("loss", LABELS)
def test_wide_labels_get_the_dense_fit(loss):
    x, signal = documents(100)
    y = np.digitize(signal, [-0.5, 0.5]) if loss == "cross_entropy" else signal > 0
    y = np.stack([y, signal > 1, signal < -1], 1) if loss == "logistic" else y
    fit, expected = (tr.fit(v, y, loss, l2=0.1, contamination=0) for v in (x, x.toarray()))
    assert_close(fit.predict(x), expected.predict(x.toarray()), rtol=0, atol=0.01)


@pytest.mark.parametrize("loss", LABELS)
def test_wide_labels_are_judged_without_a_dense_copy(loss):
    x, signal = documents(300, 10_000)
    with Largest() as largest:
        fit = tr.fit(x, signal > 0, loss)
    assert largest.size < 300 * 10_000 / 2
    assert (fit.predict_label(x).numpy() == (signal > 0)).mean() > 0.8


def test_a_fit_of_100_000_columns_holds_nothing_dense(tmp_path):
    x, signal = documents(400, 100_000)
    y = np.where(np.arange(400) < 20, 999, targets("squared", signal)[0])
    with Largest() as largest:
        fit = tr.fit(x, y)
        again = tr.Fit.from_state_dict(reloaded(fit.state_dict(), tmp_path))
        assert_close(again.predict(x), fit.predict(x))
    assert largest.size < 40 * 100_000 and fit.outliers.sum() == 20
    assert "No standard errors: a sparse x" in again.summary()
    with pytest.raises(ValueError, match="refit the columns"):
        fit.conf_int()


def test_predictions_of_one_row_of_a_batch_of_fits_and_their_gradients():
    x, y, *_ = for_loss("squared", n=50)
    fit = tr.fit(x, torch.stack([y, -y])[..., None].expand(2, 50, 3))
    assert_close(fit.predict(x.to_sparse(), y), fit.predict(x, y))
    assert_close(fit.predict(sp.coo_array(x[0].numpy())), fit.predict(x[0]))
    assert fit.predict(sp.csr_array((0, 4))).shape == (2, 0, 3)
    rows = x.clone().requires_grad_()
    gradients = (torch.autograd.grad(fit.predict(v).sum(), rows) for v in (rows.to_sparse(), rows))
    assert_close(*gradients)
    with pytest.raises(ValueError, match="needs 4 columns"):
        fit.predict(sp.eye_array(5))


def test_heads_fit_and_train_on_sparse_rows():
    x, signal = documents(60)
    head, dense = tr.nn.RobustLinear(1600, 1), torch.tensor(x.toarray()).float()
    fit = head.fit(x, signal, l2=0.1)
    assert_close(head(x)[:, 0], fit.predict(x).float())
    assert_close(*(torch.autograd.grad(head(v).sum(), head.weight) for v in (x, dense)))
    assert_close(torch.jit.script(head)(dense), torch.fx.symbolic_trace(head)(dense))
    classifier = tr.nn.RobustClassifier(1600, 3)
    fit = classifier.fit(dense.to_sparse(), np.arange(60) % 3, l2=0.1, contamination=0)
    assert_close(classifier(dense.to_sparse_csr()), fit.predict(dense))
    with pytest.raises(ValueError, match="needs 1600 columns"):
        head(x[:, :5])


def test_the_callers_modes_change_nothing():
    x, signal = documents(60)
    y = np.where(np.arange(60) < 5, 999, signal)
    expected = tr.fit(x, y).coef
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        fit = tr.fit(x, y)
    assert torch.equal(fit.coef, expected)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"x": torch.ones(2, 20, 3).to_sparse()}, ValueError, "one at a time"),
        ({"y": np.ones((3, 20, 1))}, ValueError, "one problem"),
        ({"x": torch.ones(20, 3).to_sparse(1)}, TypeError, "dense dimensions"),
        ({"x": torch.ones(20, 3).to_sparse().requires_grad_()}, ValueError, "detach"),
        ({"y": torch.ones(20, requires_grad=True)}, ValueError, "detach"),
        ({"x": sp.eye_array(20, dtype=complex)}, TypeError, "real numbers"),
        ({"x": sp.coo_array(np.ones(20))}, ValueError, "x has shape"),
        ({"x": sp.csr_array((0, 3)), "y": []}, ValueError, "no rows"),
        ({"x": sp.csr_array((20, 0))}, ValueError, "no columns"),
        ({"y": sp.eye_array(20)}, TypeError, "toarray"),
        ({"x": sp.eye_array(20, 2**21 + 1)}, ValueError, "limit of 2097152"),
        ({"y": np.ones((20, 200))}, ValueError, "limit of 16777216"),
        ({"method": "crr"}, ValueError, "method='crr' takes a sparse x of under 1500"),
        ({"sparsity": 3}, ValueError, "sparsity=3 takes"),
        ({"l2": 0}, ValueError, "20 usable rows"),
    ],
)
def test_what_cannot_be_honoured_is_refused(change, error, message):
    with pytest.raises(error, match=message):
        tr.fit(**{"x": sp.eye_array(20, 100_000), "y": np.arange(20) % 2} | change)


def test_scipy_is_not_imported():
    program = """
import sys, torch, torch_robust
x = torch.eye(20, 2000).to_sparse()
torch_robust.fit(x, torch.arange(20.0), l2=1, contamination=0).predict(x)
assert "scipy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
