"""What can be checked of the device rules without a GPU."""

import collections
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from entry_points import ENTRY_POINTS, SINGLE_STEPS
from planted import LOSSES, autoregression, classes, for_loss
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_robust as tr
from torch_robust._core import loop


@pytest.mark.parametrize("name", sorted(SINGLE_STEPS.keys() - {"half radius", "last phase"}))
def test_a_step_runs_on_fake_tensors(name):
    with FakeTensorMode():
        result = SINGLE_STEPS[name](
            torch.empty(2, 50, 4, device="meta"), torch.empty(2, 50, device="meta"), 1
        )
    assert all(part.is_meta for part in (result if isinstance(result, tuple) else [result]))


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.parametrize("n", [90, 2500])
def test_no_tensor_lands_on_the_default_device(name, n):
    x, y, *_ = for_loss(name if name in LOSSES else "squared", n=n)
    with torch.device("meta"):
        result = ENTRY_POINTS[name](x, y)
    assert result.device == x.device and not result.isnan().any()


class Reads(TorchDispatchMode):
    """Counts what would make a GPU wait for the host, and the solver steps."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.counts, tolist, progress = collections.Counter(), torch.Tensor.tolist, loop.Progress

        def counted(name, function):
            return lambda *arguments: (self.counts.update([name]), function(*arguments))[1]

        monkeypatch.setattr(torch.Tensor, "tolist", counted("_local_scalar_dense", tolist))
        monkeypatch.setattr(loop, "Progress", counted("steps", progress))

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        masked = name.startswith("index") and any(
            isinstance(part, list | tuple)
            and any(
                i is not None and i.dtype == torch.bool for i in part if isinstance(i, torch.Tensor)
            )
            for part in args
        )
        self.counts["nonzero" if masked else name] += 1
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", sorted(ENTRY_POINTS.keys() - {"robust_accel"}))
@pytest.mark.parametrize("n", [300, 6000])
def test_host_reads_are_one_per_step_and_a_few_more(name, n, monkeypatch):
    x, y, *_ = for_loss(name if name in LOSSES else "squared", n=n)
    with Reads(monkeypatch) as reads:
        ENTRY_POINTS[name](x, y)
    assert reads.counts["_local_scalar_dense"] <= reads.counts["steps"] + 25
    waiting = {"nonzero", "masked_select", "median", "kthvalue", "quantile", "_linalg_check_errors"}
    assert not waiting & reads.counts.keys()


@pytest.mark.parametrize("loss", [*LOSSES, "series"])
def test_host_reads_do_not_grow_with_the_batch(loss, monkeypatch):
    """The larger batch repeats the smaller one's problems, so it needs the same steps."""
    parts = [
        classes(150, 4, 3, seed=s) if loss == "cross_entropy" else for_loss(loss, 150, seed=s)
        for s in range(6)
    ]
    x, y = (torch.stack([part[i] for part in parts]) for i in range(2))
    series, counts = autoregression(6, 150).y, []
    for copies in (1, 10):
        many = [torch.cat([values] * copies) for values in (x, y, series)]
        with monkeypatch.context() as patch, Reads(patch) as reads:
            tr.fit_ar(many[2], 3) if loss == "series" else tr.fit(*many[:2], loss)
        counts.append(reads.counts["_local_scalar_dense"])
        assert counts[-1] <= reads.counts["steps"] + 25 and reads.counts["steps"] < 250
    assert counts[1] <= counts[0] + 2


@pytest.mark.parametrize("kind", ["with_float64", "like_mps"])
def test_everything_runs_on_a_simulated_device(kind):
    script = Path(__file__).with_name("on_device.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", script, "-k", kind]
    subprocess.run(command, check=True)
