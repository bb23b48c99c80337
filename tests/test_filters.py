"""The algorithms of Robust Regression Revisited."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from planted import Largest, binary, least_squares, rand, randn, regression, unit
from scipy.optimize import minimize
from torch.testing import assert_close

from torch_robust import functional


def operator_norm(vectors, weights):
    return torch.linalg.eigvalsh(vectors.T * weights @ vectors)[-1]


@given(
    seed=st.integers(0, 1000),
    d=st.integers(1, 60),
    bad=st.integers(0, 60),
    clusters=st.integers(1, 10),
    distance=st.sampled_from([0.0, 3.0, 8.0, 15.0, 1e6]),
    implicit=st.booleans(),
)
def test_the_filter_keeps_its_three_promises(seed, d, bad, clusters, distance, implicit):
    n = 300
    x, residuals = randn(n, d, seed=seed), 2 * rand(n, seed=seed) - 1
    x[:bad] += distance * unit(randn(clusters, d, seed=seed + 1))[torch.arange(bad) % clusters]
    vectors = x * residuals[:, None] if implicit else x
    bound = float(operator_norm(vectors[bad:], 1 / (n - bad)))
    weights = functional.fast_cov_filter(x, bound, residuals=residuals if implicit else None)
    removed = 1 / n - weights
    assert operator_norm(vectors, weights) <= 5 * bound
    assert removed[:bad].sum() >= removed[bad:].sum()
    assert (removed >= 0).all() and (weights >= 0).all()


def test_the_filter_builds_nothing_as_large_as_the_data():
    x = randn(400, 1000)
    x[:40] += 0.5
    with Largest() as largest:
        weights = functional.fast_cov_filter(x, 7.0, residuals=torch.ones(400))
    assert weights[:40].sum() < 0.06
    assert largest.size <= x.numel() / 20


def test_the_filter_is_batched_with_a_bound_each(device):
    x = randn(2, 200, 5).to(device)
    x[:, :20] += 4
    weights = functional.fast_cov_filter(x, torch.tensor([1.3, 100.0], device=device))
    assert_close(weights[0], functional.fast_cov_filter(x[0], 1.3))
    assert_close(weights[1], torch.full_like(weights[1], 1 / 200))


@given(st.integers(0, 1000), st.sampled_from([10.0, 1e3, 1e9]))
def test_function_filter_bounds_the_loss_safely(seed, size):
    losses = rand(100, seed=seed)
    losses[:20] *= size
    weights = functional.function_filter(losses, 0.5)
    assert weights @ losses <= 1.0
    assert (0.01 - weights[:20]).sum() >= (0.01 - weights[20:]).sum()


@pytest.mark.parametrize("options", [{"bound": 1.5}, {"contamination": 0.15}])
def test_robust_mean(options):
    x = randn(2, 2000, 40) + 100
    x[:, :200] += 4
    assert (x.mean(1) - 100).norm(dim=-1).min() > 2.4
    assert (functional.robust_mean(x, **options) - 100).norm(dim=-1).max() < 0.6


@pytest.mark.parametrize("d", [8, 64])
def test_fast_regression_error_does_not_grow_with_the_dimension(d):
    data = regression(2, 40 * d, d, share=0.1, kind="leverage")
    solution = functional.fast_regression(data.x, data.y, 0.1, noise=0.1, smoothness=1.4, radius=1)
    assert data.error(solution.coef).max() < 0.035


def test_phases_halve_the_radius_with_a_custom_oracle():
    data, calls = regression(1000, 5, share=0.1, kind="leverage"), []

    def erm(design, y, weights):
        calls.append(weights)
        root = weights.sqrt()[..., None]
        return torch.linalg.lstsq(design * root, y * root).solution.mT

    known = {"noise": 0.1, "smoothness": 1.3, "bias": False}
    half = functional.half_radius_lin_reg(data.x, data.y, 0.8 * data.truth, 0.2, erm=erm, **known)
    assert calls and data.error(half.coef) <= 0.1
    last = functional.last_phase(data.x, data.y, half.coef, 0.1, weights=half.weights, **known)
    assert data.error(last.coef) < 0.03
    assert (last.weights <= half.weights).all()


def test_the_oracle_with_a_radius_meets_its_bound():
    data = regression(2000, 10, share=0.05)
    data.x[data.bad] += 3
    oracle = functional.gradient_oracle(
        data.x, data.y, smoothness=1.2, noise=0.1, c_est=3, bias=False
    )
    error = (oracle(torch.zeros(10).double(), 1.0) + data.truth).norm()
    assert error < 0.05**0.5 * (0.1 + 1.2)
    with pytest.raises(ValueError, match="radius"):
        oracle(data.truth)


def test_half_radius_accel_halves_the_radius():
    curvatures, target = torch.logspace(-2, 0, 6).double(), unit(randn(3, 6))
    theta = functional.half_radius_accel(
        lambda theta, _: curvatures * (theta - target), target * 0, 1.0, smoothness=1.0, kappa=100
    )
    assert (theta - target).norm(dim=-1).max() <= 0.5


def test_robust_accel_reaches_the_clean_fit():
    x, y, _, bad = regression(500, 4, share=0.1, noise=0)
    oracle = functional.gradient_oracle(x, y, contamination=0.15)
    theta = functional.robust_accel(oracle, torch.zeros(5).double(), 2.0, smoothness=1.3, kappa=3)
    assert_close(theta, least_squares(x[~bad], y[~bad]), atol=5e-3, rtol=0)


@pytest.mark.parametrize("loss", ["hinge", "logistic"])
@pytest.mark.parametrize(("share", "accuracy"), [(0.0, 0.01), (0.05, 0.05)])
def test_the_moreau_gradient_agrees_with_an_independent_prox(loss, share, accuracy):
    x, y, _, bad = binary(1000, 3, share=share, distance=30)
    signed, theta = ((2 * y - 1)[:, None] * x)[~bad].numpy(), randn(3, seed=5)

    def objective(u):
        margins = signed @ u
        losses = np.maximum(1 - margins, 0) if loss == "hinge" else np.logaddexp(0, -margins)
        return losses.mean() + ((u - theta.numpy()) ** 2).sum() / (2 * 0.7)

    expected = (theta - torch.tensor(minimize(objective, theta.numpy(), method="Powell").x)) / 0.7
    oracle = functional.gradient_oracle(x, y, loss, smoothness=1.2, bias=False)
    gradient = functional.moreau_gradient(oracle, theta, 0.7, smoothness=1.2, accuracy=accuracy)
    assert (gradient - expected).norm() <= (1.2 * share) ** 0.5 + 0.01 < expected.norm()


@pytest.mark.parametrize("options", [{}, {"bound": 1.0, "contamination": 0.1}, {"bound": -1.0}])
def test_the_filter_needs_one_valid_level(options):
    with pytest.raises(ValueError, match="bound"):
        functional.fast_cov_filter(randn(9, 2), **options)


def test_accel_stays_in_balls_that_halve():
    """The optimum is out of reach, so each phase ends on its ball's edge."""
    origin, target = torch.zeros(3).double(), 100 * unit(randn(3))
    known = {"smoothness": 1.0, "kappa": 2.0}
    one = functional.half_radius_accel(lambda theta, _: theta - target, origin, 1.0, **known)
    three = functional.robust_accel(
        lambda theta, _: theta - target, origin, 1.0, n_phases=3, **known
    )
    assert_close(one, unit(target))
    assert_close(three, 1.75 * unit(target))


