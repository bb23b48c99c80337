"""Standard errors, summaries, and gradients through a fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from planted import binary, counts, for_loss, randn, regression
from torch.testing import assert_close

import torch_robust as tr


@pytest.mark.parametrize(("loss", "model"), [("squared", sm.OLS), ("logistic", sm.Logit)])
def test_untrimmed_errors_equal_statsmodels(loss, model):
    x, y, *_ = for_loss(loss, n=80)
    x = x + 5
    fit = tr.fit(x, y, loss, contamination=0, l2=0)
    peer = model(y.numpy(), sm.add_constant(x.numpy())).fit()
    assert_close(fit.stderr, torch.tensor(peer.bse[1:]), rtol=1e-5, atol=0)
    assert_close(fit.intercept_stderr, torch.tensor(peer.bse[0]), rtol=1e-5, atol=0)
    assert_close(fit.conf_int(0.9), torch.tensor(peer.conf_int(0.1)[1:]), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (regression, {}),
        (regression, {"method": "torrent_fc", "contamination": 0.3}),
        (counts, {"loss": "poisson"}),
    ],
)
def test_intervals_cover(make, options, share):
    data = make(400, 300, 4, share=share)
    low, high = tr.fit(data.x, data.y, **options).conf_int().unbind(-1)
    # Trimming far more rows than are corrupt gives conservative intervals.
    most = 1 if "method" in options and share == 0 else 0.975
    assert 0.925 <= ((low <= data.truth) & (data.truth <= high)).float().mean() <= most


def test_the_summary_names_the_columns():
    x, y, *_ = regression(100, 2)
    frame = pd.DataFrame(x.numpy(), columns=["age", "height"])
    fit = tr.fit(frame, y)
    line = next(line for line in fit.summary().splitlines() if line.startswith("height"))
    printed = [float(word) for word in line.split()[1:]]
    expected = [fit.coef[1], fit.stderr[1], fit.coef[1] / fit.stderr[1], *fit.conf_int()[1]]
    assert np.allclose(printed, expected, rtol=1e-4)
    assert "100 rows, 20 flagged" in fit.summary()
    with pytest.raises(ValueError, match="columns"):
        fit.predict(frame[["height", "age"]])


def test_the_summary_of_a_batch_is_short():
    assert "11 more problems or outputs" in tr.fit(randn(5, 150, 2), randn(5, 150, 3)).summary()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"loss": "hinge"}, "hinge"),
        ({"sparsity": 2}, "sparse"),
        ({"loss": "cross_entropy"}, "class"),
    ],
)
def test_invalid_errors_are_refused(options, cause):
    fit = tr.fit(*binary(100, 3)[:2], **options)
    with pytest.raises(ValueError, match=cause):
        _ = fit.stderr
    assert "No standard errors" in fit.summary()


def test_errors_are_refused_after_the_data_changed():
    x, y, *_ = regression(150, 2)
    fit = tr.fit(x, y)
    x.mul_(2)
    with pytest.raises(ValueError, match="changed"):
        _ = fit.stderr


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@pytest.mark.parametrize("l2", ["auto", 0.05])
def test_gradcheck(loss, l2):
    parts = [for_loss(loss, n=120, d=2, seed=seed) for seed in range(2)]
    x, y = (torch.stack([part[i] for part in parts]) for i in range(2))

    def outputs(x, y):
        fit = tr.fit(x, y + (loss == "poisson"), loss, l2=l2)
        return fit.coef, fit.predict(x[:, :3])

    inputs = (x.requires_grad_(), y.requires_grad_(loss != "logistic"))
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


def test_gradcheck_with_weights_several_outputs_and_shared_features():
    x, y, *_ = regression(110, 2)
    y, weights = (
        torch.stack([y, -y + 0.1 * randn(110)], 1).expand(2, -1, -1),
        1 + torch.arange(110) % 2,
    )
    inputs = (x.requires_grad_(), y.clone().requires_grad_())
    assert torch.autograd.gradcheck(
        lambda x, y: tr.fit(x, y, sample_weight=weights).coef, inputs, fast_mode=True
    )


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_flagged_rows_get_no_gradient(loss):
    x, y, *_ = for_loss(loss)
    x[-1, 0], y[-2] = torch.nan, torch.inf
    with pytest.warns(tr.RobustWarning):
        fit = tr.fit(x.requires_grad_(), y.requires_grad_(loss == "squared"), loss)
    fit.predict(randn(5, 4)).sum().backward()
    assert fit.outliers.sum() > 20
    for gradient in (x.grad, *[y.grad] * (loss == "squared")):
        assert not gradient[fit.outliers].any()
        assert gradient.isfinite().all() and gradient[~fit.outliers].any()


@pytest.mark.parametrize("case", ["unequal", "overdispersed"])
def test_intervals_cover_on_real_shapes(case):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(200, 400, 2)), rng.normal(size=(200, 400))
    y = 0.7 * x[..., 0] + 0.3 * noise * np.abs(x[..., 0])
    if case == "overdispersed":
        y = rng.poisson(np.exp(1 + 0.7 * x[..., 0]) * rng.gamma(1, 1, y.shape))
    low, high = tr.fit(x, y, "poisson" if case == "overdispersed" else "squared").conf_int()[:, 0].T
    assert 0.9 <= ((low < 0.7) & (high > 0.7)).float().mean() <= 0.985


def test_the_sandwich_is_near_statsmodels_hc3():
    x = randn(500, 2)
    y = x[:, 0] * (1 + 0.5 * randn(500, seed=1)) + 0.2 * randn(500, seed=2)
    peer = sm.OLS(y.numpy(), sm.add_constant(x.numpy())).fit(cov_type="HC3")
    assert_close(tr.fit(x, y).stderr, torch.tensor(peer.bse[1:]), rtol=0.01, atol=0)


def test_the_result_says_what_was_found():
    parts = [regression(500, 4, share=0), regression(500, 4), regression(500, 4, kind="leverage")]
    x, y = (torch.stack([part[i] for part in (*parts, parts[0])]) for i in range(2))
    y[3, 0] = torch.nan
    with pytest.warns(tr.RobustWarning):
        fit = tr.fit(x, y)
    assert fit.found == ["nothing", "wrong targets", "poison", "unusable rows"]
    assert torch.equal(fit.poison[2], parts[2].bad) and not fit.poison[1].any()
    assert "found nothing; this is the plain fit" in fit.summary()
    assert (
        f"found poison; predictions differ from the plain fit's by {fit.distance[2]:.3g}"
        in fit.summary()
    )


@pytest.mark.parametrize("loss", ["squared", "poisson", "logistic", "hinge", "cross_entropy"])
def test_the_distance_is_that_of_the_plain_fit(loss):
    x, y, *_ = for_loss(loss)
    fit, plain = (tr.fit(x, y, loss, l2=0.01, contamination=rate) for rate in ("auto", 0))
    squares = (fit.predict(x) - plain.predict(x)).square().reshape(len(x), -1).mean(1)
    expected = (squares @ fit.weights / fit.weights.sum()).sqrt()
    assert_close(fit.distance * (fit.scale if loss == "squared" else 1), expected, rtol=0.1, atol=0)
    assert plain.distance == 0 and plain.found == "nothing"


@pytest.mark.parametrize(("loss", "d"), [("squared", 40), ("poisson", 40), ("squared", 150)])
def test_intervals_cover_under_an_automatic_penalty(loss, d):
    rng = np.random.default_rng(0)
    x, truth = rng.normal(size=(100, 100, d)), np.eye(d)[0] * 0.6
    y = x @ truth + rng.normal(size=(100, 100))
    fit = tr.fit(
        x, y if loss == "squared" else rng.poisson(np.exp(x @ truth)), loss, contamination=0
    )
    low, high = fit.conf_int().numpy().transpose(2, 0, 1)
    assert fit.coef[:, 0].mean() < 0.45  # it is shrunk
    assert ((low < truth) & (truth < high)).mean(0).min() >= 0.9
    assert (d > 100) or np.median(high - low) < 0.9  # about 0.5 without a penalty


def test_a_given_penalty_keeps_the_errors_of_the_penalised_estimate():
    x, y, *_ = regression(60, 3, share=0)
    fit, centred = tr.fit(x, y, contamination=0, l2=0.5), x - x.mean(0)
    smoother = torch.linalg.solve(centred.T @ centred + 30 * torch.eye(3), centred.T)
    assert_close(fit.stderr, fit.scale * smoother.norm(dim=1))


def test_the_summary_names_any_penalty():
    x, y, *_ = counts(100, 2, share=0)
    assert "penalty" not in tr.fit(x, y, contamination=0).summary()
    assert "ridge penalty: l2 = 0.25;" in tr.fit(x, y, contamination=0, l2=0.25).summary()
    fit = tr.fit(x, y, "poisson", contamination=0)
    assert f"l2 = {fit.l2.min():.3g} to {fit.l2.max():.3g}, by column" in fit.summary()
