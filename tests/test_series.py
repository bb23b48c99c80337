import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from planted import autoregression, least_squares, rand
from scipy.signal import lfilter
from statsmodels.tsa.ar_model import AutoReg, ar_select_order
from torch.testing import assert_close

import torch_robust as tr

TIME = np.arange(364)
WEEK = np.resize([100, 102, 101, 103, 98, 40, 35], 364)
# Each makes a clean series from a generator and standard Gaussian noise.
SHAPES = {
    "white noise": lambda rng, noise: noise,
    "short": lambda rng, noise: noise[:15].cumsum(),
    "quiet weekends": lambda rng, noise: WEEK + 3 * noise,
    "a peak every day": lambda rng, noise: noise + 15 * (TIME % 24 == 8),
    "a peak every year of weeks": lambda rng, noise: noise + 15 * (TIME % 52 == 50),
    "a small shift": lambda rng, noise: noise + 5 * (TIME >= 200),
    "an early shift": lambda rng, noise: noise + 8 * (TIME >= 10),
    "a late shift": lambda rng, noise: noise + 8 * (TIME >= 359),
    "growth": lambda rng, noise: np.exp(0.015 * TIME + 0.05 * noise),
    "growing noise": lambda rng, noise: noise * (1 + TIME / 40),
    "heavy tails": lambda rng, noise: rng.standard_t(3, 364),
    "skew": lambda rng, noise: np.exp(noise),
    "rare counts": lambda rng, noise: rng.poisson(0.05, 364),
    "intermittent demand": lambda rng, noise: (noise > 1.2) * rng.poisson(7, 364),
    "a rounded sensor": lambda rng, noise: np.round(20 + 0.1 * noise.cumsum()),
    "a sensor that hardly moves": lambda rng, noise: np.round(20 + 0.6 * np.sin(TIME / 70) ** 2),
    "idle at night": lambda rng, noise: np.sin(TIME * np.pi / 12).clip(0) * (5 + noise),
}


def shaped(name):
    rng = np.random.default_rng(0)
    return SHAPES[name](rng, rng.normal(size=364)).astype(float)


