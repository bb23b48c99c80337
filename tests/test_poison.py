"""The search for poison, and the named filters' own answers."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from planted import binary, classes, f1, rand, randn, regression, unit
from torch.testing import assert_close

import torch_robust as tr
from torch_robust._ops import groups

FILTERS = ["fast_regression", "robust_accel"]


@pytest.fixture
def blind(monkeypatch):
    """The automatic fit finds no poison, so a named method has to."""
    none = groups._SETTINGS._replace(isolated=torch.inf, wider=torch.inf)
    monkeypatch.setattr(groups, "_SETTINGS", none)


def on_a_sphere(seed=0):
    x, y, truth, bad = regression(3000, 20, share=0.1, noise=0.5, seed=seed)
    x[bad] = 16 * unit(x[bad])
    y[bad] = x[bad] @ (truth + 0.5 * unit(randn(20, seed=5)))
    return x, y, truth


def test_poison_on_a_sphere():
    x, y, truth = on_a_sphere()
    assert (tr.fit(x, y, contamination=0).coef - truth).norm() > 0.25
    assert (tr.fit(x, y).coef - truth).norm() < 0.1


@pytest.mark.parametrize("method", FILTERS)
@pytest.mark.parametrize("rate", ["auto", 0.1])
def test_a_filter_removes_what_the_automatic_fit_missed(method, rate, blind):
    x, y, truth = on_a_sphere()
    assert (tr.fit(x, y).coef - truth).norm() > 0.25
    assert (tr.fit(x, y, method=method, contamination=rate).coef - truth).norm() < 0.15


def test_poison_does_not_hide_in_the_filters_constants(blind):
    x, y, truth, bad = regression(3000, 20, share=0.25, noise=0.5)
    x[bad] = 0.1 * x[bad] + 15 * unit(randn(8, 20, seed=3))[torch.arange(750) % 8]
    y[bad] = x[bad] @ truth + 4.5
    assert (tr.fit(x, y).coef - truth).norm() > 0.5
    assert (tr.fit(x, y, method="fast_regression").coef - truth).norm() < 0.1


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_robust_accel_keeps_its_own_answer_for_labels(loss, blind, monkeypatch):
    for limit in ("_SIGNIFICANT", "_SEPARATED"):
        monkeypatch.setattr(f"torch_robust._judges.poison.half_space.{limit}", torch.inf)
    x, y, truth, bad = binary(2000, 10, distance=8)
    assert unit(tr.fit(x, y, loss).coef) @ unit(truth) < 0.9
    fit = tr.fit(x, y, loss, method="robust_accel", contamination=0.1)
    assert unit(fit.coef) @ unit(truth) > 0.99 and not fit.weights[bad].any()


@pytest.mark.parametrize("method", FILTERS)
def test_a_filter_leaves_clean_gaussian_rows(method):
    data = regression(2000, 10, share=0)
    fit = tr.fit(data.x, data.y, method=method)
    assert fit.weights.mean() > 0.97 and data.error(fit.coef) < 1.2 * data.oracle_error()


@pytest.mark.parametrize("spread", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("clusters", [1, 15])
def test_any_number_of_clusters_tight_or_loose(clusters, spread):
    x, y, truth, bad = regression(3000, 20, share=0.25, noise=0.5)
    centres = 14 * unit(randn(clusters, 20, seed=3))
    x[bad] = spread * x[bad] + centres[torch.arange(750) % clusters]
    y[bad] = x[bad] @ truth + 6
    fit = tr.fit(x, y)
    assert f1(fit.poison, bad) > 0.95 and (fit.coef - truth).norm() < 0.08


def test_the_filter_points_to_a_cluster_that_random_seeds_would_miss():
    x, y, truth, bad = regression(12, 3000, 30, share=0.003, noise=0.5)
    x[:, bad] = 0.1 * x[:, bad] + 5 * truth[:, None]
    y[:, bad] = -5
    assert tr.fit(x, y).poison[:, bad].all()


@pytest.mark.parametrize("loss", ["squared", "poisson", "logistic", "cross_entropy"])
def test_poison_beside_dummies_and_skewed_columns(loss):
    level = torch.multinomial(
        torch.tensor([0.6, 0.3, 0.09, 0.01]), 2000, True, generator=torch.Generator().manual_seed(0)
    )
    x = torch.cat([(0.6 * randn(2000, 4)).exp(), torch.eye(4)[level]], 1)
    signal = 1 - x[:, 0] - x[:, 1] + x[:, 5]
    y = {
        "squared": signal + 0.5 * randn(2000, seed=1),
        "poisson": torch.poisson((signal / 2).exp(), torch.Generator().manual_seed(0)),
    }.get(loss, (rand(2000, seed=1) < (2 * signal).sigmoid()).double())
    assert not tr.fit(x, y, loss).poison.any()
    x[:150, :4], x[:150, 4:] = 4 + 0.2 * randn(150, 4, seed=2), x[0, 4:].clone()
    y[:150] = 1 if loss in ("logistic", "cross_entropy") else 8
    assert f1(tr.fit(x, y, loss).poison, torch.arange(2000) < 150) > 0.97


@pytest.mark.parametrize("distance", [7.0, 10.0])
def test_a_large_loose_cluster_goes_with_its_fringe(distance):
    x, y, *_ = binary(20, 1000, 5, share=0.2, distance=distance, spread=1.0)
    left = (~tr.fit(x, y, "logistic").poison[:, :200]).sum(1)
    assert left.max() <= 8 and left.float().mean() < 0.5


def test_a_boundary_that_bends_back_is_not_poison():
    x = randn(3000, 3)
    assert not tr.fit(x, (x[:, 0] > 0.5) | (x[:, 0] < -1.3), "logistic").poison.any()


@pytest.mark.parametrize("weighted", [False, True])
def test_an_upsampled_class_is_not_poison(weighted):
    x, y = randn(1000, 12), torch.arange(1000) < 40
    x[y, 0] += 1
    counts = torch.where(y, 24, 1)
    if not weighted:
        x, y, counts = x.repeat_interleave(counts, 0), y.repeat_interleave(counts), None
    assert not tr.fit(x, y, "logistic", sample_weight=counts).poison.any()


@given(st.integers(0, 100), st.sampled_from([1e-4, 1.0, 1e5]))
def test_neither_order_nor_units_change_what_is_found(seed, scale):
    x, y, _, bad = regression(300, 5, share=0.1, kind="fitted", seed=seed)
    order, scales = rand(300, seed=seed).argsort(), scale ** rand(5, seed=seed + 1)
    assert torch.equal(tr.fit(x[order] * scales + scale, y[order]).poison, bad[order])


def test_rows_beyond_the_sample_are_found_too():
    x, y, _, bad = regression(9000, 6, share=0.05, kind="fitted")
    assert torch.equal(tr.fit(x, y).poison, bad)


def test_one_cluster_among_many_classes():
    x, y, *_ = classes(3000, 16, 12, share=0)
    x[:90], y[:90] = 0.2 * randn(90, 16, seed=4) + 1.6 * x[y == 3].mean(0), 0
    assert f1(tr.fit(x, y, "cross_entropy").poison, torch.arange(3000) < 90) > 0.97


def test_a_ridge_where_held_out_rows_clearly_ask_for_one():
    x, truth = randn(2300, 100), 0.1 * randn(100, seed=1)
    y = x @ truth + 2 * randn(2300, seed=2)
    errors = [
        (tr.fit(x[:300], y[:300], l2=l2).predict(x[300:]) - y[300:]).square().mean()
        for l2 in ("auto", 0)
    ]
    assert errors[0] < 0.9 * errors[1]
    precise = x[:300] @ truth + 0.1 * randn(300, seed=2)
    assert not tr.fit(x[:300], precise).l2.any()
    assert_close(tr.fit(x[:300], y[:300]).coef, tr.fit(x[:300], y[:300], contamination=0).coef)


@pytest.mark.parametrize("name", ["reg_ames", "count_nmes", "bin_bank", "multi_vowel"])
def test_real_tables_hold_no_poison(name, data_folder):
    data = np.load(data_folder / "tables" / f"{name}.npz")
    loss = {"r": "squared", "c": "poisson", "b": "logistic", "m": "cross_entropy"}[name[0]]
    assert not tr.fit(data["x"][:3000], data["y"][:3000], loss).poison.any()


def test_a_cluster_at_the_edge_of_a_few_columns():
    x, y, truth, bad = regression(20, 500, 5, share=0.1, noise=0.5)
    x[:, bad] = 0.3 * x[:, bad] + 5 * torch.eye(5)[0]
    y[:, bad] = (x @ truth[..., None])[:, bad, 0] - 10
    assert (tr.fit(x, y).coef - truth).norm(dim=-1).max() < 0.15


@pytest.mark.parametrize("units", [8, 60])
def test_the_groups_of_a_panel_are_not_poison(units):
    group = torch.arange(500) % units
    x = 3 * randn(6, units, 5)[:, group] + 0.3 * randn(6, 500, 5, seed=1)
    y = 0.3 * x[..., 0] + randn(6, units, seed=2)[:, group] + 0.5 * randn(6, 500, seed=3)
    assert not tr.fit(x, y).poison.any()


def test_the_top_dose_of_a_saturating_response_is_not_poison():
    dose = torch.tensor([0, 1, 2, 4, 20.0]).repeat(100)
    assert not tr.fit(dose[:, None], 4 * dose / (2 + dose) + 0.5 * randn(5, 500)[0]).poison.any()


def test_a_bound_does_not_stretch_a_clean_classifier():
    x, y, *_ = binary(800, 5, share=0)
    fit = tr.fit(x, y, "logistic", method="robust_accel", contamination=0.15)
    assert fit.coef.norm() < 1.1 * tr.fit(x, y, "logistic", contamination=0).coef.norm()
