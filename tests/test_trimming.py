"""Torrent, CRR and CRTSE against the papers' pseudocode and planted truth."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from planted import autoregression, least_squares, rand, randn, regression, with_ones
from torch.testing import assert_close

from torch_robust import functional

pytestmark = pytest.mark.usefixtures("path")
UPDATES = ("fc", "gd", "hyb")


def plain_torrent(x, y, keep, steps, step_size=None):
    design, theta, active = with_ones(x), x.new_zeros(x.shape[1] + 1), torch.arange(len(y))
    for _ in range(steps):
        if step_size is None:
            theta = least_squares(x[active], y[active])
        else:
            theta = theta + step_size * (y - design @ theta)[active] @ design[active] / len(active)
        active = (y - design @ theta).abs().argsort()[:keep]
    return theta


def plain_crr(x, y, threshold, steps):
    projection, b = x @ torch.linalg.pinv(x), torch.zeros_like(y)
    for _ in range(steps - 1):
        b = threshold(projection @ b + y - projection @ y)
    return torch.linalg.pinv(x) @ (y - b)


@given(st.integers(0, 500), st.integers(1, 4))
def test_torrent_follows_the_pseudocode(seed, steps):
    x, y, *_ = regression(50, 3, kind="paper", seed=seed)
    exact = functional.torrent(x, y, 0.3, update="fc", max_iter=steps)
    assert_close(exact.coef, plain_torrent(x, y, 35, steps)[:-1])
    descent = functional.torrent(x, y, 0.3, update="gd", step_size=0.4, max_iter=steps)
    assert_close(descent.coef, plain_torrent(x, y, 35, steps, 0.4)[:-1])


@given(st.integers(0, 500), st.integers(1, 5))
def test_crr_follows_the_pseudocode(seed, steps):
    x, y, *_ = regression(50, 3, seed=seed)
    expected = plain_crr(x, y, lambda v: v * (v.abs() >= v.abs().topk(15).values[-1]), steps)
    assert_close(functional.crr(x, y, 0.3, bias=False, max_iter=steps).coef, expected)


def test_crtse_follows_the_pseudocode():
    series = autoregression(122, lags=(0.5, -0.3)).y
    clipped = series.clamp(-3, 3)

    def top_groups(v):
        sums = v.view(-1, 2).square().sum(1)
        return v * (sums >= sums.topk(12).values[-1]).repeat_interleave(2)

    expected = plain_crr(torch.stack([clipped[1:-1], clipped[:-2]], 1), clipped[2:], top_groups, 6)
    assert_close(functional.crtse(series, 2, 12, clip=3.0, max_iter=6).coef, expected)


@pytest.mark.parametrize("update", UPDATES)
def test_exact_recovery_at_forty_percent(update, device):
    data = regression(20, 400, 10, share=0.4, kind="paper", noise=0).to(device)
    solution = functional.torrent(data.x, data.y, 0.4, update=update)
    assert data.error(solution.coef).max() < 1e-8
    assert solution.converged.all()
    assert not solution.weights[:, data.bad].any()


@pytest.mark.parametrize("update", UPDATES)
def test_a_batch_equals_its_problems_alone(update):
    x, y, *_ = regression(2, 4, 80, 3, kind="opposite")
    together = functional.torrent(x, y, 0.3, update=update)
    alone = functional.torrent(x[1, 2], y[1, 2], 0.3, update=update)
    assert together.n_iter.unique().numel() > 1
    for whole, part in zip(together, alone, strict=True):
        assert_close(whole[1, 2], part)


@pytest.mark.parametrize("solve", [functional.torrent, functional.crr])
def test_ridge_weights_and_several_outputs(solve):
    x, y, _, bad = regression(100, 3)
    y, weights = torch.stack([y, 1 - y], 1), 1 + (torch.arange(100) % 2).double()
    solution = solve(x, y, 0.2, l2=0.3, sample_weight=weights, tol=1e-12)
    design, kept = with_ones(x), weights * ~bad / weights[~bad].sum()
    hessian = design.T * kept @ design + torch.diag(torch.tensor([0.3, 0.3, 0.3, 0]).double())
    expected = torch.linalg.solve(hessian, design.T * kept @ y).T
    assert_close(solution.coef, expected[:, :3])
    assert_close(solution.intercept, expected[:, 3])


def test_gram_updates_survive_removing_a_dominant_row():
    data = regression(4000, 20, share=0.02)
    data.x[0] *= 1e7
    solution = functional.torrent(data.x, data.y, 0.05, update="fc", n_starts=5)
    kept = solution.weights > 0
    assert_close(solution.coef, least_squares(data.x[kept], data.y[kept])[:-1])


def test_random_starts_overcome_leverage():
    data = regression(60, 2, share=0.3, kind="leverage")
    assert data.error(functional.torrent(data.x, data.y, 0.35).coef) > 0.5
    assert data.error(functional.torrent(data.x, data.y, 0.35, n_starts=100).coef) < 0.1


def test_sparse_recovery_with_most_rows_corrupt(device):
    n = int(50 * math.log(1000))
    x, truth = randn(3, n, 1000), torch.zeros(1000).double()
    truth[::100] = randn(10, seed=1)
    y = x @ truth
    y[:, : int(0.6 * n)] += (10 * rand(3, int(0.6 * n)) - 5) * y.abs().max()
    solution = functional.torrent_hd(x.to(device), y.to(device), 0.6, 10)
    assert_close(solution.coef.cpu(), truth.expand(3, -1))


def test_crr_error_falls_as_the_root_of_n():
    def error(n):
        data = regression(20, n, 5, share=0.3, noise=1.0)
        return data.error(functional.crr(data.x, data.y, 0.3).coef).mean()

    assert 3 < error(400) / error(6400) < 5.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"update": "newton"}, "update"),
        ({"update": "fc", "step_size": 1.0}, "step_size"),
        ({"update": "gd", "switch": 0.1}, "switch"),
        ({"l2": -1.0}, "l2"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        functional.torrent(randn(9, 2), randn(9), 0.1, **options)


def test_hyb_switches_to_exact_solves_by_default():
    data = regression(1000, 20)
    hyb, gd = (
        functional.torrent(data.x, data.y, 0.25, update=update, step_size=0.3, max_iter=15)
        for update in ("hyb", "gd")
    )
    assert data.error(hyb.coef) < 0.03 and data.error(gd.coef) > 1.5 * data.error(hyb.coef)
