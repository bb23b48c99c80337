"""Parts of the papers' algorithms that leave the answer alone on ordinary data, each by itself."""

import pytest
import torch
from paths import on_every_path
from planted import rand, randn, regression, unit
from torch.testing import assert_close

import torch_robust as tr
from torch_robust import functional
from torch_robust._core.rows import Rows
from torch_robust._core.vectors import Vectors
from torch_robust._ops.downweight import downweight
from torch_robust.functional._cov_filter import QuotaFilter


def torrent_by_hand(x, y, kept_rows, switch, steps):
    """Gradient steps of exact length under the last Gram matrix, until few enough rows enter."""
    theta, kept, gram = x.new_zeros(x.shape[1]), torch.ones_like(y), x.T @ x
    for _ in range(steps):
        descent = x.T @ (kept * (y - x @ theta))
        direction = torch.linalg.solve(gram, descent)
        theta = theta + direction * (descent @ direction) / (kept @ (x @ direction).square())
        sizes, before = (y - x @ theta).abs(), kept
        kept = (sizes <= sizes.kthvalue(kept_rows).values).double()
        gram = x.T * kept @ x if (kept > before).sum() <= switch * len(y) else gram
    return theta


@pytest.mark.parametrize(("update", "switch"), [("gd", -1), ("hyb", 0.05)])
@pytest.mark.parametrize("steps", [2, 3, 4])
def test_torrents_iterates_are_those_of_a_plain_loop(update, switch, steps, path):
    x, y, *_ = regression(400, 30)
    found = functional.torrent(x, y, 0.25, update=update, bias=False, max_iter=steps)
    assert_close(found.coef, torrent_by_hand(x, y, 300, switch, steps))


def test_a_row_that_breaks_the_bound_alone_goes_and_costs_the_others_nothing():
    x = randn(1000, 5)
    x[0] = 42 * unit(randn(5, seed=1))  # over the bound, but the whole is under twice the bound
    weights = functional.fast_cov_filter(x, bound=1.6)
    assert weights[0] == 0 and (weights[1:] == weights[1]).all()


def test_the_quota_filter_finds_a_faint_direction_over_several_calls():
    x = randn(4000, 100)
    x[:200, 0] += 5
    quota, vectors = QuotaFilter(0.06, rounds=1, n_directions=1), Vectors(Rows(x[None], x.dtype))
    left = [
        quota(vectors, torch.ones(1, 4000).double(), steps=1)[0, :200].mean() for _ in range(20)
    ]
    assert left[0] > 0.6 and left[-1] < 0.05


def test_the_prox_stays_in_its_ball_under_a_wild_oracle():
    theta = randn(3)
    prox = functional.approx_moreau_minimizer(lambda u, _: u * 0 + 1e3, theta, 0.5, smoothness=4.0)
    assert (prox - theta).norm() == pytest.approx(2 * 0.5 * 4.0**0.5)


def test_downweighting_takes_the_least_power_that_meets_the_limit():
    scores, weights, limit = (
        randn(3, 2, 101).square(),
        rand(3, 101) / 50,
        torch.tensor([0.3, 0.6, 9]),
    )
    wanted = weights.clone()
    for own, rows, most in zip(wanted, scores, limit, strict=True):
        for score in rows:
            factor = (1 - score / score[own > 0].max()).clamp_min(0)
            while own @ score > most:
                own *= factor
    for found in on_every_path(lambda: downweight(weights, scores, limit.double())):
        assert_close(found, wanted)


@pytest.mark.parametrize(("loss", "clusters", "bad"), [("squared", 12, 600), ("logistic", 8, 450)])
def test_robust_accel_survives_poison_in_many_clusters(loss, clusters, bad):
    x, truth, noise = randn(3000, 30), unit(randn(30, seed=1)), randn(3000, seed=2)
    x[:bad] = 0.1 * x[:bad] + 11 * unit(randn(clusters, 30, seed=3))[torch.arange(bad) % clusters]
    y = x @ truth + noise if loss == "squared" else x @ truth + noise / 2 > 0
    y[:bad] = x[:bad] @ truth + 2 if loss == "squared" else x[:bad] @ truth < 0
    result, clean = tr.fit(x, y, loss, method="robust_accel"), tr.fit(x[bad:], y[bad:], loss)
    assert (unit(result.coef) - truth).norm() < 1.3 * (unit(clean.coef) - truth).norm()
    assert (result.weights[bad:] > 0).double().mean() > 0.98
