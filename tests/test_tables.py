"""``fit_table``."""

import datetime
import decimal
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import default_rng
from planted import reloaded

import torch_robust as tr
from torch_robust._tables.groups import batches_of

FORMULA = "sales ~ price + day"


def stores(count=6, share=0.1, seed=0):
    rng = default_rng(seed)
    store = rng.permutation(np.repeat(np.arange(count), rng.integers(60, 300, count)))
    n, index = len(store), [f"r{i}" for i in range(len(store))]
    frame = pd.DataFrame({"store": store, "price": rng.normal(5, 1, n)}, index)
    frame["day"], frame["bad"] = rng.choice(["Mon", "Sat", "Sun"], n), rng.random(n) < share
    frame["sales"] = 50 - store * frame.price + 4 * (frame.day == "Sat") + rng.normal(size=n)
    frame["sales"] += 100 * frame.bad
    return frame


def as_polars(frame):
    return pl.DataFrame({name: frame[name].tolist() for name in frame})


def test_each_group_gets_the_fit_of_its_clean_rows():
    frame = stores()
    before, fits = frame.copy(), tr.fit_table(frame, FORMULA, by="store")
    assert frame.equals(before) and fits.rows.outlier.equals(frame.bad) and [*fits] == [*range(6)]
    for key, rows in frame.groupby("store"):
        theirs = smf.ols(FORMULA, rows[~rows.bad]).fit()
        ours = fits.coefficients[fits.coefficients.store == key].set_index("term")
        theirs_order = theirs.params.index
        np.testing.assert_allclose(ours.estimate[theirs_order], theirs.params, atol=1e-8)
        np.testing.assert_allclose(ours.stderr[theirs_order], theirs.bse, rtol=0.35)
        np.testing.assert_allclose(fits.rows.fitted[rows.index], theirs.predict(rows))
        np.testing.assert_allclose(fits[key].conf_int(), ours[["lower", "upper"]][1:])
        assert fits[key].to_frame().outlier.equals(rows.bad)
        assert f"{len(rows)} rows, {rows.bad.sum()} flagged" in fits[key].summary()
        assert fits.groups.loc[key, ["size", "outliers"]].tolist() == [len(rows), rows.bad.sum()]
    everything = smf.ols(FORMULA, rows).fit().params
    assert fits[5].plain.intercept == pytest.approx(everything["Intercept"])
    assert fits[5].to_check(3).max() < len(rows)
    assert {*fits.groups.found} == {"wrong targets"} and fits.groups.converged.all()


def test_polars_comes_back_as_polars_with_the_same_numbers():
    frame = stores()
    frame["opened"] = [datetime.date(2020, 1, 1 + i) for i in frame.store]
    frame["cheap"] = frame.price < 5
    table = as_polars(frame).with_columns(pl.col("day").cast(pl.Enum(["Mon", "Sat", "Sun"])))
    ours, theirs = (tr.fit_table(t, FORMULA, by=["opened", "cheap"]) for t in (table, frame))
    for name in ("coefficients", "rows", "groups"):
        assert getattr(ours, name).to_dict(as_series=False) == getattr(theirs, name).to_dict("list")
    assert ours.groups.schema["opened"] == pl.Date and isinstance(ours.predict(table), pl.Series)
    assert ours[datetime.date(2020, 1, 2), True].coef[0] == pytest.approx(-1, abs=0.6)


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(sales + 100) ~ bs(price, df=4) + C(day, contr.treatment('Sun'))",
        "sales ~ center(price) * day + twice(price ** 2) + C(store)",
        "sales ~ 0 + poly(price, 2) + day + when + C(when.dt.month)",
        "sales ~ 1",
        "sales ~ . - bad - when - band",
        "sales ~ `net price` + band + Q('net price'):day",
    ],
)
def test_new_rows_and_a_stored_table_predict_as_the_fitted_rows(formula, tmp_path):
    frame, twice = stores(2), lambda values: 2 * values  # noqa: F841
    frame["when"] = pd.date_range("2020-01-01", periods=len(frame), tz="Europe/Paris")
    frame["net price"], frame["band"] = frame.price**2, pd.cut(frame.price, 2)
    fits = tr.fit_table(frame, formula, contamination=0)
    loaded = tr.TableFit.from_state_dict(reloaded(fits.state_dict(), tmp_path))
    for other in (fits, loaded, pickle.loads(pickle.dumps(fits))):
        pd.testing.assert_series_equal(other.predict(frame[7:9]), fits.rows.fitted[7:9])
        assert other.coefficients.equals(fits.coefficients) and other.rows.equals(fits.rows)
        assert other[()].coef.equal(fits[()].coef)
    assert fits.rows.fitted.notna().all()