@pytest.mark.parametrize("order", ["auto", 2])
@pytest.mark.parametrize("name", SHAPES)
def test_the_shape_of_a_clean_series_is_left_alone(name, order):
    series = shaped(name)
    fit = tr.fit_ar(series, order)
    if order == "auto":
        order = max(ar_select_order(series, min(len(series) // 8, 30)).ar_lags or [1])
    assert not fit.outliers.any() and "found nothing" in fit.summary()
    assert_close(fit.forecast(5), torch.tensor(AutoReg(series, order).fit().forecast(5)))


@pytest.mark.parametrize("name", SHAPES)
def test_wrong_readings_are_found_in_every_shape(name):
    series = shaped(name)
    wrong = [7] if name == "short" else [40, 123, 250, 333]
    series[wrong] += 40 * max(series.std(), 1)
    fit = tr.fit_ar(series, 2)
    assert fit.outliers[wrong].all() and fit.outliers.sum() <= len(wrong) + 3


def test_a_series_that_jumps_up_and_sinks_back_is_left_alone():
    rng = np.random.default_rng(0)
    jumps = (rng.random((10, 730)) < 0.3) * rng.exponential(10, (10, 730))
    flow = lfilter([1], [1, -0.85], jumps + 0.1 * rng.normal(size=(10, 730)))
    assert tr.fit_ar(flow, 1).outliers.sum() <= 3


def test_spikes_are_found_in_skewed_counts():
    rng = np.random.default_rng(0)
    counts, bad = rng.negative_binomial(1, 0.1, (10, 400)), rng.random((10, 400)) < 0.02
    assert tr.fit_ar(counts + 200 * bad).outliers.numpy()[bad].mean() > 0.9


@pytest.mark.parametrize("n", [5, 6, 7, 8])
def test_a_short_series_is_not_cut_down_to_an_exact_fit(n):
    assert tr.fit_ar(np.random.default_rng(0).normal(size=(1000, n))).scale.min() > 1e-6


def test_large_integers_are_not_rounded():
    counter = 10**9 + (10 * shaped("white noise")).astype(int)
    assert tr.fit_ar(counter).cleaned.tolist() == counter.tolist()


@pytest.mark.parametrize("size", [15, 1000])
@pytest.mark.parametrize("last", [4, 30, 200])
def test_forecasts_follow_a_large_shift(size, last):
    fit = tr.fit_ar(shaped("white noise") + size * (364 - last <= TIME))
    assert not fit.additive.any() and fit.innovations.sum() <= 1
    assert abs(fit.forecast(1) / size - 1) < 0.25


@pytest.mark.parametrize("name", ["white noise", "quiet weekends", "a rounded sensor"])
def test_a_sensor_that_sticks_at_a_sentinel(name):
    series, stuck = shaped(name), (TIME >= 150) & (TIME < 220)
    assert tr.fit_ar(np.where(stuck, -999, series)).outliers.tolist() == stuck.tolist()


def test_a_fifth_of_the_readings_may_be_wrong():
    data = autoregression(10, 1000, share=0.2)
    fit = tr.fit_ar(data.y, 3)
    assert fit.additive[data.bad].float().mean() > 0.99 and data.error(fit.coef).mean() < 0.12


def test_a_batch_equals_its_series_alone():
    series = np.stack([shaped(name) for name in SHAPES if name != "short"])
    series[::2, [40, 123, 124]] += 20 * series[::2].std(-1, keepdims=True)
    series[::3, 300:305] = np.nan
    fit = tr.fit_ar(series)
    for i, alone in enumerate(map(tr.fit_ar, series)):
        assert torch.equal(fit.outliers[i], alone.outliers)
        assert_close(fit.forecast(3)[i], alone.forecast(3))


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000), st.sampled_from([-1e6, -1, 1e-6, 3]), st.floats(-1e4, 1e4))
def test_the_units_do_not_matter(seed, factor, offset):
    series = autoregression(201, seed=seed).y
    fit, other = tr.fit_ar(series), tr.fit_ar(factor * (series + offset))
    assert torch.equal(fit.outliers, other.outliers)
    assert_close(other.forecast(3) / factor - offset, fit.forecast(3), rtol=0, atol=1e-4)


def test_the_summary_says_what_was_found():
    series = autoregression(400, lags=(0.9,), share=0, shocks=[100]).y
    series[[200, 300]] += 8
    assert "found 2 wrong readings (replaced) and 1 shock (" in tr.fit_ar(series).summary()


@pytest.mark.parametrize("n", [300, 3000])
def test_as_good_as_the_clean_series(n, device):
    data = autoregression(30, n).to(device)
    fit = tr.fit_ar(data.y + 100, 3)
    lags = torch.stack([data.x[:, 3 - lag : n - lag] for lag in (1, 2, 3)], -1)
    assert (
        data.error(fit.coef).mean()
        <= 1.5 * data.error(least_squares(lags, data.x[:, 3:])[:, :3]).mean()
    )
    assert fit.additive[data.bad].all() and fit.outliers[~data.bad].float().mean() < 0.003
    assert torch.equal(fit.cleaned[~fit.additive], data.y[~fit.additive] + 100)
    assert (fit.cleaned - 100 - data.x)[data.bad].std() < 0.55


def test_without_contamination_it_is_least_squares():
    series = autoregression(200).y
    fit, peer = tr.fit_ar(series, 2, contamination=0), AutoReg(series.numpy(), 2).fit()
    assert_close(fit.coef, torch.tensor(peer.params[1:]))
    assert_close(fit.forecast(4), torch.tensor(peer.forecast(4)))
    expected = torch.tensor(peer.get_prediction(200, 203).se_mean)
    assert_close(fit.forecast_stderr(4), expected, rtol=0.01, atol=0)


def test_without_contamination_the_scores_are_plain_one_step_errors():
    series = autoregression(400, share=0, lags=(0.9,)).y.clone()
    series[200] += 6
    plain, robust = tr.fit_ar(series, 1, contamination=0), tr.fit_ar(series, 1)
    assert robust.additive[200] and robust.scores[201] < 3 < plain.scores[201]


def test_contamination_is_an_upper_bound():
    assert tr.fit_ar(autoregression(400).y, 3, contamination=0.02).outliers.sum() == 8


@pytest.mark.parametrize("length", [2, 8, 30])
def test_a_run_of_outliers(length):
    series, run = autoregression(500, share=0).y, slice(200, 200 + length)
    series[run] += 10
    fit = tr.fit_ar(series, 3)
    assert fit.additive[run].all() and fit.outliers.sum() <= length + 1


@pytest.mark.parametrize("lags", [(0.5, -0.3), (0.9,), (1.0,)])
def test_innovations_are_told_from_additive_outliers(lags):
    series = autoregression(400, lags=lags, share=0, shocks=[100]).y
    series[300] += 8
    fit = tr.fit_ar(series, len(lags))
    assert fit.innovations[100] and fit.additive[300] and fit.outliers.sum() <= 3
    assert torch.equal(fit.cleaned[95:120], series[95:120])


def test_a_random_walk_is_not_clipped():
    data = autoregression(10, 2000, lags=(1.0,))
    fit = tr.fit_ar(data.y + torch.arange(2000) / 10, 1)
    assert (fit.coef - 1).abs().max() < 0.01
    assert fit.outliers[~data.bad].float().mean() < 0.003


def test_missing_values_and_a_dirty_end():
    data = autoregression(1000, lags=(0.8,), share=0)
    series = data.y.masked_fill(rand(1000) < 0.1, torch.nan)
    series[:40], series[500], series[-2:] = (
        torch.nan,
        torch.inf,
        torch.stack([data.x[-2], data.x[-1] + 50]),
    )
    fit = tr.fit_ar(series, 1)
    assert data.error(fit.coef) < 0.05 and fit.cleaned.isfinite().all()
    assert torch.equal(fit.missing, series.isnan()) and not fit.outliers[fit.missing].any()
    assert fit.outliers[[500, -1]].all()
    assert fit.forecast(3).abs().max() < 3


@pytest.mark.parametrize(
    "missing",
    [
        (TIME % 2 == 0) & (TIME > 0),
        TIME % 3 == 1,
        np.isin(TIME % 5, (1, 4)),
        rand(364).numpy() < 0.6,
    ],
    ids=["every other", "every third", "two in five", "most"],
)
def test_many_gaps_leave_the_scale_and_the_forecast_sound(missing, path):
    series = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(20, 364)))
    fit = tr.fit_ar(np.where(missing, np.nan, series))
    assert 0.85 < fit.scale.median() < 1.2
    assert (fit.forecast(6) - tr.fit_ar(series).forecast(6)).square().mean() < 0.7**2


