import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from planted import METHODS, TRIMMING, f1, least_squares, randn, regression, with_ones
from sklearn.linear_model import Ridge
from torch.testing import assert_close

import torch_robust as tr


@pytest.mark.parametrize(
    ("kind", "share"),
    [
        ("paper", 0.3),
        ("shift", 0.3),
        ("shift", 0.45),
        ("opposite", 0.3),
        ("leverage", 0.1),
        ("leverage", 0.3),
        ("fitted", 0.1),
    ],
)
def test_the_default_is_as_good_as_the_clean_rows(kind, share, device):
    data = regression(3, 3000, 20, kind=kind, share=share).to(device)
    fit = tr.fit(data.x, data.y)
    assert data.error(fit.coef).mean() <= 1.25 * data.oracle_error().mean()
    assert fit.outliers[:, ~data.bad].float().mean() < 0.01
    assert fit.outliers[:, data.bad].float().mean() > 0.85
    assert_close(fit.scale, torch.full_like(fit.scale, 0.1), rtol=0.1, atol=0)


@pytest.mark.parametrize("shape", [(100, 25, 2), (50, 200, 8), (1, 20_000, 90)])
def test_clean_data_loses_almost_nothing(shape):
    data = regression(*shape, share=0)
    fit = tr.fit(data.x, data.y)
    assert data.error(fit.coef).mean() <= 1.1 * data.oracle_error().mean()
    assert fit.contamination.mean() <= 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("contamination", ["auto", 0.3])
