"""``offset`` and ``var_weight``."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from numpy.random import default_rng
from scipy.special import expit
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torch_robust as tr

TRUTH = torch.tensor([0.4, -0.3, 0.0], dtype=torch.float64)
FAMILIES = {
    "squared": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "logistic": sm.families.Binomial(),
}


def means(loss, n=400, bad=0):
    """Features, targets that are means over unequal amounts, an offset, and those amounts."""
    rng = default_rng(0)
    x, offset = rng.normal(size=(n, 3)), rng.normal(size=n)
    amounts, margins = np.ceil(np.exp(rng.normal(4, 1, n))) + 20, x @ TRUTH.numpy() + offset
    if loss == "squared":
        y = margins + rng.normal(size=n) / amounts**0.5
        y[:bad] += 3
    elif loss == "poisson":
        y = rng.poisson(amounts * np.exp(margins - 1)) / amounts
        y[:bad] = 10 * y[:bad] + 50 / amounts[:bad]
    else:
        y = rng.binomial(amounts.astype(int), expit(margins)) / amounts
        y[:bad] = y[:bad] < 0.5
    return x, y, offset, amounts


@pytest.mark.parametrize("loss", FAMILIES)
def test_the_plain_fit_is_statsmodels(loss):
    x, y, offset, amounts = means(loss)
    fit = tr.fit(x, y, loss, offset=offset, var_weight=amounts, contamination=0, l2=0)
    model = sm.GLM(y, sm.add_constant(x), FAMILIES[loss], offset=offset, var_weights=amounts)
    peer = model.fit(scale="X2")
    assert_close(fit.coef, torch.tensor(peer.params[1:]), rtol=0, atol=1e-6)
    assert_close(fit.predict_mean(x, offset), torch.tensor(peer.fittedvalues), rtol=1e-5, atol=1e-6)
    widening = 1 if loss == "squared" else max(peer.scale, 1) / peer.scale
    assert_close(fit.stderr, torch.tensor(peer.bse[1:] * widening**0.5), rtol=1e-3, atol=0)


@pytest.mark.parametrize("loss", FAMILIES)
def test_a_given_penalty_is_on_the_weighted_mean(loss):
    x, y, _, amounts = means(loss)
    fit = tr.fit(x, y, loss, var_weight=amounts, contamination=0, l2=0.1)
    slopes = (fit.predict_mean(x).numpy() - y) * amounts / amounts.sum()
    assert_close(torch.tensor(slopes @ x), -0.1 * fit.coef, rtol=0, atol=1e-6)
    assert_close(fit.l2, torch.full_like(fit.l2, 0.1))


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("n", [400, 5000])
def test_wrong_targets_are_found(loss, n):
    x, y, offset, amounts = means(loss, n, bad=n // 10)
    fit = tr.fit(x, y, loss, offset=offset, var_weight=amounts)
    assert fit.outliers[: n // 10].all() and fit.outliers[n // 10 :].float().mean() < 0.01
    assert ((fit.coef - TRUTH).abs() < 3.5 * fit.stderr).all() and fit.stderr.max() < 0.02


@pytest.mark.parametrize("unit", [1, 1e-4, 1e3])
def test_the_three_forms_of_exposure_agree(unit):
    x, rates, _, amounts = means("poisson", bad=30)
    rates, amounts = rates / unit, amounts * unit
    expected = tr.fit(x, (rates * amounts).round(), "poisson", offset=np.log(amounts))
    for form in ("var_weight", "sample_weight"):
        fit = tr.fit(x, rates, "poisson", **{form: amounts})
        assert_close(fit.coef, expected.coef, rtol=0, atol=1e-6)
        assert_close(fit.stderr, expected.stderr, rtol=1e-4, atol=0)
        assert torch.equal(fit.outliers, expected.outliers)
        assert_close(fit.weights, expected.weights * torch.tensor(amounts))


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_an_offset_with_labels_is_a_column_whose_coefficient_is_known(loss):
    rng = default_rng(0)
    x = rng.normal(size=(500, 2))
    y = rng.random(500) < expit(x @ [2, -1])
    free, fit = (tr.fit(x, y, loss, l2=0, offset=value) for value in (None, 0.5 * x[:, 0]))
    assert_close(fit.predict(x, 0.5 * x[:, 0]), free.predict(x), rtol=0, atol=1e-3)


@pytest.mark.parametrize("loss", FAMILIES)
def test_streams_batches_and_gradients(loss):
    x, y, offset, amounts = map(torch.tensor, means(loss, 150, bad=10))
    options = {"loss": loss, "offset": offset, "var_weight": amounts}
    expected = tr.fit(x, y, **options).coef
    assert_close(
        tr.fit([(x[:70], y[:70]), (x[70:], y[70:])], progress=False, **options).coef, expected
    )
    assert_close(
        tr.fit(x, y, **options | {"offset": torch.stack([-offset, offset])}).coef[1], expected
    )
    assert torch.autograd.gradcheck(
        lambda x: tr.fit(x, y, **options).coef, x.requires_grad_(), fast_mode=True
    )


def test_a_probe_takes_them_by_dataset_index():
    x, y, offset, amounts = map(torch.tensor, means("poisson", bad=20))
    model, loader = (
        nn.Sequential(nn.Linear(3, 1)).double(),
        DataLoader(TensorDataset(x, y), 64, True),
    )
    options = {"loss": "poisson", "offset": offset, "var_weight": amounts}
    tr.fit_probe(model, "0", loader, progress=False, **options)
    assert_close(model[0].weight[0], tr.fit(x, y, **options).coef)


def test_no_exposure_is_no_row_and_no_offset_is_an_unusable_one():
    x, y, offset, amounts = means("poisson")
    expected = tr.fit(x[2:], y[2:], "poisson", offset=offset[2:], var_weight=amounts[2:])
    y[0], amounts[0], offset[1] = np.nan, 0, -np.inf
    with pytest.warns(tr.RobustWarning, match="1 non-finite"):
        fit = tr.fit(x, y, "poisson", offset=offset, var_weight=amounts)
    assert fit.outliers[:2].tolist() == [False, True]
    assert_close(fit.coef, expected.coef)


ONES = np.ones(400)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": ONES[:3]}, "offset has shape"),
        ({"var_weight": -ONES}, "var_weight has negative"),
        ({"var_weight": ONES, "method": "crr"}, "var_weight needs method='auto'"),
        ({"var_weight": ONES, "loss": "hinge"}, "no meaning"),
        ({"offset": ONES, "loss": "cross_entropy"}, "changes nothing"),
        ({"var_weight": ONES, "loss": "logistic"}, "share of successes"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        tr.fit(*means("squared")[:2], **options)


def test_an_offset_for_prediction_needs_one_value_per_row():
    x, y, *_ = means("squared")
    with pytest.raises(ValueError, match="offset has shape"):
        tr.fit(x, y).predict(x, ONES[:3])
