import pytest
import torch
from planted import binary, counts, f1, rand, randn, unit
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.svm import SVC
from torch.testing import assert_close

import torch_robust as tr


def cosine(fit, data):
    return (unit(fit.coef) * unit(data.truth)).sum(-1)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("distance", [2, 4, 10])
@pytest.mark.parametrize("spread", [1, 0.1])
def test_a_poisoned_cluster_is_removed(loss, distance, spread, device):
    data = binary(4000, 15, distance=distance, spread=spread).to(device)
    assert cosine(tr.fit(data.x, data.y, loss, contamination=0), data) < 0.97
    fit = tr.fit(data.x, data.y, loss)
    assert cosine(fit, data) > 0.99
    assert f1(fit.outliers, data.bad) > 0.8


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("distance", [2, 10])
def test_robust_accel_removes_it_too(loss, distance):
    data = binary(1500, 5, distance=distance)
    assert (
        cosine(tr.fit(data.x, data.y, loss, method="robust_accel", contamination=0.1), data) > 0.99
    )


def test_flipped_labels_leave_the_coefficients_unshrunk():
    data = binary(12, 8000, 5, share=0)
    flipped = (torch.arange(8000) < 1200).expand(12, -1)
    fit = tr.fit(data.x, (data.y - flipped.double()).abs(), "logistic")
    assert abs(fit.coef.norm(dim=-1).mean() - 4) < 0.3  # the plain fit's is 1.3
    assert flipped[fit.outliers].float().mean() > 0.75
    assert torch.equal(fit.suggested_labels[fit.outliers], fit.predict_label(data.x)[fit.outliers])


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_clean_data_is_left_alone(loss):
    data = (counts if loss == "poisson" else binary)(30, 500, 5, share=0)
    fit, plain = (tr.fit(data.x, data.y, loss, contamination=rate) for rate in ("auto", 0))
    assert fit.contamination.mean() < 0.002
    assert data.error(fit.coef).mean() <= 1.05 * data.error(plain.coef).mean()


@pytest.mark.parametrize(
    ("loss", "peer"),
    [
        ("logistic", LogisticRegression(C=1 / 3, tol=1e-12)),
        ("hinge", SVC(C=1 / 3, kernel="linear", tol=1e-9)),
        ("poisson", PoissonRegressor(alpha=0.01, tol=1e-12, solver="newton-cholesky")),
    ],
)
def test_without_contamination_it_is_scikit_learns_optimum(loss, peer):
    x, y, *_ = (counts if loss == "poisson" else binary)(300, 4)
    fit = tr.fit(x, y, loss, contamination=0, l2=0.01)
    peer.fit(x, y)
    assert_close(fit.coef, torch.tensor(peer.coef_).flatten(), rtol=0, atol=1e-4)
    assert_close(fit.intercept, torch.tensor(peer.intercept_).reshape(()), rtol=0, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "robust_accel"])
@pytest.mark.parametrize("kind", ["gross", "cluster"])
def test_corrupt_counts(method, kind):
    data = counts(1000, 4)
    if kind == "cluster":
        data.x[data.bad], data.y[data.bad] = 0.3 * data.x[data.bad] + 8 * data.truth, 0
    fit = tr.fit(data.x, data.y, "poisson", method=method)
    assert data.error(fit.coef) < (0.07 if method == "auto" else 0.1)  # a quota takes good rows too
    assert f1(fit.outliers, data.bad) > 0.98
    assert_close(fit.predict_mean(data.x), fit.predict(data.x).exp())


def test_overdispersed_counts_are_not_flagged():
    x = randn(2000, 3)
    rates = (3 + 0.5 * x[:, 0] + 0.4 * randn(2000, seed=1)).exp()
    fit = tr.fit(x, torch.poisson(rates, torch.Generator().manual_seed(0)), "poisson")
    assert fit.contamination < 0.02 and fit.scale > 1.5


@pytest.mark.parametrize("loss", ["logistic", "hinge", "cross_entropy"])
@pytest.mark.parametrize("l2", ["auto", 0])
def test_separable_data_gives_finite_weights(loss, l2):
    x = randn(100, 3)
    x[:, 0] += x[:, 0].sign()
    fit = tr.fit(x, x[:, 0] > 0, loss, l2=l2)
    assert fit.coef.isfinite().all() and not fit.outliers.any()
    assert torch.equal(fit.predict_label(x), (x[:, 0] > 0).long())


@pytest.mark.parametrize("loss", ["logistic", "hinge", "cross_entropy"])
def test_every_encoding_of_two_classes(loss):
    x, y, *_ = binary(200, 3)
    expected = tr.fit(x, y, loss).coef
    for labels in (
        y.bool(),
        y.long(),
        2 * y - 1,
        (2 * y - 1).to(torch.int8),
        y[:, None],
        y.tolist(),
    ):
        assert_close(tr.fit(x, labels, loss).coef.reshape(expected.shape), expected)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("size", [0, 2])
def test_a_tiny_or_absent_class(loss, size):
    x, y = randn(300, 3), torch.arange(300) < size
    x[:size] += 5
    fit = tr.fit(x, y, loss)
    assert not fit.outliers.any()
    assert torch.equal(fit.predict_label(x), y.long())


def test_a_strong_dummy_is_not_poison():
    x = randn(3000, 4)
    x[:, 3] = (torch.arange(3000) < 300).double()
    x[:300, 0] += 1.5
    y = rand(3000) < (3 * x[:, 0] - 9 * x[:, 3]).sigmoid()
    fit = tr.fit(x, y, "logistic")
    assert fit.outliers.sum() < 10 and fit.coef[3] < -6


@pytest.mark.parametrize("loss", ["logistic", "hinge", "poisson"])
def test_a_batch_equals_its_problems_alone(loss):
    make = counts if loss == "poisson" else binary
    parts = [make(300, 3, share=share, seed=seed) for seed, share in enumerate((0, 0.1, 0.2))]
    together = tr.fit(torch.stack([p.x for p in parts]), torch.stack([p.y for p in parts]), loss)
    for index, part in enumerate(parts):
        assert_close(together.coef[index], tr.fit(part.x, part.y, loss).coef, rtol=0, atol=1e-5)


@pytest.mark.parametrize("loss", ["logistic", "cross_entropy"])
def test_a_dead_embedding_dimension_gets_no_huge_coefficient(loss):
    x, y, *_ = binary(500, 70, share=0)
    x[:, 0] *= 1e-8
    assert tr.fit(x, y, loss).coef[..., 0].abs().max() < 0.01


def test_data_too_large_to_copy():
    data = binary(30_000, 40)
    fit = tr.fit(data.x.float() + 50, data.y, "logistic")
    assert f1(fit.outliers, data.bad) > 0.98 and cosine(fit, data) > 0.995
