"""The judge of values, counts and shares: what it must keep, what it must find, and its rounds."""

import warnings
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import default_rng
from paths import on_every_path
from scipy.special import expit
from torch.testing import assert_close

import torch_robust as tr
from torch_robust._judges.values import judge

cases = pytest.mark.parametrize


def assert_unharmed(x, y, *arguments, **options):
    fit = tr.fit(x, y, *arguments, **options)
    assert fit.outliers.sum() <= 2
    assert abs(fit.predict_mean(x).sum() / fit.plain.predict_mean(x).sum() - 1) < 0.03


def assert_found(bad, x, y, *arguments, share=0.95):
    flags = tr.fit(x, y, *arguments).outliers.numpy()
    assert flags[bad].mean() >= share and flags[~bad].mean() < 0.015


def weights_in_kilograms(seed=0, n=600):
    rng = default_rng(seed)
    x = rng.normal(size=(n, 4))
    return rng, x, 70 + x @ [8, 4, 0, -3] + 2 * rng.gamma(4, 1, n)


def visits(seed=0, log_mean=1.5):
    rng = default_rng(seed)
    x = rng.normal(size=(800, 4))
    return rng, x, rng.poisson(np.exp(log_mean + 0.4 * x[:, 0]) * rng.gamma(1.5, 1 / 1.5, 800))


def real_table(folder, name):
    data = np.load(folder / "tables" / f"{name}.npz")
    return data["x"].astype(float), data["y"].astype(float)


@cases(("n", "rate"), [(300, 0.1), (3000, 0.02), (10_000, 0.1), (1000, 0.4)])
def test_buyers_are_not_outliers(n, rate, path):
    rng = default_rng(0)
    arm = rng.integers(2, size=n)
    assert_unharmed(arm[:, None], (rng.random(n) < rate * (1 + arm / 5)) * rng.normal(50, 5, n))


def test_counts_that_were_recorded_in_bands():
    for rng in map(default_rng, range(3)):
        x = rng.normal(size=(500, 4))
        times = rng.poisson(np.exp(0.4 * x[:, 0] + 0.4) * rng.gamma(0.13, 1 / 0.13, 500))
        assert_unharmed(x, np.select([times > 10, times > 3], [12, 7], times), "poisson")


@cases("step", [5, 10])
def test_counts_that_are_heaped_on_round_numbers(step):
    rng, x, y = visits(log_mean=2)
    heaped = (y > 7) & (rng.random(800) < 0.6)
    assert_unharmed(x, np.where(heaped, step * np.round(y / step), y), "poisson")


def test_the_top_of_a_scale_is_kept():
    rng = default_rng(0)
    x = rng.normal(size=(600, 4))
    assert_unharmed(x, 1.0 + rng.choice(5, 600, p=[0.1, 0.02, 0.03, 0.1, 0.75]))
    assert_unharmed(x, np.minimum(50 + 8 * x[:, 0] + 15 * rng.normal(size=600), 65))


def test_a_second_mode_that_the_features_cannot_judge_is_kept():
    rng = default_rng(0)
    depth = rng.lognormal(4, 0.2, 1000) * np.where(rng.random(1000) < 0.2, 1.9, 1)
    x = rng.normal(size=(1000, 3))
    assert_unharmed(x, depth)
    assert tr.fit(x, depth * np.exp(0.25 * x[:, 0])).weights.mean() < 0.9


def test_the_top_of_a_dilution_series_is_kept():
    x = np.repeat(2.0 ** np.arange(10), 3)
    y = 50 * x * (1 + 0.03 * default_rng(0).normal(size=(6, 30)))
    assert tr.fit(np.broadcast_to(x[:, None], (6, 30, 1)), y).outliers.sum() <= 2


def test_large_claims_stay_in_a_pure_premium():
    for rng in map(default_rng, range(4)):
        x = rng.normal(size=(8000, 3))
        owner = np.repeat(np.arange(8000), rng.poisson(np.exp(x @ [0.3, -0.2, 0] - 2.3)))
        assert_unharmed(x, np.bincount(owner, rng.lognormal(7, 1.2, len(owner)), 8000), "poisson")


