"""Input as users bring it."""

import random

import numpy as np
import pandas as pd
import pytest
import torch
from planted import LOSSES, METHODS, TRIMMING, for_loss, least_squares, rand, randn, regression
from torch.testing import assert_close

import torch_robust as tr

RECIPES = [*(("squared", method) for method in METHODS), *((loss, "auto") for loss in LOSSES[1:])]


def read_only(tensor):
    array = tensor.numpy().copy()
    array.flags.writeable = False
    return array


FORMS = {
    "read-only": read_only,
    "negative strides": lambda t: t.flip(0).numpy()[::-1],
    "big-endian": lambda t: t.numpy().astype(">f8"),
    "object": lambda t: t.numpy().astype(object),
    "pandas": lambda t: (pd.DataFrame if t.ndim == 2 else pd.Series)(t.numpy()),
    "nullable pandas": lambda t: (pd.DataFrame if t.ndim == 2 else pd.Series)(
        t.numpy(), dtype="Float64"
    ),
    "list": lambda t: t.tolist(),
    "list of tensors": list,
    "non-contiguous": lambda t: t.repeat_interleave(2, -1)[..., ::2],
    "requires_grad": lambda t: t.clone().requires_grad_(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_every_form_gives_the_same_answer(form, loss):
    x, y, *_ = for_loss(loss)
    expected, fit = tr.fit(x, y, loss), tr.fit(FORMS[form](x), FORMS[form](y), loss)
    assert_close(fit.coef, expected.coef)
    assert torch.equal(fit.outliers, expected.outliers)


@pytest.mark.parametrize(
    "dtype", [torch.int64, torch.uint8, torch.bool, torch.float16, torch.bfloat16]
)
def test_narrow_types_equal_their_float_values(dtype):
    x = (4 * rand(300, 3)).floor().to(dtype)
    y = x.float().sum(1) + regression(300, 3).y.float()
    assert_close(tr.fit(x, y).coef, tr.fit(x.float(), y).coef)


@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
@pytest.mark.parametrize("loss", LOSSES)
def test_ambient_modes_change_nothing(context, loss):
    x, y = (part.float() for part in for_loss(loss)[:2])
    expected = tr.fit(x, y, loss)
    with context():
        fit = tr.fit(x.clone(), y.clone(), loss)
        predictions = fit.predict(x)
    assert torch.equal(fit.coef, expected.coef) and torch.equal(predictions, expected.predict(x))


def test_reduced_matmul_precision_is_restored():
    torch.set_float32_matmul_precision("medium")
    try:
        tr.fit(*regression(200, 2)[:2])
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(("loss", "method"), RECIPES)
def test_inputs_and_random_state_are_untouched(loss, method):
    x, y, *_ = for_loss(loss, n=90)
    inputs = (x, y, rand(90) + 1)
    copies, states = [part.clone() for part in inputs], (torch.get_rng_state(), random.getstate())
    fits = [tr.fit(x, y, loss, method=method, sample_weight=inputs[2]) for _ in range(2)]
    assert torch.equal(fits[0].coef, fits[1].coef)
    assert all(map(torch.equal, inputs, copies))
    assert torch.equal(states[0], torch.get_rng_state()) and states[1] == random.getstate()


def test_a_generator_is_used():
    generator = torch.Generator().manual_seed(1)
    before = generator.get_state()
    tr.fit(*regression(50, 2)[:2], generator=generator)
    assert not torch.equal(before, generator.get_state())


def test_a_column_of_targets():
    x, y, *_ = regression(200, 3)
    assert_close(tr.fit(x, y[:, None]).coef, tr.fit(x, y).coef[None])


@pytest.mark.parametrize("loss", LOSSES)
def test_sorted_rows_are_as_good_as_shuffled_ones(loss):
    x, y, _, bad = for_loss(loss, n=12_000)
    for order in (y.argsort(), rand(12_000).argsort()):
        assert (tr.fit(x[order], y[order], loss).outliers != bad[order]).float().mean() < 0.005


@pytest.mark.parametrize(("loss", "method"), RECIPES)
def test_column_scales_and_offsets(loss, method):
    x, y, *_ = for_loss(loss)
    moved = x * torch.tensor([1e-6, 1, 1e6, 1]).double() + torch.tensor([0, 1e6, 0, -1e6]).double()
    factor, shift = (1e-5, 3.0) if loss == "squared" else (1, 0)
    expected, fit = (
        tr.fit(x, y, loss, method=method),
        tr.fit(moved, y * factor + shift, loss, method=method),
    )
    assert torch.equal(fit.outliers, expected.outliers)
    assert_close((fit.predict(moved) - shift) / factor, expected.predict(x), rtol=0, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_scales_and_offsets_of_large_data(dtype):
    x, y, _, bad = regression(20_000, 90)
    moved = ((x + 100) * torch.logspace(-6, 6, 90).double()).to(dtype)
    fit = tr.fit(moved, y.to(dtype))
    assert (fit.outliers != bad).sum() < 30
    assert (fit.predict(moved) - y)[~bad].std() < 0.101


@pytest.mark.parametrize(("loss", "method"), RECIPES)
def test_redundant_columns(loss, method):
    x, y, _, bad = for_loss(loss, n=600)
    levels = torch.eye(3).double()[(3 * rand(600, seed=8)).long()]
    wide = torch.cat([x, x[:, :1], x[:, :1] * 0 + 7, x[:, :1] * 0, levels], 1)
    fit, expected = tr.fit(wide, y, loss, method=method), tr.fit(x, y, loss, method=method)
    assert (fit.outliers != bad).sum() <= 6
    assert (fit.predict(wide) - expected.predict(x))[~bad].std() < 0.15 * expected.predict(x)[
        ~bad
    ].std()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [80, 400, 30_000])
def test_a_rare_dummy_keeps_its_rows(method, n):
    if n > 1000 and method == "robust_accel":
        n = 3000
    x, y, *_ = regression(n, 3)
    dummy = torch.zeros(n, 1).double()
    dummy[[0, -1, -2, -3]] = 1  # the first of its four rows is corrupt
    fit = tr.fit(torch.cat([x, dummy], 1), y + 5 * dummy[:, 0], method=method)
    assert fit.outliers[0] and not fit.outliers[-3:].any()
    assert abs(fit.coef[-1] - 5) < 0.3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("case", "wild"), [("constant", 0), ("zero", 0), ("identical", 0), ("exact", 0), ("exact", 20)]
)
def test_fits_without_noise(method, dtype, case, wild):
    x = randn(150, 3).to(dtype)
    x = x[:1].expand(150, 3) if case == "identical" else x
    clean = (
        x.sum(1) * 0.7 + 2 if case in ("exact", "identical") else x[:, 0] * 0 + 3 * (case != "zero")
    )
    y = clean + (torch.arange(150) < wild) * (5 + rand(150).to(dtype))
    fit = tr.fit(x, y, method=method)
    assert_close(fit.predict(x), clean, rtol=0, atol=1e-4)
    assert torch.equal(fit.outliers, torch.arange(150) < wild)
    assert fit.scale < 1e-4 and not fit.scores.isnan().any()


@pytest.mark.parametrize("method", ["auto", *TRIMMING])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("usual", [0, 3])
@pytest.mark.parametrize("identical", [False, True])
def test_no_verdict_leaves_a_constant_target(method, dtype, usual, identical):
    x = randn(150, 3).to(dtype)
    x = x[:1].expand(150, 3) if identical else x
    y = usual + (torch.arange(150) < 20) * (5 + rand(150).to(dtype))
    fit = tr.fit(x, y, method=method)
    assert not fit.outliers.any()
    assert_close(fit.predict(x), tr.fit(x, y, contamination=0).predict(x), rtol=0, atol=1e-4)


@pytest.mark.parametrize("make", [lambda s: (0.35 * s).round(), lambda s: (s - 0.6).relu()])
def test_ties_from_rounding_or_censoring_are_not_an_exact_fit(make):
    x = randn(1000, 3)
    y = make(x[:, 0])
    fit = tr.fit(x, y)
    assert (y == 0).float().mean() > 0.7
    assert fit.contamination < 0.04 and fit.coef[0] > 0.5 * least_squares(x, y)[0]


def test_a_code_for_missing_targets_is_not_the_model():
    data = regression(2000, 20, share=0.4)
    assert data.error(tr.fit(data.x, data.y * ~data.bad).coef) < 0.05


@pytest.mark.parametrize(("loss", "method"), RECIPES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_unusable_rows_are_outliers(loss, method, dtype):
    x, y = (part.to(dtype) for part in for_loss(loss)[:2])
    expected = tr.fit(x[:-6], y[:-6], loss, method=method)
    x[-3:, 1] = y[-6:-3] = torch.tensor([torch.nan, -torch.inf, 1e30], dtype=dtype)
    with pytest.warns(tr.RobustWarning, match="4 non-finite") as caught:
        fit = tr.fit(x, y, loss, method=method)
    unusable = [warning for warning in caught if "own place" not in str(warning.message)]
    assert len(unusable) == 1 and unusable[0].filename == __file__
    assert fit.outliers[-6:].all() and not fit.weights[-6:].any()
    assert fit.scores[-6:].isposinf().all()
    assert_close(fit.coef, expected.coef, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("size", [1e3, 1e9])
def test_huge_finite_rows_do_no_harm(loss, size):
    x, y, *_ = for_loss(loss, n=600)
    expected = tr.fit(x[:-10], y[:-10], loss)
    x[-10:] = size * randn(10, 4, seed=3)
    assert (tr.fit(x, y, loss).coef - expected.coef).norm() < 0.1 * expected.coef.norm()


@pytest.mark.parametrize(
    ("loss", "method", "rate"),
    [
        *((*recipe, "auto") for recipe in RECIPES),
        *(("squared", method, 0.3) for method in TRIMMING),
    ],
)
def test_weights_are_counts(loss, method, rate):
    x, y, *_ = for_loss(loss, n=400)
    counts = (3 * rand(400, seed=4)).long()
    options = {"loss": loss, "method": method, "contamination": rate}
    weighted = tr.fit(
        x.masked_fill(counts[:, None] == 0, torch.nan), y, sample_weight=counts, **options
    )
    repeated = tr.fit(x.repeat_interleave(counts, 0), y.repeat_interleave(counts), **options)
    assert_close(weighted.coef, repeated.coef, rtol=0, atol=1e-5)
    assert_close(weighted.scale, repeated.scale)
    assert_close(weighted.contamination, repeated.contamination)
    assert torch.equal(weighted.outliers.repeat_interleave(counts), repeated.outliers)
    assert not weighted.outliers[counts == 0].any()


def test_weights_that_sum_to_one():
    x, y, *_ = regression(200, 3)
    fit, expected = tr.fit(x, y, sample_weight=torch.full((200,), 1 / 200)), tr.fit(x, y)
    assert_close(fit.coef, expected.coef)
    assert_close(fit.weights, expected.weights / 200)


@pytest.mark.parametrize(("loss", "method"), RECIPES)
def test_one_hopeless_problem_in_a_batch(loss, method):
    x, y, *_ = for_loss(loss)
    with pytest.warns(tr.RobustWarning, match="1 of 2 problems"):
        fit = tr.fit(
            x, y, loss, method=method, sample_weight=torch.tensor([[1], [0]]).expand(2, 300)
        )
    assert fit.converged.tolist() == [True, False]
    assert_close(fit.coef[0], tr.fit(x, y, loss, method=method).coef)
    assert not fit.coef[1].any()


X, Y = randn(20, 3), randn(20)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"x": X[:0], "y": Y[:0]}, ValueError, "no rows"),
        ({"x": X[:, :0]}, ValueError, "no columns"),
        ({"x": X[:2], "y": Y[:2]}, ValueError, "2 usable rows"),
        ({"x": randn(20, 30), "l2": 0}, ValueError, "20 usable rows.*l2"),
        ({"y": Y * torch.nan}, ValueError, "0 usable rows"),
        ({"y": Y[:19]}, ValueError, r"y has shape \(19,\)"),
        ({"y": None}, TypeError, "y is missing"),
        ({"x": X[:, 0]}, ValueError, "x has shape"),
        ({"x": X.expand(2, 20, 3), "y": Y.expand(3, 20)}, ValueError, "broadcast"),
        ({"y": Y.to("meta")}, ValueError, "y is on device meta"),
        ({"x": X.to(torch.complex128)}, TypeError, "real"),
        ({"y": Y.to_sparse()}, TypeError, "dense"),
        ({"x": [[1.0, 2.0], [1.0]]}, ValueError, "rectangular"),
        ({"x": pd.DataFrame({"a": Y, "city": ["x"] * 20})}, TypeError, "city"),
        ({"y": np.array(["a"] * 20)}, TypeError, "text"),
        ({"x": torch.zeros(1, 1).expand(20, 20_000)}, ValueError, "limit of 16384"),
        ({"sample_weight": -Y.abs()}, ValueError, "sample_weight has negative"),
        ({"sample_weight": torch.ones(3)}, ValueError, "sample_weight has shape"),
        ({"loss": "l1"}, ValueError, "loss='l1'.*squared"),
        ({"method": "ransac"}, ValueError, "method='ransac'"),
        ({"loss": "logistic", "method": "crr"}, ValueError, "cannot fit"),
        ({"contamination": 0.7}, ValueError, "contamination=0.7"),
        ({"contamination": float("nan")}, ValueError, "contamination=nan"),
        ({"contamination": None}, TypeError, "contamination=None"),
        ({"l2": -1}, ValueError, "l2=-1"),
        ({"sparsity": 4}, ValueError, "sparsity=4"),
        ({"sparsity": 1.5}, TypeError, "sparsity=1.5"),
        ({"sparsity": 2, "method": "crr"}, ValueError, "sparsity=2 needs"),
        ({"method": "torrent_hd"}, ValueError, "needs sparsity"),
        ({"bias": "no"}, TypeError, "bias='no'"),
        ({"generator": 0}, TypeError, "generator=0"),
        ({"group": "world"}, TypeError, "group='world'"),
        ({"num_classes": 3}, ValueError, "num_classes=3"),
        ({"loss": "logistic", "y": torch.arange(20) % 3}, ValueError, "contains 2.*cross_entropy"),
        ({"loss": "hinge", "y": torch.arange(20) % 3 - 1}, ValueError, "contains -1"),
        ({"loss": "poisson", "y": -Y.abs()}, ValueError, "counts"),
        ({"loss": "cross_entropy"}, ValueError, "whole numbers"),
        ({"loss": "cross_entropy", "y": torch.ones(20, 3)}, ValueError, "sum 3.*tags"),
    ],
)
def test_errors_name_the_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        tr.fit(**{"x": X, "y": Y} | arguments)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("n", "d"), [(4, 1), (5, 3), (6, 20), (12, 2)])
@pytest.mark.parametrize("bias", [True, False])
def test_the_smallest_problems_give_finite_fits(loss, n, d, bias):
    fit = tr.fit(randn(n, d), torch.arange(n) % 2, loss, bias=bias)
    assert fit.coef.isfinite().all() and not fit.scores.isnan().any()


