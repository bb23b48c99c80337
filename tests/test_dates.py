"""Series with a date index, short seasons, and the start from CRTSE."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.random import default_rng
from planted import autoregression, f1, reloaded

import torch_robust as tr
from torch_robust._ops.series.first_guess import first_guess
from torch_robust._ops.series.model import fit_model
from torch_robust._series.read import standardize
from torch_robust._series.settings import settings_for
from torch_robust._series.start import crtse_start

CALENDARS = {
    **{
        step: pd.date_range("2019-01-01", periods=204, freq=step)
        for step in ("D", "B", "W-WED", "2W", "MS", "ME", "BME", "QS", "YE", "h", "15min")
    },
    "mid-month": pd.date_range("2001-01-15", periods=204, freq=pd.DateOffset(months=1)),
    "days in Paris": pd.date_range("2020", periods=204, tz="Europe/Paris"),
    "hours in Paris": pd.date_range("2020-10-22", periods=204, freq="h", tz="Europe/Paris"),
    **{
        days: pd.bdate_range("2019-01-01", periods=204, freq="C", weekmask=days)
        for days in ("Mon Wed Fri", "Sun Mon Tue Wed Thu")
    },
    "old months": pd.date_range("1659-01-01", periods=204, freq="MS", unit="s"),
    "pairs of months": pd.period_range("2001-01", periods=204, freq="2M"),
    "periods": pd.period_range("2001", periods=204, freq="M"),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_shuffled_dates_with_gaps_are_the_series_with_nan(name, tmp_path):
    dates, values = CALENDARS[name], autoregression(200).y.numpy()
    values[[5, 50, 51, 120]] = np.nan
    given = pd.Series(values, dates[:200]).dropna().sample(frac=1, random_state=0)
    result, wanted = tr.fit_ar(given), tr.fit_ar(values)
    assert result.cleaned.equal(wanted.cleaned) and result.missing.sum() == 4
    for fit in (result, tr.ARFit.from_state_dict(reloaded(result.state_dict(), tmp_path))):
        future = fit.forecast_frame(4)
        assert fit.dates.equals(dates[:200]) and future.index.equals(dates[200:])
        np.testing.assert_allclose(future.forecast, wanted.forecast(4))


def test_a_frame_a_module_and_a_plot_read_the_dates():
    values = autoregression(2, 200).y
    frame = pd.DataFrame(values.T.numpy(), CALENDARS["D"][:200].date)[::-1]
    future = tr.fit_ar(frame, 3).forecast_frame(2)
    (module := tr.nn.RobustAR(3).double()).fit(frame[1], method="crtse")
    np.testing.assert_allclose(future.loc[1].forecast, module.forecast(2).detach(), atol=0.02)
    drawn = tr.plot.series(tr.fit_ar(frame[0]), frame[0]).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, values[0])


STORED_AS = {
    "text": lambda dates: dates.astype(str),
    "objects": lambda dates: dates.astype(object),
    "datetimes": lambda dates: pd.Index(dates.to_pydatetime(), dtype=object),
    "categories": pd.CategoricalIndex,
    "Arrow": lambda dates: pd.Index(dates, dtype="timestamp[us][pyarrow]"),
    "text of local days": lambda dates: dates.tz_localize("Europe/Paris").astype(str),
    "text with mixed offsets": lambda dates: (
        dates.tz_localize("UTC").tz_convert("Europe/Paris").astype(str)
    ),
}


@pytest.mark.parametrize("form", STORED_AS)
def test_dates_are_read_however_they_are_stored(form):
    values = autoregression(200).y.numpy()
    given = pd.Series(values, STORED_AS[form](CALENDARS["D"][:200]))[::-1]
    result = tr.fit_ar(given)
    assert result.cleaned.equal(tr.fit_ar(values).cleaned)
    assert result.forecast_frame(1).index[0].date() == CALENDARS["D"][200].date()
    np.testing.assert_allclose(tr.plot.series(result, given).axes[0].lines[0].get_ydata(), values)


def test_dates_that_cannot_be_read_are_not_passed_over():
    values, dates = autoregression(200).y.numpy(), CALENDARS["D"][:200]
    for form in ("%d/%m/%Y", "%m/%d/%y", "%d-%b-%y"):
        in_order = pd.Series(values, dates.strftime(form))
        assert tr.fit_ar(in_order).dates is None
        with pytest.warns(tr.RobustWarning, match="dates as text"):
            tr.fit_ar(in_order[::-1])
    with pytest.raises(ValueError, match="NaT"):
        tr.fit_ar(pd.Series(values, [None, *dates.date[1:]]))
    with pytest.raises(ValueError, match=r"set_index\('day'\)"):
        tr.fit_ar(pd.DataFrame({"day": dates, "value": values}))


@pytest.mark.parametrize(
    "label", ["week {k}", "{code}", "{year}", "{year}-{quarter}", "{quarter}:00"]
)
def test_other_text_is_no_date(label):
    labels = [
        label.format(k=k, code=1001 + k, year=1970 + k // 4, quarter=k % 4 + 1) for k in range(200)
    ]
    assert tr.fit_ar(pd.Series(autoregression(200).y.numpy(), labels)).dates is None


def test_one_stray_moment_does_not_halve_the_step():
    dates = CALENDARS["h"][:199].insert(0, pd.Timestamp("2019-01-02 03:30"))
    with pytest.warns(tr.RobustWarning, match="no regular calendar"):
        assert not tr.fit_ar(pd.Series(autoregression(200).y.numpy(), dates)).missing.any()


def test_repeated_dates_are_refused_and_irregular_ones_warned_of():
    values = autoregression(200).y.numpy()
    with pytest.raises(ValueError, match=r"2019-01-01.* more than once"):
        tr.fit_ar(pd.Series(values, CALENDARS["D"][:100].repeat(2)))
    moments = pd.to_datetime(default_rng(0).integers(10**8, size=200), unit="s")
    with pytest.warns(tr.RobustWarning, match="no regular calendar"):
        result = tr.fit_ar(pd.Series(values, moments))
    assert result.cleaned.equal(tr.fit_ar(values[moments.argsort()]).cleaned)
    for fit in (result, tr.fit_ar(values)):
        with pytest.raises(ValueError, match="use forecast"):
            fit.forecast_frame(1)


@pytest.mark.parametrize("seed", range(4))
def test_six_years_of_months_keep_their_season(seed):
    rng = default_rng(seed)
    values = np.tile(100 + 20 * rng.normal(size=12), 7) + 2 * rng.normal(size=84)
    values[20] *= 10
    result = tr.fit_ar(values[:72])
    assert result.outliers[20] and np.square(result.forecast(12).numpy() - values[72:]).mean() < 25


def test_after_crtse_the_error_falls_as_the_series_grows():
    errors = []
    for n in (3000, 48_000):
        _, series, coef, bad = autoregression(4, n, share=0.02)
        result = tr.fit_ar(series, 3, method="crtse")
        errors.append((result.coef - coef).norm(dim=1).mean())
        assert f1(result.outliers, bad) > 0.98 and (result.coef - coef).abs().max() < 0.06
    assert errors[1] < errors[0] / 2


def test_the_start_is_the_papers_estimate():
    series = standardize(autoregression(3200, share=0.02).y, 3)[0]
    settings = settings_for(3200)
    guess, order = crtse_start(series, first_guess(series, settings), 3, 0.02, settings)
    model = fit_model(guess.smoothed, guess.trusted, series.floor, settings, order=order)
    paper = tr.functional.crtse(series.values, 3, 128, bias=True).coef
    torch.testing.assert_close(-model.taps[:, 1:4], paper, atol=0.01, rtol=0)
    assert (paper - tr.functional.crtse(series.values, 3, 0, bias=True).coef).norm() > 0.1
