import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from planted import rand, randn, with_ones
from torch.testing import assert_close

from torch_robust._core.linalg import factorize
from torch_robust._core.rows import Rows, Stream
from torch_robust._core.select import _kth_across_ranks, keep_smallest, kth
from torch_robust._core.shards import LOCAL
from torch_robust._core.vectors import Vectors

weighted_values = st.lists(
    st.tuples(st.integers(-5, 5), st.integers(0, 3)), min_size=1, max_size=30
)


@given(weighted_values, st.floats(0, 1), st.sampled_from([torch.float32, torch.float64]))
def test_selection_equals_sorting_the_duplicated_rows(pairs, level, dtype):
    values, weights = torch.tensor([*pairs, (0, 1)], dtype=dtype).T
    values = values / 3
    repeated = values.repeat_interleave(weights.long()).sort().values
    count = max(int(level * len(repeated)), 1)
    mass = torch.tensor(float(count), dtype=dtype)
    assert kth(values, weights, mass) == repeated[count - 1]
    assert (
        _kth_across_ranks(values, weights.double(), mass.double()[None], LOCAL)
        == repeated[count - 1]
    )
    kept = keep_smallest(values, weights, mass)
    assert_close(kept.sum(), mass)
    assert_close((kept * values).sum(), repeated[:count].sum())


@given(st.integers(1, 40), st.sampled_from([1, 3, 260]), st.booleans(), st.booleans())
def test_rows_equal_dense_algebra(n, d, ones, streamed):
    x, shift, unusable, weights = (
        randn(2, n, d),
        randn(2, 1, d, seed=1),
        rand(2, n) < 0.2,
        rand(2, n, seed=2),
    )
    dense = (x - shift).masked_fill(unusable[..., None], 0)
    dense = with_ones(dense) if ones else dense
    x = x.masked_fill(unusable[..., None], torch.nan)
    source = Stream(lambda: iter(x.split(7, 1)), x.shape, x.device) if streamed else x
    rows = Rows(source, x.dtype, ones, shift=shift, unusable=unusable)
    theta, values, index = randn(2, 3, rows.p), randn(2, 3, n), (rand(2, 5) * n).long()
    assert_close(rows.forward(theta), theta @ dense.mT)
    assert_close(rows.adjoint(values), values @ dense)
    assert_close(rows.gram(weights), dense.mT * weights[:, None] @ dense)
    assert_close(rows.norms(theta), (dense @ theta.mT).norm(dim=-1))
    assert_close(rows.gather(index), dense[torch.arange(2)[:, None], index])


def test_implicit_gradients_equal_explicit_ones():
    x, factors, basis, directions = randn(1, 9, 4), randn(1, 3, 9), randn(1, 4, 4), randn(1, 2, 12)
    explicit = torch.einsum("bkn,bnp->bnkp", factors, x @ basis.mT).flatten(2)
    vectors = Vectors(Rows(x, x.dtype), factors, basis)
    assert_close(vectors.project(directions), directions @ explicit.mT)
    assert_close(vectors.combine(factors), factors @ explicit)
    assert_close(vectors.squared_norms(), explicit.square().sum(-1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_singular_gram_matrix_solves_consistent_systems(dtype):
    x = (randn(1, 50, 3) @ randn(3, 40)).to(dtype)
    gram, right = x.mT @ x, randn(1, 1, 50).to(dtype) @ x
    assert_close(factorize(gram).solve(right) @ gram, right, rtol=1e-2, atol=1e-2)