def test_a_table_of_format_version_4_loads():
    """The fixture is the fit of ``stores(2)``, and is never written again."""
    state = torch.load(Path(__file__).parent / "states" / "table-4.pt", weights_only=True)
    fits, frame = tr.TableFit.from_state_dict(state), stores(2)
    assert fits.rows.outlier.equals(frame.bad) and fits.groups.converged.all()
    slopes = fits.coefficients.query("term == 'center(price)'")
    assert ((slopes.estimate + slopes.store).abs() < 3 * slopes.stderr).all()
    np.testing.assert_allclose(fits.predict(frame[:9]), fits.rows.fitted[:9])


def test_a_small_group_or_a_lacking_level_is_reported_and_stops_no_other():
    frame = stores(4)
    lacking = (frame.store == 0) & (frame.day == "Sun") | (frame.store == 1) & (frame.day == "Mon")
    kept = frame[~lacking & ((frame.store != 2) | (frame.groupby("store").cumcount() < 2))]
    with pytest.warns(tr.RobustWarning, match="1 of 4 groups are too small"):
        fits = tr.fit_table(kept, FORMULA, by="store")
    assert fits.groups.note.tolist() == [
        "cannot estimate day[T.Sun]",
        "cannot estimate Intercept, day[T.Sat], day[T.Sun]",
        "too few rows",
        "",
    ]
    assert fits.groups.converged.tolist() == [True, True, False, True]
    slopes = fits.coefficients.query("term == 'price'").estimate
    np.testing.assert_allclose(slopes, [0, -1, np.nan, -3], atol=0.4)
    assert fits.predict(frame).isna().equals(lacking | (frame.store == 2))


def test_a_row_that_lacks_a_value_is_set_aside():
    frame = stores(2, 0)
    frame["w"], frame["unused"] = 1.0, np.nan
    for row, name in enumerate(["sales", "price", "day", "w"]):
        frame.loc[f"r{row}", name] = None
    formula = "sales ~ center(price) + day"
    with pytest.warns(tr.RobustWarning, match="4 rows with missing"):
        fits = tr.fit_table(frame, formula, by="store", sample_weight="w")
    assert [*fits.rows.outlier.to_numpy().nonzero()[0]] == [0, 1, 2, 3]
    assert fits.rows.fitted[:5].isna().tolist() == [False, True, True, False, False]
    np.testing.assert_allclose(fits[1].coef, tr.fit_table(frame[4:], formula, "store")[1].coef)


def test_any_type_of_column_is_read_by_its_meaning():
    frame = stores(2).assign(k=lambda f: 60 * f.store + 40, cheap=lambda f: f.price < 5)
    frame["when"] = pd.date_range("2020", periods=len(frame))
    formula = "sales ~ price + day + I(k ** 2) + cheap + when"
    wanted = tr.fit_table(frame, formula).coefficients
    days = pd.Categorical(frame.day, ["Fri", "Mon", "Sat", "Sun"])
    odd = frame.assign(price=frame.price.map(decimal.Decimal), day=days, when=frame.when.dt.date)
    for other in (frame.convert_dtypes(), odd.astype({"k": "int8"}), frame.astype(object)):
        pd.testing.assert_frame_equal(tr.fit_table(other, formula).coefficients, wanted)


def test_a_dot_stands_for_the_other_columns_in_any_term():
    frame = stores(2)[["sales", "price", "day", "store"]].rename(columns={"price": 0})
    terms = tr.fit_table(frame, "sales ~ .**2", by="store").coefficients.term
    assert {"0", "day[T.Sat]", "0:day[T.Sat]"} < {*terms} and terms.nunique() == 6


def test_checked_targets_get_the_function_of_the_target():
    frame = stores(2, 0).assign(true=lambda f: f.sales[:20])
    checked, unchecked = (
        tr.fit_table(frame, "log(sales) ~ price", "store", checked=name) for name in ("true", None)
    )
    assert checked[0].checked.any() and not checked.rows.outlier.any()
    np.testing.assert_allclose(checked.rows.fitted, unchecked.rows.fitted)


def test_an_impossible_target_or_a_missing_cluster_costs_its_row():
    frame = stores(2, 0).assign(week=lambda f: np.arange(len(f)) % 20.0)
    frame.loc[["r0", "r1"], ["store", "sales"]], frame.loc["r2", "week"] = [9, 0], np.nan
    with pytest.warns(tr.RobustWarning) as caught:
        fits = tr.fit_table(frame, FORMULA, "store", "gamma", cluster="week")
    assert "3 rows" in str(caught[0].message) and [*fits.groups.converged] == [True, True, False]


def test_rows_without_a_key_are_a_group():
    frame = stores(3).assign(store=lambda f: f.store.where(f.store != 1))
    fits = tr.fit_table(frame, FORMULA, by="store")
    assert fits[None].coef[0] == pytest.approx(-1, abs=0.4)
    np.testing.assert_allclose(fits.predict(frame), fits.rows.fitted)


