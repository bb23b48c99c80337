"""Two classes with thousands of columns, fitted from products with the rows alone."""

from functools import partial

import pytest
import torch
from planted import Largest, f1, rand, randn
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC
from torch.testing import assert_close

import torch_robust as tr
from torch_robust._core.rows import Rows
from torch_robust._core.sparse import SparseRows, compressed

LOSSES = ["logistic", "hinge"]


def words(n, d=1600, seed=0):
    """Counts of words, of which 100 are more common in one class and 100 in the other."""
    y, rates = torch.arange(n) % 2, torch.full((2, d), 0.01)
    rates[0, :100], rates[1, 100:200] = 0.06, 0.06
    return torch.poisson(rates[y], torch.Generator().manual_seed(seed)), y


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("loss", "peer"),
    [
        ("logistic", LogisticRegression(C=0.1, tol=1e-10)),
        ("hinge", SVC(C=0.1, kernel="linear", tol=1e-8)),
    ],
)
def test_it_is_scikit_learns_optimum(loss, peer, dense):
    x, y = words(200)
    x = x.double() + 0.05 * dense * randn(*x.shape)
    fit = tr.fit(x, y, loss, contamination=0, l2=0.05)
    assert fit.converged
    assert_close(
        fit.predict(x), torch.tensor(peer.fit(x, y).decision_function(x)), rtol=0, atol=0.01
    )


@pytest.mark.parametrize("loss", LOSSES)
def test_no_square_matrix_is_formed(loss):
    x, y = words(150, 3000)
    with Largest() as largest:
        tr.fit(x, y, loss)
    assert largest.size < 2 * x.numel()


@pytest.mark.parametrize("loss", LOSSES)
def test_poisoned_documents(loss):
    (x, y), (x_test, y_test) = words(1000), words(1000, seed=1)
    x[:40], y[:40] = 0, 1
    x[:40, :100] = (2 + rand(40, 100)).round()
    fit, plain = (tr.fit(x, y, loss, contamination=rate) for rate in ("auto", 0))
    errors = [(f.predict_label(x_test) != y_test).float().mean() for f in (fit, plain)]
    assert f1(fit.poison, torch.arange(1000) < 40) == 1 and errors[0] < 0.7 * errors[1]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("l2", ["auto", 1e-5])
def test_a_batch_and_a_stream_agree_with_one_problem(loss, l2):
    x, y = words(120)
    x, fitted = x.double(), partial(tr.fit, loss=loss, l2=l2, progress=False)
    alone = fitted(x, y).predict(x)
    batch = fitted(torch.stack([x, x.flip(0)]), torch.stack([y, y.flip(0)]))
    stream = fitted(list(zip(x.split(50), y.split(50), strict=True)))
    # An automatic penalty's fit stops at 1e-4 nats a row, which leaves a margin of 20 loose.
    for other in (*batch.predict(x), stream.predict(x)):
        assert_close(other, alone, rtol=0.02 * (l2 == "auto"), atol=0.05)


@pytest.mark.parametrize("ones", [False, True])
@pytest.mark.parametrize("batch", [1, 3])
def test_sparse_products_equal_dense_ones(ones, batch):
    x, problems = randn(1, 60, 40) * (rand(1, 60, 40) < 0.05), torch.zeros(batch, dtype=torch.long)
    x[:, -1], x[..., -1] = 0, 0
    dense = Rows(x, x.dtype, ones)
    sparse, dense = compressed(dense).take(problems), dense.take(problems)
    index = torch.tensor([7, 59, 7, 0]).expand(batch, -1)
    assert isinstance(sparse, SparseRows)
    for product in (
        lambda rows: rows.forward(randn(batch, 3, 40 + ones)),
        lambda rows: rows.adjoint(randn(batch, 3, 60)),
        lambda rows: rows.moments(rand(batch, 60)),
        lambda rows: rows.norms(),
        lambda rows: rows.scaled_squares(rand(batch, 1, 40 + ones)),
        lambda rows: rows.scaled_squares(rand(batch, 1, 39), randn(batch, 1, 39)),
        lambda rows: rows.subset(index, index >= 0).dense(),
        lambda rows: rows.to(torch.float32).dense(),
        lambda rows: rows.gram(rand(batch, 60)),
    ):
        assert_close(product(sparse), product(dense))