def test_accel_needs_its_momentum():
    curvatures, target = torch.tensor([1e-3, 1.0]).double(), torch.tensor([1.0, 0.0]).double()
    theta = functional.half_radius_accel(
        lambda theta, _: curvatures * (theta - target), target * 0, 1.0, smoothness=1.0, kappa=1000
    )
    assert (theta - target).norm() < 0.5  # as many plain steps would leave 0.8


def test_fast_regression_filters_gradients_that_losses_and_features_let_pass():
    x, y, truth, bad = regression(4000, 10, share=0.02, noise=1)
    x[bad] = 9 * truth
    y[bad] = 9 + 4.5
    solution = functional.fast_regression(
        x, y, 0.02, noise=1, smoothness=1.1, radius=0.5, theta=torch.cat([truth, truth[:1] * 0])
    )
    assert (least_squares(x, y)[:-1] - truth).norm() > 0.29
    assert (solution.coef - truth).norm() < 0.25


def test_fast_regression_tightens_from_a_wide_radius():
    """A filter as loose as the first radius would leave the poison in."""
    data = regression(2000, 5, share=0.2, noise=0.01)
    data.y[data.bad] = (data.x @ -data.truth)[data.bad]
    known = {"noise": 0.01, "smoothness": 1.2, "radius": 64.0}
    solution = functional.fast_regression(data.x, data.y, 0.2, **known)
    assert data.error(solution.coef) < 0.003 and solution.weights.sum() > 0.7


def test_fast_regression_filters_far_features_first():
    x, y, truth, bad = regression(1000, 5, share=0.05)
    x[bad], y[bad] = 50 * x[bad], 50 * (x @ truth)[bad]
    solution = functional.fast_regression(x, y, 0.05, noise=1e3, smoothness=1.2, radius=1)
    assert solution.weights[bad].sum() < 0.005


def test_small_features_beside_an_intercept():
    x = 3e-4 * randn(2000, 5)
    y, known = 3000 * x.sum(1) + 0.5 * randn(2000, seed=1), {"smoothness": 1e-7, "noise": 0.5}
    solution = functional.fast_regression(x, y, 0.05, radius=3.0, **known)
    assert solution.converged and solution.weights.sum() > 0.9
    gradient = functional.gradient_oracle(x, y + 1, **known)(torch.zeros(6).double(), 1e4)
    assert abs(gradient[-1] + 1) < 0.2
    assert not functional.fast_regression(
        x, y, 0.05, radius=3, noise=1e-3, smoothness=1e-9
    ).converged


def test_a_quota_goes_along_the_top_direction():
    x = randn(2000, 300)
    x[:100] += 9 * unit(randn(300, seed=1))
    assert functional.fast_cov_filter(x, contamination=0.1)[:100].sum() < 0.02


@given(st.integers(0, 1000), st.integers(1, 4), st.sampled_from([30.0, 1e4]))
def test_robust_mean_never_filters_around_a_poisoned_centre(seed, clusters, distance):
    x = randn(1000, 10, seed=seed)
    x[:200] = 0.3 * x[:200] + distance * torch.eye(10)[torch.arange(200) % clusters]
    assert functional.robust_mean(x, 1.5).norm() < 0.7
