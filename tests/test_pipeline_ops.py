"""The operators behind screening and the final solve, on every path and against plain algebra."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import on_every_path
from planted import rand, randn, with_ones
from torch.testing import assert_close

from torch_robust._core.batch import pose
from torch_robust._core.select import spread_levels
from torch_robust._ops.final_fit import final_fit
from torch_robust._ops.ridge_path import ridge_path
from torch_robust._ops.screening import Rules, screen_rows

DTYPES = st.sampled_from([torch.float32, torch.float64])
SEEDS = st.integers(0, 999)
RULES = Rules(1e12, 1e6, 1e15, counts=False, needed=3, centred=True, scaled=True)


def close(dtype):
    tolerance = 1e-3 if dtype == torch.float32 else 1e-8
    return {"rtol": tolerance, "atol": tolerance}


def spoiled(values, seed):
    """Ties, zeros, and a few entries that are not finite or are huge."""
    chance = rand(*values.shape, seed=seed) * values.shape[-1] ** 0.5
    for limit, value in ((0.4, 0), (0.08, 1e13), (0.06, 1e30), (0.04, -np.inf), (0.02, np.nan)):
        values = values.masked_fill(chance < limit, value)
    return values.round(decimals=1)


@settings(max_examples=40)
@given(
    st.integers(1, 70),
    st.sampled_from([1, 3, 40]),
    st.tuples(*[st.booleans()] * 4),
    DTYPES,
    SEEDS,
)
def test_screening_agrees_on_every_path(n, d, choices, dtype, seed):
    x, y = spoiled(randn(3, n, d, seed=seed), seed), spoiled(randn(3, n, 2, seed=seed + 1), 1)
    weights = (3 * rand(3, n, seed=seed + 2)).floor()
    problem = pose(x.to(dtype), y.to(dtype), weights, 0, False)[0]
    *flags, copied = choices
    rules = RULES._replace(**dict(zip(("counts", "centred", "scaled"), flags, strict=True)))
    levels = spread_levels(31, 0, x)
    definition, *others = on_every_path(lambda: screen_rows(problem, levels, rules, copied))
    for found in others:
        assert_close(found.checksum, definition.checksum, rtol=1e-6, atol=0)
        assert_close(found._replace(checksum=None), definition._replace(checksum=None))


def test_screening_finds_the_planted_rows_and_the_medians(path):
    x, y = randn(34, 3) + 7, 5 * randn(34, seed=1)
    x[0, 1], x[1, 2], y[2] = torch.nan, 1e14, torch.inf
    levels = (torch.arange(31).double() + 0.5) / 31  # each usable row once
    found = screen_rows(pose(x, y, None, 0, False)[0], levels, RULES, copied=True)
    assert found.unusable[0].tolist() == [True] * 3 + [False] * 31
    assert found.tallies.tolist() == [[31, 2, 3]]
    centre, deviations = np.median(x[3:], 0), y[3:] - np.median(y[3:])
    assert_close(found.design[0, 3:], with_ones(x[3:] - torch.tensor(centre)))
    assert_close(found.y[0, 0, 3:], deviations / np.median(deviations.abs()))
    assert not found.design[0, :3, :3].any() and not found.y[0, 0, :3].any()


def ridge(x, y, weights, l2):
    matrix = x.T @ (weights[:, None] * x) + torch.diag(l2 * weights.sum())
    return torch.linalg.solve(matrix, x.T @ (weights[:, None] * y))


@given(st.sampled_from([(20, 1), (61, 9), (400, 170)]), st.booleans(), DTYPES, SEEDS)
def test_the_final_fit_is_ridge_regression_beside_that_of_all_rows(shape, removing, dtype, seed):
    x, y = randn(*shape, seed=seed), randn(shape[0], 2, seed=seed + 1)
    whole = 1 + torch.arange(len(x)).double() % 2
    kept = whole * (3 * rand(len(x), seed=seed + 2)).round().clamp_max(2) / 2 if removing else whole
    problem = pose(x.to(dtype), y.to(dtype), kept, 0.1, True)[0]
    problem = replace(problem, rows=replace(problem.rows, rough=len(x) > 100))
    design, l2 = with_ones(x), problem.l2[0].double()
    theta, plain = (ridge(design, y, weights, l2) for weights in (kept, whole))
    residuals, moved = y - design @ theta, kept @ (design @ (plain - theta)).square()
    for fit in on_every_path(lambda: final_fit(problem, whole[None].to(dtype))):
        assert_close(fit.theta[0].double(), theta.T, **close(dtype))
        assert_close(fit.residuals[0].double(), residuals.T, rtol=0, atol=1e-4)
        assert_close(fit.squares[0].double(), kept @ residuals.square(), rtol=1e-5, atol=0)
        assert_close(fit.moved[0].double(), moved, rtol=1e-3, atol=0)


@pytest.mark.parametrize("n", [5, 60])
@given(st.integers(1, 40), DTYPES, SEEDS)
def test_the_ridge_path_is_that_of_the_eigenvalues(n, d, dtype, seed):
    x, y = randn(2, n, d, seed=seed), randn(2, 3, n, seed=seed + 1)
    x[0, :, d // 2] = 0
    gram, cross, strengths = x.mT @ x / n, y @ x / n, torch.tensor([0.02, 1, 500]).double()
    values, vectors = torch.linalg.eigh(gram)
    shifted, squares = values[..., None] + strengths, (cross @ vectors).square().sum(1)[..., None]
    explained = (squares * (shifted + strengths) / shifted**2).sum(1)
    expected = torch.stack([explained, (values[..., None] / shifted).sum(1)], 1)
    arguments = gram.to(dtype), cross.to(dtype), False
    for result in on_every_path(lambda: ridge_path(*arguments)(strengths.to(dtype).expand(2, -1))):
        assert_close(result.double(), expected, **close(dtype))
