"""Each operator's kernel against its definition in torch, and both against an outside reference."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import needs_kernels, on_every_path, with_each_kernel
from planted import rand, randn, with_ones
from torch.testing import assert_close

from torch_robust._core.linalg import factorize
from torch_robust._core.problem import Problem
from torch_robust._core.rows import Rows
from torch_robust._ops.columns import columns_of
from torch_robust._ops.crr import run_crr
from torch_robust._ops.least_squares import least_squares
from torch_robust._ops.newton import newton
from torch_robust._ops.noise_level import Window, find_inliers, root_mean_square
from torch_robust._ops.torrent import concentrate, run_torrent
from torch_robust._solvers.losses import LOSSES

dtypes, seeds = st.sampled_from([torch.float32, torch.float64]), st.integers(0, 1000)


def posed(x, y, weights, l2=0.0, bias=True, offset=None):
    rows = Rows(x, x.dtype, bias)
    penalty = rows.zeros(rows.p)
    penalty[:, : x.shape[-1]] = l2
    return Problem(rows, y, weights, penalty, bias, rows.n, offset=offset)


@st.composite
def regressions(draw, outputs=3):
    """Three weighted problems, a fifth of whose targets are shifted."""
    d, seed, k = draw(st.sampled_from([1, 2, 8, 21])), draw(seeds), draw(st.integers(1, outputs))
    n = 12 * d + draw(st.integers(30, 400))
    x = randn(3, n, d, seed=seed)
    x = x.mT.contiguous().mT if draw(st.booleans()) else x
    y = randn(3, k, d, seed=1) @ x.mT + randn(3, k, n, seed=seed + 2) / 3
    y[..., ::5] += 6
    weights = (rand(3, n, seed=3) * 4).floor() if draw(st.booleans()) else x.new_ones(3, n)
    offset = randn(3, n, seed=4) / 5 if draw(st.booleans()) else None
    return posed(x, y, weights, draw(st.sampled_from([0, 0.1])), draw(st.booleans()), offset)


def assert_paths_agree(function, tol=1e-8):
    definition, *twins = on_every_path(function)
    for twin in twins:
        assert_close(tuple(twin), tuple(definition), rtol=tol, atol=tol)
    return definition


def ridge_by_numpy(problem, kept, index):
    x, y = problem.rows.dense()[index].numpy(), problem.net_y[index].numpy()
    root, ridge = kept[index].sqrt().numpy(), problem.ridge(kept)[index].sqrt().diag().numpy()
    design = np.vstack([x * root[:, None], ridge])
    theta = np.linalg.lstsq(design, np.vstack([(y * root).T, 0 * ridge[:, : len(y)]]))[0]
    return torch.from_numpy(theta.T), torch.from_numpy(np.square(x @ np.linalg.pinv(design)).sum(1))


@given(regressions(outputs=1), dtypes)
def test_least_squares_and_leverages_equal_numpy(problem, dtype):
    theta, leverages = ridge_by_numpy(problem, problem.weights, 1)
    expected = theta, problem.residuals(theta[None])[1], leverages
    part, tol = problem.to(dtype), 1e-4 if dtype == torch.float32 else 1e-9
    for solved in on_every_path(lambda: least_squares(part, part.weights, leverages=True)):
        assert_close([v[1] for v in solved], expected, rtol=tol, atol=tol, check_dtype=False)


@given(regressions())
def test_least_squares_leaves_undetermined_directions_at_their_start(problem):
    x = problem.rows.source.clone()
    x[..., 0] = 0
    problem = replace(problem, rows=replace(problem.rows, source=x), l2=0 * problem.l2)
    start = problem.zeros() + 2
    solved = assert_paths_agree(lambda: least_squares(problem, problem.weights, 3, start)[:2])
    assert (solved[0][..., 0] == 2).all()


@settings(max_examples=40)
@given(
    regressions(), st.sampled_from([(1, None), (-1, None), (0.05, None), (0.05, 0.3), (-1, 0.3)])
)
def test_the_paths_of_torrent_agree(problem, policy):
    switch, step_size = policy
    assert_paths_agree(lambda: run_torrent(problem, 0.3, switch, step_size=step_size, max_iter=30))


@given(regressions())
def test_the_paths_of_crr_agree(problem):
    assert_paths_agree(lambda: run_crr(problem, 0.3, 40))


@given(regressions(outputs=1), st.integers(1, 3))
def test_concentration_keeps_the_best_of_its_runs(problem, steps):
    starts = problem.weights[:, None] * (rand(3, 5, problem.n, seed=5) < 0.6)
    problem = replace(problem, l2=0 * problem.l2)
    theta, kept = assert_paths_agree(lambda: concentrate(problem, starts, 0.3, steps, 5))
    counts, mass = problem.weights[0].long(), int(problem.kept_mass(0.3)[0])
    runs = []
    for active in starts.unbind(1):
        for _ in range(steps):
            model = ridge_by_numpy(problem, active, 0)[0]
            losses = problem.residuals(model[None])[0, 0].square()
            best = losses.repeat_interleave(counts).sort().values[:mass]
            active = problem.weights * (losses <= best[-1])
        runs.append((float(best.sum()), model, active[0]))
    runs.sort(key=lambda run: run[0])
    assert_close(theta[0], torch.stack([run[1] for run in runs]))
    assert_close(kept[0], torch.stack([run[2] for run in runs]))


def test_updates_of_a_gram_matrix_survive_the_loss_of_a_dominant_row():
    x, y, weights = randn(1, 3000, 30), randn(1, 1, 3000, seed=1), torch.ones(1, 3000).double()
    x[0, 0] *= 1e8
    y[0, 0, 0], weights[0, 0] = 0, 0
    problem, start = posed(x, y, weights), torch.ones_like(weights)[:, None]
    for theta, _ in on_every_path(lambda: concentrate(problem, start, 0.0, 2)):
        assert_close(theta[0, 0], ridge_by_numpy(problem, weights, 0)[0], rtol=1e-6, atol=1e-6)


@given(regressions(outputs=1), st.sampled_from(["logistic", "poisson"]), dtypes)
def test_newton_equals_statsmodels(problem, loss, dtype):
    margin = problem.y / 4
    y = (
        (margin > randn(*margin.shape, seed=6)).double()
        if loss == "logistic"
        else margin.exp().round()
    )
    problem = replace(problem, y=y, l2=0 * problem.l2)
    reference = sm.GLM(
        y[0, 0].numpy(),
        problem.rows.dense()[0].numpy(),
        sm.families.Binomial() if loss == "logistic" else sm.families.Poisson(),
        offset=None if problem.offset is None else problem.offset[0].numpy(),
        freq_weights=problem.weights[0].numpy(),
    ).fit(tol=1e-12)
    part = problem.to(dtype)
    for fit in on_every_path(lambda: newton(part, LOSSES[loss], part.zeros())):
        assert fit.converged.all()
        assert_close(
            fit.theta[0, 0].numpy(), reference.params, rtol=0, atol=2e-3, check_dtype=False
        )
        assert fit.objective[0] == pytest.approx(reference.deviance / 2, rel=1e-4)
        assert fit.factor.root[0].norm(dim=0).numpy() == pytest.approx(reference.bse, rel=1e-2)


@given(regressions(outputs=1), st.sampled_from(["logistic", "poisson"]), st.integers(1, 12))
def test_the_paths_of_newton_agree_from_a_start_that_needs_damping(problem, loss, steps):
    y = (problem.y > 0).double() if loss == "logistic" else problem.y.abs().round()
    problem, start = replace(problem, y=y), problem.zeros() - 3 / problem.p

    def run():
        fit = newton(problem, LOSSES[loss], start, max_iter=steps)
        return fit.theta, fit.margins, fit.objective, fit.factor.root, fit.converged, fit.n_iter

    assert_paths_agree(run, 1e-6)


@given(st.sampled_from([5, 40, 201, 1500]), st.sampled_from([0, 70]), dtypes, seeds)
def test_columns_are_described_alike_and_as_scipy_does(n, more, dtype, seed):
    x = randn(2, n, 5 + more, seed=seed)
    x[..., 1], x[..., 2], x[..., 3], x[..., 4] = x[..., 1] > 0, x[..., 2].round(), 7, 0
    x[:, 1, 4], x[:, 0, 0] = 1, 1e6
    problem = posed(x, x[:, None, :, 0], x.new_ones(2, n)).to(dtype)
    columns = assert_paths_agree(lambda: columns_of(problem), 1e-5)
    assert_paths_agree(
        lambda: columns_of(problem.with_weights((3 * rand(2, n)).floor().to(dtype))), 1e-5
    )
    assert columns.near[:, 1:].all() and not columns.near[:, 0].any()
    if n == 201:
        spread = scipy.stats.median_abs_deviation(x[..., 0], 1, scale="normal")
        assert columns.centre[:, 0, 0].numpy() == pytest.approx(np.median(x[..., 0], 1))
        assert columns.spread[:, 0, 0].numpy() == pytest.approx(spread, rel=0.05)
        assert columns.dummy[0, :5].tolist() == [False, True, False, True, True]
        assert columns.discrete[0, :5].tolist() == [False, True, True, True, True]


def inliers_of(problem):
    one = torch.ones_like(problem.total)
    seen = scipy.stats.truncnorm.var(-2.5, 2.5)
    window = Window(6.25 * one, seen * one, 1e-9 + problem.zeros()[..., 0])
    fit = run_torrent(problem, 0.4, 1)
    return find_inliers(problem, fit.theta, fit.weights, 0.2 * problem.total, window, 16 * one)


@given(regressions())
def test_inliers_are_the_rows_that_were_not_shifted(problem):
    inliers = assert_paths_agree(lambda: inliers_of(replace(problem, l2=0 * problem.l2)))
    variance = 1 + inliers.kept_sum
    for scores in on_every_path(lambda: root_mean_square(inliers.squares, variance)):
        assert_close(scores.square(), (inliers.squares / variance[..., None]).mean(1))
    if problem.n > 200 and problem.p < 10:
        assert not inliers.weights[:, ::5].any()
        assert inliers.weights.sum() > 0.75 * problem.weights.sum()


@settings(max_examples=30)
@given(
    st.sampled_from([(1, 9001, 31), (1, 2400, 131), (2, 2111, 130), (1, 999, 7), (3, 50, 40)]),
    st.sets(st.sampled_from(["ones", "shift", "scale", "unusable", "rough", "by columns"])),
    dtypes,
)
def test_the_products_of_rows_equal_dense_algebra(shape, options, dtype):
    (batch, n, d), x = shape, randn(*shape)
    scale, shift, unusable = 1 + rand(batch, 1, d), randn(batch, 1, d), rand(batch, n) < 0.1
    dense = x * scale if "scale" in options else x
    dense = dense - shift if "shift" in options else dense
    if "unusable" in options:
        dense, x = (v.masked_fill(unusable[..., None], f) for v, f in ((dense, 0), (x, math.nan)))
    dense = with_ones(dense) if "ones" in options else dense
    x = x.mT.contiguous().mT if "by columns" in options else x
    given = {"scale": scale.to(dtype), "shift": shift.to(dtype), "unusable": unusable}
    given = {name: value for name, value in given.items() if name in options}
    rows = Rows(x.to(dtype), dtype, "ones" in options, rough="rough" in options, **given)
    theta, values = randn(batch, 3, rows.p, seed=1), randn(batch, 2, n, seed=2)
    weights, root = rand(batch, n, seed=3).round(decimals=1), randn(batch, rows.p, rows.p).tril()
    share, images = (weights / weights.sum(1, True))[:, None], (dense @ root.mT).square()
    expected = (
        theta @ dense.mT,
        values @ dense,
        dense.mT * weights[:, None] @ dense,
        images.sum(-1),
        values @ images,
        (share @ dense.square())[:, 0],
        ((dense[..., :d] - shift) * scale).square().sum(-1),
    )
    theta, values, weights, root, scale, shift = (
        v.to(dtype) for v in (theta, values, weights, root, scale, shift)
    )

    def products():
        return (
            rows.forward(theta),
            rows.adjoint(values),
            rows.gram(weights),
            rows.squares(root),
            rows.sum_of_squares(root, values),
            rows.moments(weights)[1],
            rows.scaled_squares(scale, shift),
        )

    tol = 1e-5 if dtype == torch.float32 or rows.rough else 1e-12
    for results in on_every_path(products):
        for result, exact in zip(results, expected, strict=True):
            assert result.dtype == dtype and result.shape == exact.shape
            assert (result - exact).abs().max() <= tol * exact.abs().max()


@given(st.integers(1, 70), dtypes)
def test_a_factor_is_the_inverse_of_numpys(p, dtype):
    x, ridge = randn(2, 3 * p, p), rand(2, p)
    root = np.linalg.inv(np.linalg.cholesky((x.mT @ x + ridge.diag_embed()).numpy()))
    for factor in on_every_path(lambda: factorize((x.mT @ x).to(dtype), ridge.to(dtype))):
        assert_close(factor.root.double().numpy(), root, rtol=1e-4, atol=1e-5)


def every_operator(problem):
    weights, labels = problem.weights, replace(problem, y=(problem.y[:, :1] > 0).to(problem.y))
    gram = problem.rows.gram(weights)
    return (
        gram,
        problem.rows.squares(factorize(gram).root),
        problem.rows.adjoint(problem.rows.forward(problem.zeros() + 1)),
        *least_squares(problem, weights, leverages=True),
        *run_torrent(problem, 0.3, 0.05, max_iter=9),
        *concentrate(problem, torch.stack([weights, weights * 0], 1), None, 2),
        *run_crr(problem, 0.3, 9),
        *(
            newton(labels, LOSSES[loss], labels.zeros(), max_iter=4).theta
            for loss in ("logistic", "poisson")
        ),
        *columns_of(problem),
        *inliers_of(problem),
    )


@needs_kernels
@settings(max_examples=80)
@given(
    st.sampled_from([0, 1, 3]),
    st.sampled_from([0, 1, 2, 17, 70]),
    st.sampled_from([0, 1, 5, 40]),
    st.sampled_from([0, -1, 1e30, 1e-30, math.nan, math.inf, -math.inf]),
    st.lists(st.sampled_from([0, 0.05, 1]), min_size=3, max_size=3),
    dtypes,
)
def test_no_input_crashes_a_kernel(batch, n, d, odd, shares, dtype):
    x, y, weights = (
        rand(*shape, 2).masked_fill(rand(*shape, 2, seed=1) < share, odd).to(dtype)[..., 1]
        for shape, share in zip([(batch, n, d), (batch, 2, n), (batch, n)], shares, strict=True)
    )
    for results in with_each_kernel(lambda: every_operator(posed(x, y, weights))):
        assert all(len(result) == batch for result in results)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def assert_same(actual, expected):
    assert_close(actual, expected, rtol=0, atol=0)


@needs_kernels
def test_results_depend_on_neither_the_threads_nor_the_rest_of_the_batch(threads):
    problem = posed(randn(40, 90, 6), randn(40, 1, 90, seed=1), (3 * rand(40, 90)).floor())
    expected = every_operator(problem)
    threads(3)
    assert_same(every_operator(problem), expected)
    hostile = replace(problem, y=problem.y.index_fill(0, torch.arange(1, 40, 2), math.nan))
    assert_same([result[::2] for result in every_operator(hostile)], [v[::2] for v in expected])
    alone = least_squares(problem.take(torch.tensor([7])), problem.weights[7:8], leverages=True)
    assert_same(tuple(alone), tuple(result[7:8] for result in expected[3:6]))


@needs_kernels
@pytest.mark.skipif(torch.backends.cpu.get_cpu_capability()[:3] != "AVX", reason="BLAS multiplies")
def test_a_large_product_does_not_depend_on_the_threads(threads):
    rows, weights = Rows(randn(1, 4000, 200), torch.float64, True), rand(1, 4000)
    results = []
    for count in (1, 2, 5):
        threads(count)
        results.append((rows.gram(weights), rows.adjoint(weights[:, None])))
    assert_same(results[1:], results[:1] * 2)
