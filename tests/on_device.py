"""The public interface on the simulated device. test_devices.py runs this in its own process."""

import runpy
import sys
from functools import partial
from pathlib import Path

import lightning
import pytest
import scipy.sparse
import simulated
import torch
from entry_points import ENTRY_POINTS, stepped
from planted import LOSSES, autoregression, classes, f1, for_loss, regression, reloaded
from simulated import DEVICE
from torch.testing import assert_close
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils.data import DataLoader, TensorDataset
from trainers import DATA, loader, module, trainer

import torch_robust as tr
from torch_robust.lightning import RobustFilter

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(params=["with_float64", "like_mps"], autouse=True)
def counts(request):
    with simulated.device(like_mps=request.param == "like_mps") as counts:
        yield counts


def written(head, x, y):
    head.to(x.device).fit(x, y)
    return head(x).detach()


def streamed(x, y):
    return tr.fit(DataLoader(TensorDataset(x, y), 100), progress=False).coef


def module_forecast(x, y):
    model = tr.nn.RobustAR(2).to(x.device)
    model.fit(y.flip(0))
    return next(model.parameters()).detach()


def automatic(make):
    return stepped(lambda head: make(head, contamination="auto"))


MORE = {
    "batch": lambda x, y: tr.fit(x.view(2, -1, 4), y.view(2, -1)).conf_int(),
    "weights": lambda x, y: tr.fit(x, y, sample_weight=1 + (x[:, 0] > 0), offset=x[:, 1]).coef,
    "shares": lambda x, y: (
        tr.fit(
            x, x[:, 0].mul(3).add(5).round().clamp(0, 10) / 10, "logistic", var_weight=y * 0 + 10
        )
    ).predict_mean(x),
    "tags": lambda x, y: tr.fit(x, x[:, :2] + x[:, 2:].sin() > 0, "logistic").predict_mean(x),
    "lists of tags": lambda x, y: tr.fit(
        x, [[0] * (a > 0) + [3] * (b > 0) for a, b in x[:, :2].sin().tolist()], "logistic"
    ).predict_mean(x),
    "two numbers": lambda x, y: tr.fit(x, 1 + (y > 0), "logistic").predict_label(x).float(),
    "probabilities": lambda x, y: tr.fit(x, x[:, 0].sigmoid(), "logistic").predict_mean(x),
    "pairs": lambda x, y: tr.fit(x * y[:, None].sign(), y * 0 + 1, "logistic", bias=False).stderr,
    "empty classes": lambda x, y: tr.fit(x, 9 * (y > 0), "cross_entropy").predict_label(x).float(),
    "cells": lambda x, y: tr.fit(x, torch.stack([y, y + 99 * (x[:, 0] > 2)], 1)).coef,
    "loader": streamed,
    "plain": lambda x, y: tr.fit(x, y).plain.coef,
    "more columns than rows": lambda x, y: tr.fit(x.view(30, 40), y[50:80]).conf_int(),
    "RobustLinear": lambda x, y: written(tr.nn.RobustLinear(4, 1), x, y),
    "RobustClassifier": lambda x, y: written(tr.nn.RobustClassifier(4, 2), x, y > 0).softmax(1),
    "RobustAR": module_forecast,
    "automatic Torrent": automatic(lambda m, **o: tr.optim.Torrent(m.parameters(), 0.1, **o)),
    "automatic Filtered": automatic(
        lambda m, **o: tr.optim.Filtered(torch.optim.SGD(m.parameters(), 0.1), m, **o)
    ),
}


@pytest.mark.parametrize("name", ENTRY_POINTS | MORE)
def test_an_entry_point_gives_the_cpus_result(name, counts):
    x, y, *_ = for_loss(name if name in LOSSES else "squared")
    x, y, call = x.float(), y.float() if y.is_floating_point() else y, (ENTRY_POINTS | MORE)[name]
    with _disable_current_modes():
        torch.manual_seed(0)
        expected = call(x.clone(), y.clone())
    torch.manual_seed(0)
    result = call(x.to(DEVICE), y.to(DEVICE))
    assert counts.kernels > 5 and (result.device == DEVICE or "tracker" in name)
    assert (result.cpu() - expected).norm() <= 0.02 * expected.norm()


