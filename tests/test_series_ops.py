"""The operators on time series against plain references, and their twins against each other."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import needs_kernels, on_every_path, with_each_kernel
from planted import autoregression, rand, randn
from scipy.signal import lfilter
from statsmodels.tsa.ar_model import ar_select_order
from test_series import SHAPES, shaped
from torch.testing import assert_close

import torch_robust as tr
from torch_robust._core import loop, native
from torch_robust._ops.series.events import weigh
from torch_robust._ops.series.first_guess import first_guess
from torch_robust._ops.series.gaps import draw_gaps
from torch_robust._ops.series.model import choose_order, fit_model
from torch_robust._ops.series.noise import local_scale
from torch_robust._ops.series.search import fill_in, search
from torch_robust._series.read import standardize
from torch_robust._series.settings import settings_for


def read(values):
    return standardize(torch.as_tensor(values), None)[0], settings_for(values.shape[-1])


def as_matrix(model, n):
    """``A`` and ``c`` of ``e = A x - c``."""
    units = torch.eye(n).double()
    return torch.cat([model.filter(u[None]) for u in units]).T, -model.errors(0 * units[:1])[0]


@pytest.mark.parametrize("lags", [(0.7,), (0.4, 0, 0, 0, 0.4), (0.3, *[0] * 10, 0.6)])
def test_the_order_is_that_of_statsmodels(lags, path):
    series, options = read(autoregression(4, 300, lags=lags, share=0).y)
    wanted = [max(ar_select_order(x.numpy(), 30).ar_lags) for x in series.values]
    assert choose_order(series.values, series.seen, series.floor, options).tolist() == wanted


def test_the_model_is_weighted_least_squares():
    series, options = read(autoregression(300, share=0).y)
    trusted, scale, x = rand(1, 300) > 0.2, 1 + rand(1, 300, seed=1), series.values[0].numpy()
    model = fit_model(series.values, trusted, series.floor, options, scale, torch.tensor([2]))
    design = np.stack([np.ones(270), x[29:-1], x[28:-2]], 1)
    peer = sm.WLS(x[30:], design, (trusted / scale**2)[0, 30:].numpy()).fit()
    np.testing.assert_allclose([model.intercepts[0, -1], *-model.taps[0, 1:3]], peer.params)


def test_filling_in_minimises_the_squared_errors(path):
    values = autoregression(120, lags=(1.2, -0.4)).y
    values[[0, 30, 31, 32, 119]] = torch.nan
    series, options = read(values)
    found = search(series, first_guess(series, options), None, options)[0]
    free, options = (found.additive | ~series.seen)[0], options._replace(tolerance=1e-9)
    model = fit_model(found.filled, ~free & ~found.shocks, series.floor, options, found.scale)
    a, c = as_matrix(model, 120)
    wanted = series.values[0].clone()
    wanted[free] = torch.linalg.lstsq(a[:, free], c - a[:, ~free] @ wanted[~free]).solution
    assert found.additive.any()
    assert_close(fill_in(series, found, options)[0], wanted)


def test_a_gap_is_drawn_from_its_conditional_distribution(path):
    """In an AR(1), with mean phi (a + b) / (1 + phi^2) and variance sigma^2 / (1 + phi^2)."""
    x = torch.tensor(lfilter([1], [1, -0.8], randn(1, 20_000)))
    gaps = (torch.arange(20_000) % 5 == 2)[None]
    series, source = standardize(x.masked_fill(gaps, torch.nan), None)
    options = settings_for(20_000)._replace(tolerance=0.01)
    found = search(series, first_guess(series, options), None, options)[0]
    found = found._replace(additive=found.additive & False, shocks=found.shocks & False)
    drawn = draw_gaps(series, found, gaps, randn(1, 20_000, seed=1), options)
    mean = 0.8 * (x.roll(1) + x.roll(-1)) / 1.64
    departures = (drawn * source.spread + source.centre - mean)[gaps]
    assert abs(departures.mean()) < 0.05 and abs(departures.var() * 1.64 - 1) < 0.1


def test_a_score_is_the_fall_in_the_squared_errors():
    series, options = read(autoregression(80, lags=(0.8,), share=0).y)
    model = fit_model(series.values, series.seen, series.floor, options)
    evidence = weigh(series, model, series.values, ~series.seen, series.values**0, options)
    a, errors, t = as_matrix(model, 80)[0], model.errors(series.values)[0], torch.arange(80)

    def fall(offset):
        return errors @ errors - sm.OLS(errors.numpy(), (a @ offset.double()).numpy()).fit().ssr

    assert_close((evidence.two_sided**2 * evidence.variance)[0, 40], fall(t == 40))
    shift = (evidence.shift * evidence.variance)[0] / options.shift_share
    to_the_end = torch.stack([fall(t >= k) for k in range(40, 70)])
    assert (shift[40:70] >= to_the_end - 1e-9).all() and shift[40:70].isclose(to_the_end).any()


@pytest.mark.parametrize("growth", [0, 4])
def test_the_local_scale_follows_the_noise_and_not_its_outliers(growth):
    truth, bad = torch.linspace(0, growth, 2000).double().exp(), rand(1, 2000, seed=1) < 0.03
    errors, floor = truth * (randn(1, 2000) + 100 * bad), torch.tensor([1e-10]).double()
    scale = local_scale(errors, 0 * errors, bad | True, floor, settings_for(2000))
    assert (scale / truth).log().abs().max() < 0.3


@needs_kernels
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.sampled_from([*SHAPES]), st.integers(5, 364), st.integers(0, 99))
def test_the_twins_agree(name, n, seed):
    values = torch.tensor(shaped(name)[:n]).repeat(2, 1)
    chance, n = rand(*values.shape, seed=seed), values.shape[1]
    values += 1e-3 * randn(2, n, seed=seed + 1) + 12 * values.std() * (chance < 0.05)
    values[0, n // 2 : n // 2 + seed % 12] += 20 * values.std()
    series, options = read(values.masked_fill(chance > 0.97, torch.nan))

    def run():
        guess = first_guess(series, options)
        suspects, converged = search(series, guess, None, options)
        drawn = draw_gaps(series, suspects, ~series.seen, randn(2, n, seed=seed + 2), options)
        return *guess, *suspects, converged, fill_in(series, suspects, options), drawn

    definition, *compiled = on_every_path(run)
    for result in compiled:
        assert_close(result, definition, rtol=1e-4, atol=1e-4)


@needs_kernels
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e30])
def test_the_kernels_survive_any_values(value, dtype):
    series, options = read(autoregression(2, 100).y)
    series = loop.cast(series, dtype)
    alone = search(series, first_guess(series, options), None, options)[0]
    series.values[0, 10:90:7] = value
    for found in with_each_kernel(
        lambda: search(series, first_guess(series, options), None, options)
    ):
        assert found[0].additive[1].equal(alone.additive[1])
    with pytest.raises(ValueError, match="lags"):
        native.run("choose_order", *series[:2], series.floor, options._replace(lags=100))


@pytest.mark.parametrize("seed", range(3))
def test_a_peak_that_comes_to_recur_is_a_season(seed, path):
    time = torch.arange(364)
    series = randn(364, seed=seed) + (time % 12 == 0) * (time - 200).clamp_min(0) / 12
    assert not tr.fit_ar(series).outliers.any()


def test_a_shift_far_away_hides_no_wrong_readings(path):
    series, wrong = randn(50_000) + 0.2 * (torch.arange(50_000) > 25_000), [24_000, 24_001]
    series[wrong] += 10
    assert tr.fit_ar(series).additive.nonzero()[:, 0].tolist() == wrong


def test_the_judge_keeps_suspects_that_are_the_noises_own_tail():
    values = torch.tensor(np.random.default_rng(0).standard_t(3, (20, 1000)))
    series, options = read(values)
    suspects = search(series, first_guess(series, options), None, options)[0]
    assert (suspects.additive.sum(1) >= 5).all()
    assert tr.fit_ar(values).outliers.any(1).sum() <= 1