def test_columns_are_passed_on_by_name():
    frame, rng = stores(2, 0), default_rng(0)
    n = len(frame)
    frame["w"], frame["o"], frame["week"] = (
        rng.integers(0, 3, n),
        rng.normal(size=n),
        rng.integers(0, 20, n),
    )
    frame["count"] = rng.poisson(np.exp(frame.price / 2 + frame.o))
    frame["true"] = frame["count"].where(rng.random(n) < 0.05) + 1
    names = {"sample_weight": "w", "offset": "o", "cluster": "week", "checked": "true"}
    fits = tr.fit_table(frame, "count ~ price", "store", "poisson", l2=0.1, **names)
    rows = frame[frame.store == 1]
    columns = {role: rows[name] for role, name in names.items()}
    alone = tr.fit(rows[["price"]], rows["count"], "poisson", l2=0.1, **columns)
    for name in ("coef", "stderr", "outliers", "checked"):
        np.testing.assert_allclose(getattr(fits[1], name), getattr(alone, name), rtol=1e-6)
    np.testing.assert_allclose(fits.predict(rows), alone.predict_mean(rows[["price"]], rows.o))


@pytest.mark.parametrize("names", [("no", "yes"), (1, 2), (False, True)])
def test_two_classes_are_coded_on_the_whole_table(names):
    frame = stores(3)
    high = (frame.price + default_rng(0).logistic(size=len(frame)) > 5) | (frame.store == 2)
    frame["label"] = [names[v] for v in high]
    fits = tr.fit_table(frame, "label ~ price", "store", "logistic")
    assert fits[0].coef > 0.4 and fits.rows.fitted[frame.store == 2].min() > 0.9


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("sales ~ prise", {}, "'prise', which the frame lacks; did you mean 'price'"),
        ("sales ~ np.log(prise)", {}, "prise"),
        ("sales ~ np.log(stray)", {}, "stray"),
        ("sale ~ price", {}, "'sale', which the frame lacks"),
        ("sales ~ price", {"by": "shop"}, "by names the column 'shop'"),
        ("sales ~ price", {"offset": "day"}, "holds no numbers"),
        ("sales ~ price", {"sample_weight": np.ones(3)}, "name of a column"),
        ("sales ~ price", {"bias": False}, "takes no bias"),
        ("sales ~ (price", {}, "cannot be used"),
        ("price", {}, "target ~ terms"),
        ("sales + price ~ day", {}, "one target"),
        ("day ~ price", {}, "target holds no numbers"),
        ("day ~ price", {"loss": "logistic"}, "two classes, but has 3"),
    ],
)
def test_a_wrong_call_names_its_cause(formula, options, words):
    frame = stores(2)
    stray = frame.price  # noqa: F841
    with pytest.raises((ValueError, TypeError), match=words):
        tr.fit_table(frame, formula, **options)


def test_an_unknown_group_level_or_column_is_refused():
    frame = stores(2)
    fits = tr.fit_table(frame, FORMULA, by="store")
    with pytest.raises(KeyError, match="no group 7"):
        fits[7]
    for rows, words in [
        (frame.assign(store=7), r"not fitted, such as \[7\]"),
        (frame.assign(day="Tue"), "levels.*Tue"),
        (frame.drop(columns="price"), "'price', which the frame lacks"),
        (frame.assign(price="high"), "type that it was fitted with"),
    ]:
        with pytest.raises(ValueError, match=words):
            fits.predict(rows)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 3000), min_size=1, max_size=30))
def test_batches_hold_each_row_once_and_little_padding(sizes):
    codes = torch.tensor(default_rng(0).permutation(np.repeat(range(len(sizes)), sizes)))
    batches = [*batches_of(codes)]
    rows = torch.cat([batch.rows.flatten() for batch in batches])
    assert rows[rows >= 0].sort().values.equal(torch.arange(len(codes)))
    assert len(rows) <= 1.25 * len(codes)
    assert all(((codes[b.rows] == b.groups[:, None]) | (b.rows < 0)).all() for b in batches)


def test_a_summary_counts_no_padding_and_leaves_a_constant_column_out():
    frame = stores(1, 0)[:50].assign(Intercept=1.0)
    weights = np.arange(50) < np.array([[50], [30]])
    text = tr.fit(frame[["Intercept", "price"]], frame.sales, sample_weight=weights).summary()
    assert "50 rows" in text and "30 rows" in text
    assert "left out as constant: Intercept" in text and "nan" not in text


def test_the_times_of_polars_are_seconds_in_any_unit():
    days = [datetime.datetime(2024, 1, 1) + datetime.timedelta(days=i) for i in range(60)]
    for kind in (pl.Date, pl.Datetime("ms"), pl.Datetime("ns", "UTC")):
        x = pl.DataFrame({"a": np.sin(range(60)), "t": pl.Series(days).cast(kind)})
        assert tr.fit(x, np.arange(60.0)).coef[1] * 86400 == pytest.approx(1)
