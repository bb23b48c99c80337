import os
from contextlib import nullcontext
from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import HealthCheck, settings

import torch_robust as tr
from torch_robust._core import native

# The first two need a process of their own, and the last is for `make test-page`.
collect_ignore = ["simulated.py", "on_device.py", "in_browser.py"]
matplotlib.use("Agg")
torch.set_num_threads(1)  # the tests run in parallel processes
settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["torch", "compiled"])
def path(request):
    """Runs a test in plain torch, and again with the kernels."""
    if request.param == "compiled" and not tr.native_available():
        pytest.skip("the kernels are not in use")
    with native.using("torch") if request.param == "torch" else nullcontext():
        yield request.param


@pytest.fixture
def data_folder():
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCH_ROBUST_DATA", default))
    if not folder.is_dir():
        pytest.skip("the evaluation data is absent; set TORCH_ROBUST_DATA to its folder")
    return folder
