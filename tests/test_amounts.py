"""The gamma and Tweedie losses."""

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import default_rng
from planted import reloaded

import torch_robust as tr

FAMILIES = [("gamma", None), ("tweedie", 1.2), ("tweedie", None), ("tweedie", 1.9)]
SLOPES = np.array([0.5, -0.3, 0.2, 0])


def amounts(n, power, dispersion=1.0, seed=0, exposure=1):
    """Gamma targets of shape 2, or sums of a Poisson number of gamma claims per unit exposure."""
    rng = default_rng(seed)
    x = rng.normal(size=(n, 4))
    mean = np.exp(x @ SLOPES + 1)
    if power == 2:
        return x, rng.gamma(2, mean / 2), rng
    claims = rng.poisson(exposure * mean ** (2 - power) / (dispersion * (2 - power)))
    size = dispersion * (power - 1) * mean ** (power - 1)
    return x, rng.gamma(claims * (2 - power) / (power - 1), size) / exposure, rng


def power_of(loss, power):
    return power or (2 if loss == "gamma" else 1.5)


@pytest.mark.parametrize(("loss", "power"), [*FAMILIES, ("tweedie", 1), ("tweedie", 2)])
def test_the_plain_fit_is_that_of_statsmodels(loss, power):
    x, y, rng = amounts(400, max(power_of(loss, power), 1.1))
    weights, offset = rng.uniform(0.5, 2, 400), rng.normal(0, 0.3, 400)
    ours = tr.fit(x, y, loss, power=power, contamination=0, var_weight=weights, offset=offset)
    family = sm.families.Tweedie(var_power=ours.power)
    theirs = sm.GLM(y, sm.add_constant(x), family, offset, var_weights=weights).fit(tol=1e-12)
    assert ours.power == power_of(loss, power)
    np.testing.assert_allclose(ours.coef, theirs.params[1:], atol=1e-5)
    np.testing.assert_allclose(ours.stderr, theirs.bse[1:], rtol=1e-4)
    np.testing.assert_allclose(ours.scale**2, theirs.scale, rtol=1e-4)
    np.testing.assert_allclose(ours.predict_mean(x, offset), theirs.fittedvalues, rtol=1e-4)


@pytest.mark.parametrize(("loss", "dispersion"), [("gamma", 1), ("tweedie", 1), ("tweedie", 30)])
def test_targets_times_100_leave_the_total(loss, dispersion):
    x, y, rng = amounts(20_000 if dispersion > 1 else 3000, power_of(loss, None), dispersion)
    bad = rng.random(len(y)) < 0.05
    wanted = tr.fit(x[~bad], y[~bad], loss, contamination=0).predict_mean(x).sum()
    result = tr.fit(x, np.where(bad, 100 * y, y), loss)
    assert result.predict_mean(x).sum() / wanted == pytest.approx(1, abs=0.05)
    assert result.plain.predict_mean(x).sum() > 3 * wanted
    assert not result.outliers[y == 0].any()


@pytest.mark.parametrize("name", ["var_weight", "sample_weight"])
def test_a_claim_on_a_short_exposure_is_no_outlier(name):
    exposure = default_rng(1).beta(0.7, 0.7, 5000).clip(0.003, 1)
    x, y, _ = amounts(5000, 1.5, 10, exposure=exposure)
    assert y.max() > 100 * np.median(y[y > 0]) / 2
    assert tr.fit(x, y, "tweedie", **{name: exposure}).found == "nothing"


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.sampled_from(FAMILIES), st.integers(-9, 9), st.sampled_from([7, 300]))
def test_the_units_of_the_targets_move_only_the_intercept(family, digits, n):
    loss, power = family
    x, y, _ = amounts(n, power_of(loss, power))
    y[20:25] *= 1000
    first, second = (tr.fit(x, y * unit, loss, power=power) for unit in (1, 10.0**digits))
    assert first.outliers.equal(second.outliers) and second.converged
    np.testing.assert_allclose(first.coef, second.coef, atol=1e-4)
    np.testing.assert_allclose(second.intercept - first.intercept, digits * np.log(10), atol=1e-4)


def test_a_category_of_zeros_has_a_finite_coefficient():
    x, y, _ = amounts(500, 1.5)
    x[:, 3] = np.arange(500) < 40
    result = tr.fit(x, y * (1 - x[:, 3]), "tweedie")
    assert result.converged and -60 < result.coef[3] < -5 and not result.outliers.any()
    counts = tr.fit(x, y.round() * (1 - x[:, 3]), "poisson")
    assert result.stderr[3] > 1 and counts.stderr[3] > 0.5


@pytest.mark.parametrize("loss", ["gamma", "tweedie"])
def test_a_wide_sparse_fit_finds_wild_amounts(loss):
    rng = default_rng(0)
    x = scipy.sparse.random(1200, 1600, 0.004, "csr", random_state=0)
    y = rng.gamma(8, np.exp(x @ rng.normal(0, 0.3, 1600)) / 8)
    bad = rng.random(1200) < 0.05
    result = tr.fit(x, np.where(bad, 1000 * y, y), loss)
    assert (result.outliers.numpy() != bad).sum() <= 3
    wanted = tr.fit(x[~bad], y[~bad], loss, contamination=0).predict_mean(x)
    np.testing.assert_allclose(result.predict_mean(x), wanted, rtol=0.25)


@pytest.mark.parametrize("loss", ["gamma", "tweedie"])
def test_gradients_are_those_of_the_optimum(loss):
    x, y = (torch.tensor(v, requires_grad=True) for v in amounts(12, 2)[:2])
    assert torch.autograd.gradcheck(
        lambda x, y: tr.fit(x, y, loss, contamination=0, l2=0.01).coef, (x, y), eps=1e-4, atol=1e-3
    )


def test_a_zero_is_unusable_for_gamma_and_many_are_refused():
    x, y, _ = amounts(200, 2)
    y[3] = 0
    assert tr.fit(x, y, "gamma").outliers.nonzero().tolist() == [[3]]
    with pytest.raises(ValueError, match="use loss='tweedie'"):
        tr.fit(x, y * (np.arange(200) % 2), "gamma")


@pytest.mark.parametrize(
    ("loss", "power", "words"),
    [("gamma", 2, "needs loss='tweedie'"), ("tweedie", 3, "from 1"), ("tweedie", "1.5", "from 1")],
)
def test_a_wrong_power_is_refused(loss, power, words):
    with pytest.raises((ValueError, TypeError), match=words):
        tr.fit(*amounts(30, 2)[:2], loss, power=power)


def test_a_stored_fit_keeps_its_power(tmp_path):
    x, y, _ = amounts(200, 1.3)
    result = tr.fit(x, y, "tweedie", power=1.3)
    loaded = tr.Fit.from_state_dict(reloaded(result.state_dict(), tmp_path))
    assert "tweedie with power 1.3" in loaded.summary()
    assert loaded.predict_mean(x).equal(result.predict_mean(x))