def test_every_method_finds_the_bad_rows_and_no_quota(method, contamination):
    data = regression(600, 5)
    fit = tr.fit(data.x, data.y, method=method, contamination=contamination)
    assert data.error(fit.coef) < 0.04
    assert fit.outliers[data.bad].all()
    assert fit.outliers[~data.bad].sum() <= 3
    assert fit.scores[data.bad].min() > fit.cutoff > fit.scores[~data.bad].median()
    root = fit.weights.sqrt()[:, None]
    exact = torch.linalg.lstsq(with_ones(data.x) * root, data.y[:, None] * root).solution
    assert_close(fit.coef, exact[:-1, 0], rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", ["fast_regression", "robust_accel"])
def test_the_filters_survive_leverage(method):
    data = regression(2000, 20, share=0.1, kind="leverage")
    assert data.error(tr.fit(data.x, data.y, method=method).coef) <= 1.2 * data.oracle_error()


def test_large_fits_solve_the_kept_rows_to_full_precision():
    x, y, *_ = regression(20_000, 90)
    fit = tr.fit(x, y)
    assert_close(
        fit.coef, least_squares(x[~fit.outliers], y[~fit.outliers])[:-1], rtol=0, atol=1e-8
    )


@pytest.mark.parametrize("method", ["auto", *TRIMMING])
@pytest.mark.parametrize("bias", [True, False])
def test_without_contamination_it_is_ridge_regression(method, bias):
    x, y, *_ = regression(100, 4)
    fit = tr.fit(x, y, method=method, contamination=0, l2=0.2, bias=bias)
    expected = Ridge(alpha=20, fit_intercept=bias).fit(x, y)
    assert_close(fit.predict(x), torch.tensor(expected.predict(x)))
    assert not fit.outliers.any()


def test_contamination_is_an_upper_bound():
    x, y, *_ = regression(200, 3)
    assert tr.fit(x, y, contamination=0.1).outliers.sum() <= 20


@given(st.integers(0, 100), st.sampled_from([40, 200]))
def test_a_batch_equals_its_problems_alone(seed, n):
    parts = [regression(n, 3, kind=kind, seed=seed) for kind in ("shift", "leverage", "opposite")]
    together = tr.fit(torch.stack([p.x for p in parts]), torch.stack([p.y for p in parts]))
    alone = tr.fit(*parts[seed % 3][:2])
    assert_close(together.coef[seed % 3], alone.coef)
    assert torch.equal(together.outliers[seed % 3], alone.outliers)


def test_a_batch_that_is_solved_in_parts_keeps_its_order():
    x, y, *_ = regression(1400, 200, 8)
    together, alone = tr.fit(x, y), tr.fit(x[-2:], y[-2:])
    assert_close(together.coef[-2:], alone.coef)
    assert_close(together.stderr[-2:], alone.stderr)


def test_shapes_broadcast_as_in_lstsq():
    x, y = randn(2, 1, 150, 3), randn(1, 4, 150, 5)
    fit = tr.fit(x, y)
    assert (fit.coef.shape, fit.intercept.shape) == ((2, 4, 5, 3), (2, 4, 5))
    assert (fit.outliers.shape, fit.scale.shape) == ((2, 4, 150), (2, 4))
    assert fit.predict(x).shape == (2, 4, 150, 5)
    assert fit.stderr.shape == fit.coef.shape
    assert tr.fit(x[0, 0], y[0, 0, :, 0]).predict(x[0, 0, 0]).shape == ()


def test_one_wild_output_among_several_scales_flags_its_row():
    x, scales = randn(500, 4), torch.tensor([1e-3, 1.0, 1e3]).double()
    y = (x @ randn(4, 3, seed=1) + 0.1 * randn(500, 3, seed=2)) * scales
    y[:50, 0] += 5e-3
    fit = tr.fit(x, y)
    assert fit.outliers[:50].all() and fit.outliers[50:].sum() <= 3


@pytest.mark.parametrize("n", [60, 150])
def test_more_columns_than_rows_get_a_penalty(n):
    latent, mixing = randn(n + 200, 5), randn(5, 100, seed=1)
    x, y = latent @ mixing + 0.3 * randn(n + 200, 100, seed=2), latent.sum(1)
    y[:6] += 30
    fit = tr.fit(x[:n], y[:n])
    assert fit.outliers[:6].all() and fit.outliers.sum() <= 9
    assert (fit.l2 > 0).all()
    assert (fit.predict(x[n:]) - y[n:]).std() < 0.3


@pytest.mark.parametrize("contamination", ["auto", 0.3])
def test_sparsity(contamination):
    x = randn(200, 1000)
    y = 3 * x[:, 5] - 2 * x[:, 700] + 1 + 0.05 * randn(200, seed=1)
    y[:40] += 20
    fit = tr.fit(x, y, sparsity=2, contamination=contamination)
    assert fit.coef.nonzero()[:, 0].tolist() == [5, 700]
    assert fit.outliers[:40].all() and fit.outliers.sum() <= 43


@pytest.mark.parametrize("noise", [0, 0.05])
def test_sparsity_finds_a_rate_above_a_half(noise):
    data = regression(350, 10, share=0.6, kind="paper", noise=noise)
    fit = tr.fit(torch.cat([data.x, randn(350, 990, seed=9)], 1), data.y, sparsity=10)
    assert data.error(fit.coef[:10]) <= noise + 1e-9
    assert abs(fit.contamination - 0.6) < 0.03


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_large_exact_fit(dtype):
    data = regression(20_000, 90, noise=0).to(dtype)
    assert torch.equal(tr.fit(data.x, data.y).outliers, data.bad)


@pytest.mark.parametrize(
    ("name", "bad", "good"),
    [
        ("hbk", range(10), range(10, 14)),
        ("starsCYG", [10, 19, 29, 33], range(6)),
        ("wood", [3, 5, 7, 18], [0, 1, 2, 4, 6]),
        ("telef", range(14, 20), range(13)),
    ],
)
def test_classic_data(name, bad, good, data_folder):
    table = np.loadtxt(data_folder / "classic" / f"{name}.csv", delimiter=",", skiprows=1)
    x, y = torch.tensor(table[:, :-1]), torch.tensor(table[:, -1])
    flagged = tr.fit(x, y).outliers
    assert flagged[list(bad)].all() and not flagged[list(good)].any()
    lts = json.loads((data_folder / "classic" / "reference.json").read_text())[name]["ltsReg"]
    trimmed = tr.fit(x, y, method="torrent_fc", contamination=1 - lts["h"] / len(y))
    squares = (y - trimmed.predict(x)).square().sort().values[: lts["h"]].sum()
    assert squares <= 1.01 * lts["raw_trimmed_ss"]


def test_the_far_end_of_a_real_curve_is_kept_and_poison_is_not(data_folder):
    table = torch.tensor(np.loadtxt(data_folder / "concrete.csv", delimiter=",", skiprows=1))
    x, y = table[:, :-1], table[:, -1]
    poison = x.mean(0) + x.std(0) * (5 * torch.eye(8)[0] + 0.3 * randn(50, 8))
    fit = tr.fit(torch.cat([poison, x]), torch.cat([torch.zeros(50), y]))
    assert fit.outliers[:50].all() and fit.outliers[50:].sum() <= 10


def test_rows_that_are_weighed_in_several_blocks_keep_their_places():
    data = regression(140_000, 2)
    order = torch.randperm(140_000, generator=torch.Generator().manual_seed(0))
    assert f1(tr.fit(data.x[order], data.y[order]).outliers, data.bad[order]) > 0.999
