"""Features that are read in chunks."""

import numpy as np
import pytest
import torch
from planted import LOSSES, TRIMMING, for_loss, regression
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torch_robust as tr

CASES = [
    *({"loss": loss} for loss in LOSSES),
    *({"method": m} for m in (*TRIMMING, "fast_regression")),
    {"sparsity": 2},
]


def memmap(x, tmp_path):
    np.save(tmp_path / "x.npy", x.numpy())
    return np.load(tmp_path / "x.npy", mmap_mode="r")


@pytest.mark.parametrize("options", CASES, ids=str)
def test_streams_give_the_fit_in_memory(options, tmp_path):
    x, y, *_ = for_loss(options.get("loss", "squared"), n=600)
    expected, batches = tr.fit(x, y, **options), list(zip(x.split(250), y.split(250), strict=True))
    for arguments in ((batches,), (memmap(x, tmp_path), y)):
        fit = tr.fit(*arguments, progress=False, **options)
        assert_close(fit.coef, expected.coef, rtol=0, atol=1e-4)
        assert torch.equal(fit.outliers, expected.outliers)


def test_a_shuffling_loader_with_bad_rows_and_a_progress_bar(capsys):
    x, y, *_ = regression(2500, 3)
    x[7, 0], state = torch.nan, torch.get_rng_state()
    with pytest.warns(tr.RobustWarning):
        expected, fit = (
            tr.fit(x, y),
            tr.fit(DataLoader(TensorDataset(x, y), 900, shuffle=True, drop_last=True)),
        )
    assert torch.equal(fit.outliers, expected.outliers) and torch.equal(
        state, torch.get_rng_state()
    )
    assert_close(fit.stderr, expected.stderr)
    assert "rows" in capsys.readouterr().err


def test_a_head_fits_from_a_loader():
    x, y, *_ = regression(300, 3).to(torch.float32)
    head = tr.nn.RobustLinear(3, 1)
    head.fit([(x[:100], y[:100]), (x[100:], y[100:])], progress=False)
    assert_close(head.weight[0], tr.fit(x, y).coef)


def test_sources_that_cannot_be_read_again_are_refused():
    x, y, *_ = regression(100, 3)

    class Shuffling:
        def __iter__(self):
            order = torch.randperm(100)
            yield x[order], y[order]

    with pytest.raises(ValueError, match="different rows"):
        tr.fit(Shuffling(), progress=False)
    with pytest.raises(TypeError, match="only once"):
        tr.fit(iter([(x, y)]), progress=False)
