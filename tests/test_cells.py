"""Several outputs are judged cell by cell."""

import numpy as np
import pytest
import torch
from numpy.random import default_rng
from planted import reloaded

import torch_robust as tr

pytestmark = pytest.mark.filterwarnings("ignore:.*non-finite rows")


def outputs(n=300, k=8, seed=0):
    rng = default_rng(seed)
    x, coef = rng.normal(size=(n, 3)), rng.normal(size=(k, 3))
    return x, x @ coef.T + 0.3 * rng.normal(size=(n, k)), rng


def each_alone(x, y, kept):
    fits = [tr.fit(x[rows], v[rows], contamination=0) for v, rows in zip(y.T, kept.T, strict=True)]
    return torch.stack([f.coef for f in fits]), torch.stack([f.stderr for f in fits])


@pytest.mark.parametrize(("k", "share"), [(2, 0.1), (8, 0.001), (40, 0.03)])
@pytest.mark.parametrize("damage", [30, np.nan, 1e20])
def test_a_bad_cell_costs_that_cell_alone(k, share, damage):
    x, y, rng = outputs(k=k)
    bad = rng.random(y.shape) < share
    result = tr.fit(x, np.where(bad, y + damage, y))
    coef, stderr = each_alone(x, y, ~bad)
    assert bad.any() and (result.cells.numpy() == bad).all()
    assert result.outliers.equal(result.cells.any(1))
    assert result.outliers.equal(result.scores > result.cutoff)
    np.testing.assert_allclose(result.coef, coef, atol=1e-8)
    np.testing.assert_allclose(result.stderr, stderr, rtol=0.35)
    assert result.l2.shape == (3,)


def test_a_row_that_is_mostly_wrong_goes_whole():
    x, y, _ = outputs()
    y[:20, :6] += 30
    y[50, 7] += 30
    result = tr.fit(x, y)
    assert result.cells[:20].all() and result.cells[20:].nonzero().tolist() == [[30, 7]]
    assert result.contamination == pytest.approx(21 / 300) and result.distance > 1


def test_the_plain_fit_uses_every_measured_cell():
    x, y, rng = outputs()
    y[rng.random(y.shape) < 0.6] = np.nan
    np.testing.assert_allclose(tr.fit(x, y).plain.coef, each_alone(x, y, y == y)[0], atol=1e-8)


def test_the_problems_of_a_batch_are_fitted_as_they_would_be_alone():
    x, y, rng = outputs()
    ys = np.stack([y, y + 30 * (rng.random(y.shape) < 0.03), y, y])
    ys[2, :15] += 30
    ys[3][rng.random(y.shape) < 0.6] = np.nan
    batch = tr.fit(x, ys)
    for i, alone in enumerate(tr.fit(x, y) for y in ys):
        assert batch.cells[i].equal(alone.cells)
        for name in ("coef", "stderr", "scale", "weights"):
            np.testing.assert_allclose(getattr(batch, name)[i], getattr(alone, name), atol=1e-6)
        np.testing.assert_allclose(batch.plain.coef[i], alone.plain.coef, atol=1e-8)


def test_cells_are_stored_and_have_the_shape_of_the_targets(tmp_path):
    x, y, _ = outputs()
    y[5, 2] += 30
    state = reloaded(tr.fit(x, y).state_dict(), tmp_path)
    assert tr.Fit.from_state_dict(state).cells.nonzero().tolist() == [[5, 2]]
    assert tr.fit(x, y[:, 2]).cells.nonzero().tolist() == [[5]]
    assert tr.fit(x, y, method="torrent_fc").cells[5].any()
    assert tr.fit(x, y > 0, "logistic").cells.shape == y.shape