def test_the_device_refuses_what_a_gpu_does(counts):
    ones = torch.ones(3).to(DEVICE)
    for mistake in (
        lambda: ones + torch.ones(3),
        lambda: ones.numpy(),
        lambda: ones.long() @ ones.long(),
        lambda: torch.rand(3, device=DEVICE, generator=torch.Generator()),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    kernels, reads = counts.kernels, counts.reads
    assert ones.view(1, 3).exp().sum().item() == pytest.approx(3 * torch.e)
    assert (counts.kernels - kernels, counts.reads - reads) == (2, 1)


def test_results_are_shown_and_stored(tmp_path):
    x, y, *_ = regression(200, 3).to(DEVICE, torch.float32)
    series = autoregression(200).y.float().index_fill(0, torch.tensor(50), torch.nan).to(DEVICE)
    fit, ar = tr.fit(x, y), tr.fit_ar(series)
    for result in (fit, ar):
        assert "found" in result.summary().lower()
        state = {k: v.cpu() if torch.is_tensor(v) else v for k, v in result.state_dict().items()}
        again = type(result).from_state_dict(reloaded(state, tmp_path))
        assert_close(again.coef, result.coef.cpu())
    assert tr.plot.leverage_map(fit, x).axes and tr.plot.series(ar, series, steps=3).axes


def test_a_wide_sparse_problem():
    data = classes(200, 1500, 2, share=0.0, gap=12.0)
    x = (data.x * (data.x.abs() > 2)).float()
    for loss in ("logistic", "hinge"):
        fit = tr.fit(x.to(DEVICE), data.y.to(DEVICE), loss, contamination=0, l2=0.1)
        expected = tr.fit(x, data.y, loss, contamination=0, l2=0.1)
        assert_close(fit.coef.cpu(), expected.coef, atol=1e-3, rtol=0)


def test_counts_on_a_sparse_matrix():
    x = scipy.sparse.random_array((60, 1500), density=0.02, dtype="float32", rng=0)
    y = torch.poisson(torch.full((60,), 20.0), torch.Generator().manual_seed(0))
    y[:5] = 9999
    fit, expected = tr.fit(x, y.to(DEVICE), "poisson"), tr.fit(x, y, "poisson")
    assert_close(fit.predict(x).cpu(), expected.predict(x), atol=1e-3, rtol=0)


@pytest.mark.parametrize("mode", ["filter", "reweight"])
def test_a_lightning_fit(mode, counts):
    callback, strategy = RobustFilter(mode=mode), simulated.lightning_strategy()
    trainer(callback, strategy=strategy, accelerator="auto", max_epochs=4).fit(module(), loader())
    assert counts.kernels > 1000 and f1(callback.outliers, DATA.bad) > 0.9


def short_trainer(full, **options):
    return full(**options | {"max_epochs": 2, "strategy": simulated.lightning_strategy()})


# The sharded example needs two processes; ranks.py has its check. The others take tables.
ON_THE_HOST = {"sharded_fit", "review_text", "store_effects"}


@pytest.mark.parametrize("name", sorted({p.stem for p in ROOT.glob("examples/*.py")} - ON_THE_HOST))
def test_an_example_runs(name, counts, tmp_path, monkeypatch):
    """The device is slow, so training stops after two epochs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lightning, "Trainer", partial(short_trainer, lightning.Trainer))
    short = {"range": lambda *bounds: range(*bounds) if bounds[1:] else range(2)}
    result = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), short)
    assert counts.kernels > 100 and 0 < result["robust"] < torch.inf
    if name.endswith("probe"):
        assert result["untouched"].found == "nothing" and result["fit"].found == "wrong targets"


def test_the_comparison_with_the_cpu(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.setattr(sys, "argv", ["compare", "--device", "sim", "--batch", "2", "--runs", "1"])
    runpy.run_module("benchmarks.compare", run_name="__main__")
    assert "All results agree" in capsys.readouterr().out
