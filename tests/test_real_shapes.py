"""Real data is skewed, bent, tied and unequally noisy. None of that is corruption."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import default_rng
from planted import regression
from torch.testing import assert_close

import torch_robust as tr

VALUES = {
    "skewed": lambda r, x: x[:, 0] + r.gamma(1, 1, len(x)),
    "heavy": lambda r, x: x[:, 0] + r.standard_t(4, len(x)),
    "log-normal": lambda r, x: np.exp(0.7 * x[:, 0] + 0.4 * r.normal(size=len(x))),
    "long tail": lambda r, x: np.exp(0.7 * x[:, 0] + r.normal(size=len(x))),
    "unequal": lambda r, x: x[:, 0] + np.exp(0.8 * x[:, 1]) * r.normal(size=len(x)),
    "bend": lambda r, x: x[:, 0] + x[:, 1] ** 2 + 0.3 * r.normal(size=len(x)),
    "interaction": lambda r, x: x[:, 0] * (1 + x[:, 1]) + 0.3 * r.normal(size=len(x)),
    "rounded": lambda r, x: (0.5 * x[:, 0] + 0.3 * r.normal(size=len(x))).round(),
    "capped": lambda r, x: np.minimum(x[:, 0] + 0.3 * r.normal(size=len(x)), 0.7),
    "extra zeros": lambda r, x: (r.random(len(x)) < 0.7) * r.gamma(2, np.exp(0.5 * x[:, 0])),
    "two values": lambda r, x: 1.0 * (r.random(len(x)) < 0.1),
}
COUNTS = {
    "overdispersed": lambda r, m: r.poisson(m * r.gamma(0.7, 1 / 0.7, len(m))),
    "log-normal": lambda r, m: r.poisson(m * np.exp(0.8 * r.normal(size=len(m)))),
    "extra zeros": lambda r, m: r.poisson(5 * m) * (r.random(len(m)) < 0.6),
    "underdispersed": lambda r, m: r.binomial(np.ceil(2 * m).astype(int), 0.8),
    "claims": lambda r, m: (r.random(len(m)) < 0.15) * r.gamma(2, 200 * m),
    "large": lambda r, m: r.poisson(1e5 * m * r.gamma(20, 0.05, len(m))),
}


def table(loss, shape, seed=0, n=1500):
    rng = default_rng(seed)
    x = rng.normal(size=(n, 3))
    y = VALUES[shape](rng, x) if loss == "squared" else COUNTS[shape](rng, np.exp(1 + x[:, 0] / 2))
    return x, y.astype(float)


def gap(fit, reference, x):
    """The predictions' root mean square difference, over the spread of the reference's."""
    ours, theirs = fit.predict_mean(x), reference.predict_mean(x)
    return (ours - theirs).square().mean().sqrt() / theirs.std()


SHAPES = [*(("squared", name) for name in VALUES), *(("poisson", name) for name in COUNTS)]


@pytest.mark.parametrize(("loss", "shape"), SHAPES)
def test_a_shape_comes_back_as_the_plain_fit(loss, shape):
    x, y = table(loss, shape)
    fit = tr.fit(x, y, loss)
    assert fit.outliers.sum() <= 3
    assert gap(fit, tr.fit(x, y, loss, contamination=0), x) < 0.03


@pytest.mark.parametrize(("loss", "shape"), SHAPES)
def test_a_code_is_found_in_every_shape(loss, shape):
    x, y = table(loss, shape)
    bad = min(300, np.count_nonzero(y) // 3)
    y[:bad] = -999 if loss == "squared" else 9_999_999
    fit = tr.fit(x, y, loss)
    assert fit.outliers[:bad].all() and fit.outliers[bad:].sum() <= 3
    assert gap(fit, tr.fit(x[bad:], y[bad:], loss, contamination=0), x) < 0.03


@given(st.integers(0, 1000), st.sampled_from([30, 300]))
def test_where_nothing_is_found_it_is_exactly_the_plain_fit(seed, n):
    x, y = table("squared", "skewed", seed, n)
    fit, plain = tr.fit(x, y), tr.fit(x, y, contamination=0)
    assert (fit.found == "nothing") == torch.allclose(fit.coef, plain.coef, rtol=1e-9, atol=0)
    assert fit.contamination <= 0.15


@pytest.mark.parametrize(
    ("loss", "shape"), [("squared", "log-normal"), ("poisson", "overdispersed")]
)
def test_wrong_units_that_overlap_the_clean_targets(loss, shape):
    x, y = table(loss, shape, n=3000)
    y[:600] *= 10
    limit = tr.fit(x[600:], y[600:], loss, contamination=0)
    assert gap(tr.fit(x, y, loss, contamination=0), limit, x) > 2
    assert gap(tr.fit(x, y, loss), limit, x) < 0.2


def test_shuffled_targets_are_weighted_down_and_leave_the_slope_unshrunk():
    rng = default_rng(0)
    x = rng.normal(size=(3000, 2))
    y = x[:, 0] + 0.5 * rng.normal(size=3000)
    y[:600] = rng.permutation(y[:600])
    fit = tr.fit(x, y)
    assert abs(fit.coef[0] - 1) < 0.04  # the plain fit's is 0.8
    assert ((fit.weights > 0) & (fit.weights < 1)).any() and not fit.weights[fit.outliers].any()
    assert torch.equal(fit.outliers, fit.scores > fit.cutoff)
    assert_close(fit.coef, tr.fit(x, y, contamination=0, sample_weight=fit.weights).coef)


@pytest.mark.parametrize("kind", ["shift", "wide", "one region"])
def test_additive_errors(kind):
    rng = default_rng(0)
    x = rng.normal(size=(1000, 5))
    y = x.sum(1) + 0.2 * rng.normal(size=1000)
    bad = x[:, 0] > 0.85 if kind == "one region" else np.arange(1000) < 200
    y[bad] += {"shift": 1.6, "wide": 4 * rng.normal(size=bad.sum()), "one region": 40}[kind]
    fit = tr.fit(x, y)
    assert fit.outliers[bad].float().mean() > 0.7 and fit.outliers[~bad].sum() <= 5
    assert (fit.coef - 1).norm() < 0.03


@pytest.mark.parametrize("far", [10, 1000])
def test_one_bad_leverage_point(far):
    rng = default_rng(0)
    x = rng.normal(size=(20, 60, 3))
    y = x.sum(-1) + 0.5 * rng.normal(size=(20, 60))
    x[:, 0, 0] = far
    assert tr.fit(x, y).outliers[:, 0].sum() >= 18


@pytest.mark.parametrize("unit", [1e-3, 0.37, 1e3 + 0.1])
def test_amounts_under_the_poisson_loss_have_no_unit(unit):
    rng = default_rng(0)
    x = rng.normal(size=(400, 2))
    y = rng.poisson(np.exp(3 + 0.3 * x[:, 0])) * np.where(np.arange(400) < 40, 10, 1)
    assert tr.fit(x, y * unit, "poisson").outliers.nonzero()[:, 0].tolist() == list(range(40))


@pytest.mark.parametrize(("n", "d"), [(60, 200), (100, 60), (100, 30)])
def test_many_columns_set_no_clean_rows_apart(n, d):
    rng = default_rng(0)
    x = rng.normal(size=(10, n, d))
    assert tr.fit(x, x[..., :5].sum(-1) + 0.3 * rng.normal(size=(10, n))).outliers.sum() <= 3


def test_a_cell_of_two_dummies_is_not_poison():
    rng = default_rng(0)
    x = np.c_[rng.random((2000, 2)) < 0.3, rng.normal(size=2000)]
    fit = tr.fit(x, x.sum(1) + 4 * x[:, 0] * x[:, 1] + 0.3 * rng.normal(size=2000))
    assert fit.found == "nothing"


def test_noise_that_grows_with_a_skewed_signal():
    rng = default_rng(0)
    x = np.exp(rng.normal(size=(2000, 1)))
    fit = tr.fit(x, 3 * x[:, 0] * (1 + 0.2 * rng.normal(size=2000)))
    assert fit.outliers.sum() <= 3 and abs(fit.coef[0] - 3) < 3 * fit.stderr[0]


def test_many_identical_rows_on_the_true_plane():
    rng = default_rng(0)
    x = rng.normal(size=(300, 3))
    y = x @ [1, 2, 3] + 1 + 0.3 * rng.normal(size=300)
    assert tr.fit(np.r_[x, np.zeros((200, 3))], np.r_[y, np.ones(200)]).outliers.sum() <= 5


@pytest.mark.parametrize("name", ["reg_diamonds", "reg_taxi_tip", "count_doctor_de"])
def test_real_tables(name, data_folder):
    data = np.load(data_folder / "tables" / f"{name}.npz")
    x, y = data["x"].astype(float), data["y"].astype(float)
    loss = "squared" if name.startswith("reg") else "poisson"
    plain, fit = tr.fit(x, y, loss, contamination=0), tr.fit(x, y, loss)
    assert fit.contamination < 0.01 and gap(fit, plain, x) < 0.05
    y[::5] *= 10
    robust, undefended = (tr.fit(x, y, loss, contamination=rate) for rate in ("auto", 0))
    assert gap(robust, plain, x) < 0.15 * gap(undefended, plain, x)


@pytest.mark.parametrize(("n", "d"), [(25, 10), (60, 20), (250, 100), (400, 100)])
def test_few_rows_per_column_are_not_corruption(n, d):
    x, y, *_ = regression(8, n, d, share=0, noise=2)
    assert tr.fit(x, y).contamination.mean() < 0.015