@cases(("most", "log_odds"), [(10, -3), (10, 4), (30, -6), (2, -2)])
def test_rare_successes_of_few_trials_are_kept(most, log_odds):
    rng = default_rng(0)
    x, trials = rng.normal(size=(400, 4)), rng.integers(max(1, most // 3), most + 1, 400)
    shares = rng.binomial(trials, expit(log_odds + 0.7 * x[:, 0])) / trials
    assert_unharmed(x, shares, "logistic", var_weight=trials)


def test_survey_weights_are_no_evidence():
    rng, x, y = weights_in_kilograms(n=200)
    assert_unharmed(x, y, sample_weight=rng.lognormal(7, 0.5, 200))


@cases("log_mean", [-3, -4])
def test_rare_counts_converge(log_mean):
    x = default_rng(0).normal(size=(20, 600, 4))
    assert tr.fit(
        x, default_rng(1).poisson(np.exp(log_mean + x[..., 0])), "poisson"
    ).converged.all()


@cases("wrong", [lambda y: 2.2 * y, lambda y: y / 2.2, lambda y: y + 35, lambda y: 0 * y - 1])
def test_pounds_shifts_and_codes(wrong, path):
    rng, x, y = weights_in_kilograms()
    bad = rng.random(600) < 0.2
    assert_found(bad, x, np.where(bad, wrong(y), y))


def test_a_scaled_copy_that_overlaps_a_skewed_tail():
    rng = default_rng(0)
    x = rng.normal(size=(2000, 2))
    y, bad = (10 + 2 * x[:, 0]) * rng.lognormal(0, 0.22, 2000), rng.random(2000) < 0.2
    fit = tr.fit(x, np.where(bad, 2.2 * y, y))
    assert abs(fit.intercept / y.mean() - 1) < 0.02  # the plain fit is 24% too high


def test_counts_with_a_slipped_decimal_point(path):
    rng, x, y = visits()
    bad = rng.random(800) < 0.2
    fit = tr.fit(x, np.where(bad, 10 * y, y), "poisson")
    assert abs(fit.predict_mean(x).sum() / y[~bad].mean() / 800 - 1) < 0.04
    assert not fit.outliers[y == 0].any() and (fit.weights[y == 0] < 0.9).all()


def test_nines_are_a_code_where_another_cap_is_real():
    rng, x, y = visits(log_mean=2.7)
    top = rng.random(800) < 0.1
    assert_found(top, x, np.where(top, 99, y.clip(max=90)), "poisson")
    assert_unharmed(x, np.where(top, 100, y.clip(max=90)), "poisson")


def test_a_code_beside_a_real_floor():
    rng = default_rng(1)
    x, bad = rng.normal(size=(600, 3)), rng.random(600) < 0.2
    hours = (600 + 500 * x[:, 0] + 900 * rng.normal(size=600)).clip(0).round()
    assert_found(bad, x, np.where(bad, -999, hours))


def test_outages_among_values_that_reach_down_to_zero():
    rng = default_rng(0)
    light, down = rng.uniform(0, 1000, 1000), rng.random(1000) < 0.15
    assert_found(down, light[:, None], 5 * light * (1 + 0.03 * rng.normal(size=1000)) * ~down)


@cases("wrong", [lambda y: y + 2, lambda y: 0 * y])
@cases("start", [3, 6])
def test_a_stretch_of_wrong_readings_goes_with_a_warning(wrong, start):
    t = np.linspace(0, 10, 500)
    y, bad = 2 + 0.5 * t + 0.1 * default_rng(0).normal(size=500), (t > start) & (t < start + 1)
    with pytest.warns(tr.RobustWarning, match="50 rows with their own place.*fit.plain"):
        assert_found(bad, t[:, None], np.where(bad, wrong(y), y))


def test_a_flat_rate_that_most_of_a_category_pays_is_no_code():
    rng = default_rng(0)
    plan, x = rng.integers(8, size=1000), rng.normal(size=1000)
    y = plan + 0.3 * x + 0.05 * rng.normal(size=1000)
    y[(plan == 7) & (rng.random(1000) < 0.85)] = 10
    assert not tr.fit(np.c_[x, np.eye(8)[plan, 1:]], y).outliers.any()


def test_the_only_row_of_a_category_is_judged_by_the_others():
    _, x, y = weights_in_kilograms(n=200)
    x, y = np.c_[x, np.eye(200)[:, [0, -1]]], y * np.r_[[10] * 30, [1] * 169, 1.3]
    assert tr.fit(x, y).outliers.nonzero()[:, 0].tolist() == list(range(30))


@cases("dummy", [np.eye(200)[0], 1 - np.eye(200)[0]])
def test_a_removed_category_leaves_nothing_in_its_coefficient(dummy, path):
    _, x, y = weights_in_kilograms(n=200)
    fit = tr.fit(np.c_[x, dummy], y * np.r_[[10] * 30, [1] * 170])
    assert fit.outliers[0] and fit.coef[-1] == 0


def test_far_features_among_counts():
    _, x, y = visits()
    x[:2, 0], y[:2] = 100, (0, 5)
    fit = tr.fit(x, y, "poisson")
    assert fit.outliers[:2].all() and abs(fit.coef[0] - 0.4) < 0.1


def test_small_tables_lose_gross_outliers_and_little_else(path):
    rng = default_rng(0)
    x, noise = rng.normal(size=(100, 21, 3)), rng.normal(size=(100, 21))
    errors = 8 * (np.arange(21) < 3) * rng.choice([-1, 1], noise.shape)
    assert tr.fit(x, x[..., 0] + noise).contamination.mean() < 0.015
    assert tr.fit(x, x[..., 0] + noise + errors).outliers[:, :3].double().mean() > 0.85


def test_stackloss(data_folder):
    table = np.loadtxt(data_folder / "classic" / "stackloss.csv", delimiter=",", skiprows=1)
    assert tr.fit(table[:, :-1], table[:, -1]).outliers.nonzero()[:, 0].tolist() == [0, 2, 3, 20]


def test_one_row_does_not_decide(data_folder):
    x, y = real_table(data_folder, "reg_insurance")
    for rng in map(default_rng, range(4)):
        rows = rng.permutation(len(y))[:600]
        given = y[rows] * np.where(rng.random(600) < 0.15, 10, 1)
        fit, *others = (tr.fit(x[rows][i:], given[i:]) for i in range(3))
        assert all(((other.coef - fit.coef).abs() < 2 * fit.stderr).all() for other in others)


@cases("name", ["reg_california", "reg_boston", "count_nmes"])
def test_both_paths_flag_the_same_real_rows(name, data_folder):
    x, y = real_table(data_folder, name)
    y[::5] *= 10
    loss = "squared" if name.startswith("reg") else "poisson"
    definition, *compiled = on_every_path(lambda: tr.fit(x, y, loss).outliers)
    assert definition[::5].double().mean() > 0.6
    assert all((flags == definition).double().mean() >= 0.995 for flags in compiled)


@given(st.integers(0, 1000), st.sampled_from([1, 1.6, 10]))
def test_more_rounds_change_nothing(seed, factor):
    rng, x, y = weights_in_kilograms(seed, 300)
    y = np.where(rng.random(300) < 0.15, factor * y, y)
    fit = tr.fit(x, y)
    longer = judge.SETTINGS._replace(tolerance=0, patience=1e30, max_rounds=1000)
    with patch.object(judge, "SETTINGS", longer), warnings.catch_warnings(action="ignore"):
        other = tr.fit(x, y)
    assert fit.converged and other.n_iter > fit.n_iter
    assert ((other.coef - fit.coef).abs() < 0.3 * fit.stderr).all()


def test_too_few_rounds_are_reported(monkeypatch):
    monkeypatch.setattr(judge, "SETTINGS", judge.SETTINGS._replace(max_rounds=3))
    with pytest.warns(tr.RobustWarning, match="did not converge"):
        fit = tr.fit(*weights_in_kilograms()[1:])
    assert not fit.converged and fit.n_iter == 3


def test_padding_leaves_no_trace_in_a_sample():
    rng, x, y = weights_in_kilograms(n=200)
    y[:30] *= 2.2
    padded = np.r_[x, rng.normal(size=(7000, 4))], np.r_[y, np.zeros(7000)]
    fit = tr.fit(*padded, sample_weight=np.arange(7200) < 200)
    assert_close(fit.coef, tr.fit(x, y).coef, rtol=0, atol=0.05)