def test_gaps_do_not_turn_weekends_into_outliers(path):
    rng = np.random.default_rng(0)
    series = 100 - 30 * (TIME[:90] % 7 > 4) + 2 * rng.normal(size=(200, 90))
    fit = tr.fit_ar(np.where(rng.random(series.shape) < 0.2, np.nan, series))
    assert (fit.outliers.sum(-1) > 5).sum() <= 1


def test_a_quarterly_series_among_monthly_ones_is_warned_of():
    series = autoregression(2, 364).y.masked_fill(
        torch.tensor(TIME % 3 > 0) & torch.tensor([[False], [True]]), torch.nan
    )
    with pytest.warns(tr.RobustWarning, match="no two in a row"):
        assert tr.fit_ar(series).converged.tolist() == [True, False]


def test_an_exact_series_with_gaps_is_fitted_exactly():
    series = np.sin(TIME / 3)
    fit = tr.fit_ar(np.where(rand(364).numpy() < 0.1, np.nan, series), 2)
    assert_close(fit.cleaned, torch.tensor(series), atol=1e-4, rtol=0)
    assert_close(fit.coef, torch.tensor([2 * np.cos(1 / 3), -1]), atol=1e-4, rtol=0)


def test_the_search_tries_a_long_order_that_is_given():
    data = autoregression(3000, lags=(*[0] * 51, 0.8), share=0)
    bad = rand(3000) < 0.02
    fit = tr.fit_ar(data.y + 6 * data.y.std() * bad, 52)
    assert fit.additive[bad].float().mean() > 0.95 and abs(fit.coef[-1] - 0.8) < 0.06


def test_each_series_gets_its_own_order():
    series = torch.stack(
        [autoregression(2000, lags=lags).y for lags in ((0.7,), (0.4, 0, 0, 0, 0.4))]
    )
    fit = tr.fit_ar(series)
    assert fit.order.tolist() == [1, 5]
    assert not fit.coef[0, 1:].any()
    assert_close(fit.coef[0, :1], tr.fit_ar(series[0]).coef)
    assert_close(tr.fit_ar(pd.DataFrame(series.T.numpy())).coef, fit.coef)


@pytest.mark.parametrize("order", [2, "auto"])
@pytest.mark.parametrize("spike", [0, 9])
@pytest.mark.parametrize("n", [12, 100])
def test_a_constant_series(order, spike, n):
    series = torch.full((n,), 7.0)
    series[5] += spike
    fit = tr.fit_ar(series, order)
    assert_close(fit.forecast(3), torch.full((3,), 7.0))
    assert torch.equal(fit.outliers, series != 7)


def test_a_hopeless_series_leaves_the_others_alone():
    series = autoregression(2, 200).y
    series[1] = torch.nan
    with pytest.warns(tr.RobustWarning, match="1 series"):
        fit = tr.fit_ar(series, 3)
    assert fit.converged.tolist() == [True, False]
    assert_close(fit.coef[0], tr.fit_ar(series[0], 3).coef)


@pytest.mark.parametrize(
    ("series", "order", "message"),
    [
        ([1.0] * 7, 2, "too short"),
        ([torch.nan] * 50, 2, "0 usable"),
        ([1.0] * 50, 0, "order=0"),
        (torch.zeros(0, 50), 2, "a batch of none"),
    ],
)
def test_errors(series, order, message):
    with pytest.raises(ValueError, match=message):
        tr.fit_ar(series, order)


def test_a_tensor_function_asks_for_tensors():
    with pytest.raises(TypeError, match="crtse takes tensors"):
        tr.functional.crtse(shaped("white noise"), 2, 2)


def test_real_series(data_folder):
    resex = pd.read_csv(data_folder / "resex.csv")["value"].diff(12).dropna()
    fit = tr.fit_ar(resex, 2)
    assert resex.index[fit.outliers.numpy()].tolist() == [82, 83]
    assert (fit.coef > 0).all()
    assert tr.fit_ar(pd.read_csv(data_folder / "gold.csv")["value"]).additive[769]


def test_the_module_forecasts_from_the_cleaned_history():
    series, model = autoregression(2, 300).y.float(), tr.nn.RobustAR(3, num_series=2)
    series[:, -1] += 30
    fit = model.fit(series)
    assert_close(model.forecast(4), fit.forecast(4))
    assert_close(model(fit.cleaned, 4), fit.forecast(4))
    with pytest.raises(ValueError, match="num_series"):
        model.fit(series[0])
    assert torch.equal(model.weight, fit.coef)