@pytest.mark.parametrize("form", ["float", "int", "datetime", "frame", "time zone"])
def test_timestamps_beside_a_float32_target(form):
    seconds = 1_700_000_000 + np.arange(30)
    y = (3 * np.arange(30) + 0.1 * randn(30).numpy()).astype(np.float32)
    y[4] += 50
    dates = seconds.astype("datetime64[s]")
    x = {
        "float": seconds[:, None].astype(float),
        "int": seconds[:, None],
        "datetime": dates[:, None],
        "frame": pd.DataFrame({"t": dates, "a": randn(30, seed=1).float().numpy()}),
        "time zone": pd.DataFrame({"t": pd.to_datetime(dates, utc=True).tz_convert("Asia/Tokyo")}),
    }[form]
    fit = tr.fit(x, y)
    assert fit.outliers.nonzero()[:, 0].tolist() == [4] and abs(fit.coef[0] - 3) < 0.01
    assert fit.scale < 0.2 and (fit.predict(x).numpy() - y)[5:].std() < 0.2


def test_a_category_of_integers_is_not_silently_a_number():
    frame = pd.DataFrame({"a": Y, "kind": pd.Categorical(np.arange(20) % 3)})
    with pytest.warns(tr.RobustWarning, match="kind.*get_dummies") as caught:
        tr.fit(frame, Y)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("argument", ["y", "sample_weight"])
@pytest.mark.parametrize("head", [False, True])
def test_frames_whose_indexes_disagree(argument, head):
    frame = pd.DataFrame({"a": rand(20)})
    y, weights = (frame["a"], None) if argument == "y" else (Y, frame["a"])
    with pytest.warns(tr.RobustWarning, match=f"x and {argument} have different indexes"):
        (tr.nn.RobustLinear(1, 1).fit if head else tr.fit)(
            frame.sort_values("a"), y, sample_weight=weights
        )
