"""Values, counts and shares with more columns than rows, against the ``d`` by ``d`` algebra."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from planted import rand, randn, with_ones
from sklearn.linear_model import Ridge
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_robust as tr
from torch_robust._input.options import Options

LOSSES = ["squared", "poisson", "logistic"]


def factors(loss, n=40, d=90, seed=0):
    """Columns on their own scales that share three factors, of which the first sets the target."""
    hidden = randn(n, 3, seed=seed)
    x = hidden @ randn(3, d, seed=seed + 1) + 0.3 * randn(n, d, seed=seed + 2)
    x, signal = x * (0.2 + 3 * rand(d, seed=seed + 3)) + 2, hidden[:, 0]
    noisy = signal + 0.1 * randn(n, seed=seed + 4)
    if loss == "logistic":
        return x, (20 * noisy.sigmoid()).round() / 20, {"var_weight": torch.full((n,), 20)}
    return x, noisy if loss == "squared" else (2 + noisy / 2).exp().round(), {}


def in_columns(monkeypatch):
    monkeypatch.setattr(Options, "uses_row_space", lambda *_: False)


@given(st.integers(4, 20), st.integers(1, 30), st.booleans(), st.integers(0, 99))
def test_a_given_penalty_is_ridge_regression(n, extra, bias, seed):
    x, y = randn(n, n + extra, seed=seed) * 10 ** (4 * rand(n + extra) - 2) + 1, randn(n, 2)
    weights = (torch.arange(n) % 3 + 1).double()
    fit = tr.fit(x, y, contamination=0, l2=0.3, bias=bias, sample_weight=weights)
    peer = Ridge(0.3 * float(weights.sum()), fit_intercept=bias, solver="svd").fit(x, y, weights)
    assert_close(fit.coef, torch.tensor(peer.coef_), rtol=1e-6, atol=1e-9)
    assert (fit.l2 == 0.3).all()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("l2", ["auto", 0.1])
def test_the_fit_its_errors_and_its_gradients_are_those_of_the_columns(loss, l2, monkeypatch):
    x, y, options = factors(loss)

    def results():
        inputs = x.clone().requires_grad_()
        fit = tr.fit(inputs, y, loss, contamination=0, l2=l2, **options)
        gradient = torch.autograd.grad(fit.coef @ randn(90, seed=7) + fit.intercept, inputs)[0]
        return fit.coef, fit.intercept, fit.l2, fit.stderr, fit.intercept_stderr, gradient

    ours = results()
    in_columns(monkeypatch)
    assert_close(ours, results(), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("loss", "options"),
    [("squared", {}), ("poisson", {}), ("squared", {"method": "torrent_fc", "contamination": 0.2})],
)
def test_wrong_targets_are_found_and_the_rest_is_fitted(loss, options):
    x, y, _ = factors(loss, 100, 300)
    y[:10] += 30 if loss == "squared" else 500
    x[0] *= 1e6 if (loss, options) == ("squared", {}) else 1  # it must not set the scales
    fit = tr.fit(x, y, loss, **options)
    assert fit.outliers[:10].all() and fit.outliers[10:].sum() <= (10 if options else 2)
    slopes = (fit.predict_mean(x[1:]) - y[1:]) * fit.weights[1:] / fit.weights.sum()
    gradient = slopes @ with_ones(x[1:]) + torch.cat([fit.l2 * fit.coef, x.new_zeros(1)])
    assert gradient.abs().max() < 1e-4
    assert fit.distance > 0.3 and fit.stderr.isfinite().all()


def test_a_stream_and_a_batch_give_the_same_fit():
    (x, y, _), (other_x, other_y, _) = factors("squared"), factors("squared", seed=9)
    y[:4] += 30
    fit = tr.fit(x, y)
    assert_close(tr.fit(list(zip(x.split(7), y.split(7), strict=True))).coef, fit.coef)
    assert_close(tr.fit(torch.stack([x, other_x]), torch.stack([y, other_y])).coef[0], fit.coef)


@pytest.mark.parametrize("loss", LOSSES)
def test_nothing_is_much_larger_than_the_data(loss):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            result = operator(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    x, y, options = factors(loss, 40, 4000)
    y[0] = 1 if loss == "logistic" else 1000
    with Largest() as largest:
        fit = tr.fit(x.requires_grad_(), y, loss, **options)
        fit.coef.sum().backward()
        assert fit.stderr.isfinite().all() and fit.plain.converged
    assert largest.size < 2 * x.numel()
