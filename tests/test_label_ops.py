"""The operators of the judge of labels, on every path, against plain references."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from paths import needs_kernels, on_every_path, with_each_kernel
from planted import classes, rand, randn
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression
from torch.testing import assert_close

import torch_robust as tr
from torch_robust._core import native
from torch_robust._core.batch import pose
from torch_robust._core.compressed import Compressed
from torch_robust._core.sparse import SparseRows
from torch_robust._judges.labels.hypotheses import uniform
from torch_robust._judges.labels.noise import one_hot
from torch_robust._ops import label_noise, softmax
from torch_robust._ops.label_noise import Noise, Scored, chances_of, maximise
from torch_robust._ops.neighbours import Settings, find_neighbours
from torch_robust._ops.softmax import Labels
from torch_robust._solvers.probe import fit_probes

VOTING = Settings(voters=8, tie=1e-4, gap=0.25, near=0.03)


def posed(x, y, form):
    problem = pose(x, y.to(x), None, 0.0, True)[0]
    if form != "sparse":
        return problem
    return replace(problem, rows=SparseRows(Compressed.from_dense(x), x.dtype, True), wide=True)


@pytest.fixture(params=["whole", "in parts", "sparse"])
def form(request, monkeypatch):
    if request.param == "in parts":
        monkeypatch.setattr(softmax, "_WHOLE_WORK", 0)
        monkeypatch.setattr(softmax, "_PART_ROWS", 300)
    return request.param


def test_softmax_folds_equal_scikit_learns(form):
    x, y = randn(700, 6), torch.arange(700) % 19
    x = (x + randn(19, 6, seed=2)[y]) * (rand(700, 6) < 0.6)
    weights = (3 * rand(1, 2, 700, seed=1)).floor()
    labels = Labels(one_hot(y[None], torch.ones(1, 700).double(), 19), weights)
    problem, ridge = posed(x, y, form), torch.tensor([[2.0] * 6 + [0]]).double()
    peers = [LogisticRegression(C=0.5, tol=1e-9, max_iter=999).fit(x, y, w) for w in weights[0]]
    expected = torch.tensor(np.concatenate([peer.coef_ for peer in peers]))
    for fit in on_every_path(lambda: fit_probes(problem, labels, ridge, None, None, 1e-13)):
        assert fit.converged
        assert_close(fit.theta[0, :, :6], expected, rtol=0, atol=1e-4)


def test_a_softmax_through_noise_is_a_stationary_point(form):
    x, y, *_ = classes(600, 5, 3, gap=2.0)
    chances, offset = chances_of(y[None], uniform(0.2, torch.ones(1, 3).double())), randn(1, 600)
    problem = replace(posed(x, y, form), offset=offset)
    labels, ridge = Labels(chances, torch.ones(1, 1, 600).double(), True), torch.ones(1, 6).double()
    for fit in on_every_path(lambda: fit_probes(problem, labels, ridge, None, None, 1e-13)):
        theta = fit.theta[0].clone().requires_grad_()
        logits = theta[:, :5] @ x.T + theta[:, 5:] + torch.eye(3)[:, 2:] * offset
        (theta.square().sum() / 2 - (logits.softmax(0) * chances[0]).sum(0).log().sum()).backward()
        assert theta.grad.abs().max() < 1e-3


@needs_kernels
@pytest.mark.parametrize(("starts", "columns"), [([0, 1, 3], [0, 1]), ([0, 1, 2], [0, 7])])
def test_entries_outside_a_sparse_matrix_are_refused(starts, columns):
    x = torch.tensor([starts]), torch.tensor([columns]), torch.ones(1, 2), False
    known = torch.ones(1, 2, 2), torch.ones(1, 1, 2), None, torch.ones(1, 3), torch.ones(1, 3)
    rest = torch.zeros(1, 1, 2, 3), False, torch.ones(1), 5, 3
    with pytest.raises(ValueError, match="outside the sparse matrix"):
        native.run("fit_sparse_softmax", *x, *known, *rest)


def slow_neighbours(z, labels, weights, k):
    n, scale = len(z), 2 * np.average((z**2).sum(1), weights=weights)
    votes, copies, first = np.zeros((2, k, n)), np.zeros((2, n)), np.arange(n)
    for i in range(n):
        others, distance = np.maximum(weights - (np.arange(n) == i), 0), ((z - z[i]) ** 2).sum(1)
        reach = np.sort(distance.repeat(others.astype(int)))[: VOTING.voters].max(initial=0)
        for j in np.flatnonzero(others):
            copy = distance[j] <= max(VOTING.gap * reach, VOTING.near * scale)
            vote = others[j] * max(reach + VOTING.tie * scale - distance[j], 0) ** 2
            votes[int(copy), labels[j], i] += vote
            copies[:, i] += copy * others[j] * np.array([1, labels[i] == labels[j]])
            first[i] = min(first[i], j) if copy else first[i]
    return [*votes, *copies, first.astype(float)]


@given(st.integers(0, 99), st.sampled_from([2, 7, 70, 300]), st.sampled_from([1, 2]))
def test_neighbours_equal_a_slow_reference(seed, n, size):
    z, labels = randn(size, n, 3, seed=seed), (4 * rand(size, n, seed=seed + 1)).long()
    weights, keys = (3 * rand(size, n, seed=seed + 2)).floor(), torch.arange(n).expand(size, -1)
    weights[:, 0] = 1
    expected = slow_neighbours(z[-1].numpy(), labels[-1].numpy(), weights[-1].numpy(), 4)
    for found in on_every_path(lambda: find_neighbours(z, labels, weights, keys.to(z), 4, VOTING)):
        assert_close([part[-1].numpy() for part in found], expected)


def noisy_scores(transition, n=3000, seed=0):
    """The first score is half the true logits, and the second is noise."""
    k, generator = len(transition), torch.Generator().manual_seed(seed)
    scores = randn(1, 2, k, n, seed=seed) * 2
    truth = torch.multinomial((2 * scores[0, 0]).softmax(0).T, 1, generator=generator)[:, 0]
    labels = torch.multinomial(transition[truth], 1, generator=generator).T
    one = torch.ones(1, 2).double()
    rows = Scored(scores, labels, 1 + (rand(1, n) < 0.5).double(), 0 * one)
    return rows, Noise(one, torch.zeros(1, k).double(), uniform(0.1, torch.ones(1, k).double()))


def test_a_uniform_rate_is_scipys_maximum(monkeypatch):
    settings = label_noise._SETTINGS._replace(tol=1e-8, row_tol=0, most_rounds=500)
    monkeypatch.setattr(label_noise, "_SETTINGS", settings)
    rows, start = noisy_scores(uniform(0.3, torch.ones(1, 3))[0])
    scores, labels, weights = (part[0].numpy() for part in rows[:3])

    def objective(point):
        a, b, rate = np.split(point, [2, 5])
        own = special.softmax(np.tensordot(a, scores, 1) + b[:, None], 0)[labels, np.arange(3000)]
        chance = own * (1 - rate) + (1 - own) * rate / 2
        return settings.ridge * (a @ a + b @ b) / 2 - weights @ np.log(chance)

    bounds = [(0, None)] * 2 + [(None, None)] * 3 + [(0.01, 0.6)]
    best = optimize.minimize(objective, [1, 1, 0, 0, 0, 0.1], bounds=bounds, tol=1e-12)
    for fit in on_every_path(lambda: maximise(rows, start, torch.tensor([[True, False]]))):
        assert fit.converged and abs(fit.likelihood + best.fun) < 0.01
        assert abs(1 - fit.model.transition[0, 0, 0] - best.x[-1]) < 1e-3
        assert abs(best.x[-1] - 0.3) < 3 * 0.3 * fit.error < 0.06


@pytest.mark.parametrize("k", [2, 7])
def test_rates_for_pairs_find_the_planted_matrix(k):
    planted = torch.eye(k).double()
    planted[0, :2] = torch.tensor([0.7, 0.3])
    rows, start = noisy_scores(planted, 6000)
    fits = on_every_path(lambda: maximise(rows, start, torch.tensor([[True, True]])))
    for fit in fits:
        assert_close(fit.model.transition[0], planted, rtol=0, atol=0.04)
        assert_close(fit.model, fits[0].model, rtol=0, atol=1e-4)


def test_more_rounds_change_nothing(monkeypatch):
    x, y, *_ = classes(800, 6, 3, gap=3.0)
    fit = tr.fit(x, y, "cross_entropy")
    longer = label_noise._SETTINGS._replace(tol=1e-4, row_tol=0, most_rounds=2000)
    monkeypatch.setattr(label_noise, "_SETTINGS", longer)
    settled = tr.fit(x, y, "cross_entropy")
    assert fit.converged and settled.n_iter > fit.n_iter
    assert_close(fit.predict_mean(x), settled.predict_mean(x), rtol=0, atol=0.01)


@needs_kernels
@pytest.mark.parametrize("value", [0.0, torch.nan, torch.inf])
def test_the_kernels_survive_any_values(value):
    rows, start = noisy_scores(torch.eye(3), 40)
    z, weights = torch.full((1, 40, 2), value).double(), torch.full((1, 40), value).double()
    learns, keys = torch.tensor([[True, True]]), torch.zeros_like(weights)
    for fit in with_each_kernel(lambda: maximise(rows._replace(weights=weights), start, learns)):
        assert fit.n_iter < 20
    for found in with_each_kernel(
        lambda: find_neighbours(z, rows.labels, weights, keys, 3, VOTING)
    ):
        assert not (found.votes > 0).any()


@pytest.mark.parametrize("name", ["bin_phoneme", "bin_german", "multi_vehicle", "multi_vowel"])
def test_the_paths_agree_on_real_flips(name, data_folder):
    data = np.load(data_folder / "tables" / f"{name}.npz")
    x, y = data["x"][:1500], data["y"][:1500].astype(int)
    y = np.where(rand(len(y)) < 0.2, (y + 1) % (y.max() + 1), y)
    fits = on_every_path(lambda: tr.fit(x, y, "cross_entropy"))
    assert all((fit.outliers == fits[0].outliers).float().mean() >= 0.995 for fit in fits)
