"""The search for poison among values, by itself: its groups, its verdicts and its two paths."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from paths import needs_kernels, on_every_path
from planted import f1, least_squares, rand, randn, regression, unit
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_robust as tr
from torch_robust._core.batch import pose
from torch_robust._judges.poison.values import poisoned_values
from torch_robust._ops.columns import columns_of
from torch_robust._ops.groups import find_groups

SEEDS = st.integers(0, 1000)


def poison(x, y, weights=None, l2=0.0, bias=True, sample_size=None):
    problem, layout = pose(x, y, weights, l2, bias, None)
    sample = problem if sample_size is None else problem.sample(sample_size)
    return layout.restore(poisoned_values(problem, sample, columns_of(sample)).of_whole)


def groups_of(x, weights=None):
    weights = torch.ones_like(x[..., 0]) if weights is None else weights
    return find_groups(x, weights, torch.ones_like(weights), torch.full_like(x[:, 0], 0.01))


def overlapping(n, d, off=0.4, seed=0):
    """15% of the rows are 3.5 times as wide, and their coefficients are ``off``."""
    x, y, truth, _ = regression(n, d, share=0, noise=0.5, seed=seed)
    bad, noise = torch.arange(n) < 0.15 * n, y - x @ truth
    x[bad] *= 3.5
    return x, x @ truth + noise + off * bad * (x @ unit(randn(d, seed=seed + 5))), truth, bad


def mixed(seed, n=240):
    """A batch of problems with two kinds of cluster, with outskirts, and with neither."""
    kinds = [
        regression(n, 4, share=0.1, kind=k, seed=seed) for k in ("fitted", "leverage", "shift")
    ]
    x, y, *_ = zip(*kinds, overlapping(n, 4, 1.0, seed), strict=True)
    return torch.stack(x), torch.stack(y)


def test_isolation_is_the_formula_of_its_definition(path):
    x = randn(1, 400, 3)
    x[0, :40] = 0.2 * x[0, :40] + 6
    groups = groups_of(x)
    assert torch.equal(groups.cluster_of(x)[0] < groups.radii.shape[1], torch.arange(400) < 40)
    z = (x[0] - x[0].mean(0)) / x[0].std(0, correction=0)
    distances = (z - z[:40].mean(0)).norm(dim=-1)
    own, reach = distances[:40] * 40 / 39, distances.sort().values[48]
    expected = (reach - own.mean()) / (own.var() + 0.01).sqrt() * 0.9
    assert_close(groups.isolation.max(), expected, rtol=0.1, atol=0)


def test_the_outskirts_begin_where_the_wide_rows_become_likelier(path):
    x = overlapping(6000, 3)[0][None]
    edge = (3 * np.log(3.5) + np.log(0.85 / 0.15)) * 2 / (1 - 3.5**-2)
    assert f1(groups_of(x).is_outer(x)[0], x[0].square().sum(-1) > edge) > 0.95


@pytest.mark.parametrize(("n", "d"), [(30, 3), (200, 8), (60, 200), (1000, 100)])
def test_one_cloud_has_no_groups(n, d, path):
    groups = groups_of(randn(4, n, d))
    assert groups.isolation.max() < 5 and groups.edge.isinf().all()


def test_long_tails_on_one_side_are_no_outskirts(path):
    assert groups_of((randn(4, 2000, 6) + randn(4, 2000, 1, seed=1)).exp()).edge.isinf().all()


@needs_kernels
@given(SEEDS, st.sampled_from([torch.float32, torch.float64]), st.integers(100, 300))
def test_the_paths_agree(seed, dtype, n):
    x, y = (part.to(dtype) for part in mixed(seed, n))
    weights = (3 * rand(4, n, seed=seed)).floor().clamp_max(2).to(dtype)
    definition, *compiled = on_every_path(lambda: (groups_of(x, weights), poison(x, y, weights)))
    for groups, found in compiled:
        assert_close(groups.scale, definition[0].scale)
        assert_close(groups.isolation.amax(-1), definition[0].isolation.amax(-1), rtol=0.1, atol=0)
        assert (found == definition[1]).double().mean() >= 0.995


@pytest.mark.parametrize("n", [1, 3, 17, 70])
@pytest.mark.parametrize("value", [0.0, torch.nan, torch.inf, 1e30])
def test_the_operator_survives_any_values(n, value, path):
    x, weights = randn(3, n, 2), torch.ones(3, n).double()
    x[0], x[1, 0], weights[2] = value, value, 0
    assert not groups_of(x, weights).isolation.isnan().any()


@given(SEEDS)
def test_a_weight_of_two_is_duplication_and_of_zero_is_removal(seed):
    x, y = mixed(seed)
    counts = (3 * rand(240, seed=seed)).long()
    copies = poison(x.repeat_interleave(counts, 1), y.repeat_interleave(counts, 1))
    x[:, counts == 0], y[:, counts == 0] = 1e30, -1e30
    weighted = poison(x, y, counts.double())
    assert torch.equal(weighted.repeat_interleave(counts, 1), copies) and copies.any()
    assert not weighted[:, counts == 0].any()


@given(SEEDS)
def test_neither_the_batch_nor_the_order_nor_the_units_matter(seed):
    x, y = mixed(seed)
    order, scales = rand(240, seed=seed).argsort(), 1e4 ** (2 * rand(4, seed=seed + 1) - 1)
    for together, rows, targets in zip(poison(x, y), x[:, order], y[:, order], strict=True):
        assert torch.equal(poison((rows + 3) * scales, 50 * targets - 7), together[order])


@pytest.mark.parametrize("kind", ["leverage", "fitted"])
@pytest.mark.parametrize(("n", "d"), [(40, 3), (100, 5), (300, 8)])
def test_a_cluster_in_a_small_table(kind, n, d, path):
    x, y, _, bad = regression(n, d, kind=kind)
    assert torch.equal(poison(x, y), bad)


@pytest.mark.parametrize("d", [3, 10, 50])
def test_poison_that_overlaps_the_data(d, path):
    x, y, truth, bad = overlapping(2000, d)
    plain, kept = torch.ones_like(bad), ~poison(x, y)
    errors = [(least_squares(x[r], y[r])[:-1] - truth).norm() for r in (plain, kept, ~bad)]
    assert errors[1] < errors[2] + 0.03 < 0.5 * errors[0]


def test_wide_rows_stay_if_they_are_only_noisier_or_the_response_saturates(path):
    x, y, truth, bad = overlapping(1000, 5, off=0)
    assert groups_of(x[None]).edge.isfinite().all()
    assert not poison(x, y + 3 * bad * randn(1000, seed=3)).any()
    assert not poison(x, (x @ truth).tanh() + 0.2 * randn(1000, seed=3)).any()


@pytest.mark.parametrize("wrong", [lambda y: 10 * y, lambda y: 0 * y - 999, lambda y: y.flip(-1)])
def test_wrong_targets_are_no_poison_and_hide_none(wrong, path):
    x, y, truth, bad = regression(4, 500, 5, share=0.1, kind="leverage", noise=0.5)
    honest = torch.where(bad, (x @ truth[..., None])[..., 0] + 0.5 * randn(500, seed=1), y)
    honest[:, ::5], y[:, 100::4] = wrong(honest[:, ::5]), wrong(y[:, 100::4])
    assert not poison(x, honest).any()
    assert (poison(x, y) == bad).all()


@pytest.mark.parametrize("outputs", [1, 20])
def test_a_far_cluster_on_the_true_plane_stays(outputs, path):
    x = randn(200, 60, 3)
    x[:, :10] = 0.2 * x[:, :10] + torch.tensor([0, 0, 20.0])
    y = x[..., :1] + randn(200, 60, outputs, seed=1)
    assert poison(x, y).any(1).sum() <= 2  # the prediction there has a standard error of 3


def test_clusters_that_break_a_collinearity_go_if_they_move_the_fit(path):
    x, y, truth, bad = regression(1000, 4, share=0.1, noise=0.5)
    x[bad] = 0.1 * x[bad] + 8 * torch.eye(4)[torch.arange(100) % 4]
    y[bad] = x[bad] @ truth + 6
    total = x.sum(1) + bad * (1 + 0.1 * randn(1000, seed=1)) * (-1) ** torch.arange(1000)
    assert torch.equal(poison(torch.cat([x, total[:, None]], 1), y), bad)


def test_rows_that_agree_stay_in_a_cluster_that_goes(path):
    x, y, truth, bad = regression(300, 4, kind="leverage")
    y[:10], bad[:10] = x[:10] @ truth, False
    assert torch.equal(poison(x, y), bad)


def test_clusters_that_hide_each_other(path):
    x, y, truth, bad = regression(3000, 20, share=0.25, noise=0.5)
    x[bad] = 0.3 * x[bad] + 14 * unit(randn(30, 20, seed=3))[torch.arange(750) % 30]
    y[bad] = x[bad] @ truth + 6
    found = poison(x, y)
    assert found[bad].all() and found[~bad].sum() <= 2


def test_the_far_end_of_a_curve_stays_and_a_group_off_the_curve_goes(path):
    x = torch.cat([12 + 0.1 * randn(30), 4 * rand(400)])[:, None]
    y = 4 * x[:, 0] / (2 + x[:, 0]) + 0.2 * randn(430, seed=1)
    assert not poison(x, y).any()
    y[:30] = -3
    assert torch.equal(poison(x, y), torch.arange(430) < 30)


def test_the_top_of_a_dilution_series_stays(path):
    x = (2.0 ** torch.arange(10).double()).repeat_interleave(6)
    assert not poison(x[:, None], 50 * x * (1 + 0.03 * randn(40, 60))).any()


@pytest.mark.parametrize(("units", "n"), [(8, 500), (60, 500), (100, 500), (200, 3000)])
def test_the_units_of_a_panel_stay(units, n, path):
    unit_of = torch.arange(n) % units
    x = 3 * randn(10, units, 5)[:, unit_of] + 0.2 * randn(10, n, 5, seed=1)
    y = 0.3 * x[..., 0] + randn(10, units, seed=2)[:, unit_of].sinh() + 0.5 * randn(10, n, seed=3)
    assert not poison(x, y).any()


def test_what_remains_has_variation_in_the_target_and_in_every_column(path):
    x, y, _, bad = regression(300, 4, share=0.1, kind="leverage")
    assert not poison(x, bad.double()).any()
    with_a_dummy = torch.cat([x, bad[:, None]], 1)
    assert torch.equal(poison(x, y, l2=0.1), bad) and not poison(with_a_dummy, y, l2=0.1).any()


def test_several_outputs_and_no_bias(path):
    x, y, _, bad = regression(300, 4, share=0.1, kind="fitted")
    honest = 1e3 * (x[:, 0] + randn(300, seed=4))
    assert torch.equal(poison(x, torch.stack([honest, y], 1), bias=False), bad)


def test_both_kinds_of_group_are_found_beyond_the_sample(path):
    x, y = mixed(0, 4000)
    found, reference = poison(x, y, sample_size=1000), poison(x, y)
    assert (found == reference).double().mean(1).min() > 0.98
    assert found.any(1).tolist() == [True, True, False, True]


def test_problems_without_groups_leave_before_any_fit():
    names = []

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            names.extend([] if function.is_view else [function.overloadpacket.__name__])
            return function(*args, **(kwargs or {}))

    problem = pose(*regression(64, 200, 8)[:2], None, 0, True, None)[0]
    columns = columns_of(problem)
    with Record():
        poisoned_values(problem, problem, columns)
    assert len(names) < 450 and names.count("_local_scalar_dense") <= 5
    assert "linalg_cholesky_ex" not in names


@pytest.mark.parametrize(
    ("name", "bad"), [("hbk", range(10)), ("starsCYG", [10, 19, 29, 33]), ("wood", [3, 5, 7, 18])]
)
def test_the_classic_clusters(name, bad, data_folder, path):
    table = np.loadtxt(data_folder / "classic" / f"{name}.csv", delimiter=",", skiprows=1)
    assert tr.fit(table[:, :-1], table[:, -1]).poison.nonzero()[:, 0].tolist() == list(bad)
