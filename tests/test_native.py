"""The kernels' building blocks, their checked call, and their threads."""

import math
import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import needs_kernels, on_every_path, with_each_kernel
from planted import rand, randn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

from torch_robust._core import native, select

DTYPES = [torch.float32, torch.float64]
dtypes, seeds = st.sampled_from(DTYPES), st.integers(0, 1000)


def same(actual, expected):
    assert_close(actual, expected, rtol=0, atol=0, equal_nan=True)


@needs_kernels
@pytest.mark.parametrize("dtype", DTYPES)
def test_elementary_functions_are_within_a_few_last_places(dtype):
    info = torch.finfo(dtype)
    reach = math.log(info.max)
    sizes = torch.linspace(-reach - 15, reach, 3001, dtype=torch.float64).exp()
    special = torch.tensor([0, -0.0, 1, -1, math.inf, -math.inf, math.nan])
    spread = [sizes, -sizes, 1 + randn(999) / 9, (2 * rand(3000) - 1) * (reach + 1), special]
    x = torch.cat(spread).to(dtype)
    exact = [f(x.double()) for f in (torch.exp, torch.log, torch.log1p, torch.sigmoid, torch.sqrt)]
    expected = torch.stack([*exact, x.double().sort().values]).to(dtype)
    for (results,) in with_each_kernel(lambda: native.run("elementary_functions", x[None])):
        assert_close(results[0], expected, rtol=3 * info.eps, atol=3 * info.tiny, equal_nan=True)


@needs_kernels
@given(st.integers(0, 1200), st.integers(1, 20), dtypes, st.booleans())
def test_linear_algebra_equals_numpy(n, p, dtype, by_columns):
    x, weights, y = randn(2, n, p), rand(2, n, seed=1), randn(2, n, seed=2)
    x = x.mT.contiguous().mT if by_columns else x
    gram = x.mT * weights[:, None] @ x
    matrix = (gram + 3 * torch.eye(p)).numpy()
    hat = x @ torch.from_numpy(np.linalg.inv(matrix))
    fitted, volume = (hat @ (x.mT @ y[..., None]))[..., 0], np.linalg.slogdet(matrix)[1]
    expected = gram, fitted, (hat * x).sum(-1), torch.from_numpy(volume)
    arguments = x.to(dtype), weights.to(dtype), y.to(dtype), {"ridge": 3}
    tol = 1e-3 if dtype == torch.float32 else 1e-10
    for results in with_each_kernel(lambda: native.run("linear_algebra", *arguments)):
        assert_close(results, expected, rtol=tol, atol=tol, check_dtype=False)


@settings(max_examples=60)
@given(st.integers(1, 700), st.sampled_from([2, 9, 10**6]), st.floats(0, 1), dtypes, seeds)
def test_quantiles_equal_numpy(n, distinct, level, dtype, seed):
    values = (randn(2, n, 3, seed=seed) * distinct).round().to(dtype).mT
    weights = (3 * rand(2, 1, n, seed=seed)).floor().to(dtype)
    weights[..., 0] = 1
    levels = [max(level, 1e-3), 0.25, 0.5, 1]
    counts = weights.expand_as(values).double().numpy()
    expected = np.quantile(values.numpy(), levels, -1, weights=counts, method="inverted_cdf")
    for result in on_every_path(lambda: select.quantiles(values, weights, levels)):
        same(result, torch.from_numpy(expected).permute(1, 2, 0))


@settings(max_examples=60)
@given(st.integers(1, 300), st.floats(0, 1), st.floats(-0.1, 1.1), dtypes, seeds)
def test_the_paths_select_alike_among_nan_infinity_and_zero_weights(n, odd, level, dtype, seed):
    special = torch.tensor([math.nan, math.inf, -math.inf, 0])[(4 * rand(6, n, seed=1)).long()]
    values = torch.where(rand(6, n, seed=seed) < odd, special, randn(6, n, seed=seed)).to(dtype)
    weights = (rand(6, n, seed=2) < torch.linspace(0, 1, 6)[:, None]).to(dtype)
    mass = (level * weights.sum(-1)).round()

    def statistics():
        return (
            select.kth(values, weights, mass),
            select.keep_smallest(values, weights, mass),
            select.median(values.nan_to_num()),
            select.argsort(values),
        )

    definition, *twins = on_every_path(statistics)
    for twin in twins:
        same(twin, definition)


@needs_kernels
def test_arguments_are_checked_before_a_kernel_sees_them():
    x, y, ridge = randn(2, 5, 3), randn(2, 5), {"ridge": 1}
    for arguments, error, message in [
        ((x, y, y[:, :4], ridge), ValueError, r"y has shape \(2, 4\)"),
        ((x, y, y[0], ridge), ValueError, r"y has shape \(5,\)"),
        ((x, randn(3, 5), y, ridge), ValueError, r"weights has shape \(3, 5\)"),
        ((x, y.float(), y, ridge), TypeError, "weights has dtype torch.float32"),
        ((x, y.to("meta"), y, ridge), TypeError, "on meta"),
        ((x, None, y, ridge), TypeError, "but is None"),
        ((x, y, y), TypeError, "takes x, weights, y, settings"),
        ((randn(99, 50, 3), y[:1].repeat(1, 10), randn(99, 50), {}), ValueError, "setting 'ridge'"),
    ]:
        with pytest.raises(error, match=message):
            native.run("linear_algebra", *arguments)
    assert native.run("linear_algebra", x[:0], y[:0], y[:1], ridge)[1].shape == (0, 5)


@needs_kernels
def test_kernels_stand_aside_when_torch_must_see_the_work():
    x = randn(3, 4)
    assert native.usable(x, None, x > 0)
    for other in (x.to("meta"), x.half(), x.to_sparse(), x.clone().requires_grad_()):
        assert not native.usable(other)
    for mode in (FakeTensorMode(), FlopCounterMode(display=False), native.using("torch")):
        with mode:
            assert not native.usable(x)
    same(torch.vmap(select.median)(x), select.median(x))


def run_script(source, **environment):
    command = [sys.executable, "-c", textwrap.dedent(source)]
    subprocess.run(command, check=True, timeout=120, env=os.environ | environment)


def test_the_environment_turns_the_kernels_off():
    run_script(
        "import torch_robust as tr; assert not tr.native_available()", TORCH_ROBUST_NATIVE="0"
    )


@needs_kernels
def test_python_threads_may_call_kernels_at_once():
    values = randn(8, 50, 999)
    with ThreadPoolExecutor(4) as pool:
        same(torch.stack(list(pool.map(select.median, values))), values.median(-1).values)


@needs_kernels
def test_kernels_run_after_a_fork_and_stop_at_ctrl_c():
    run_script(
        """
        import os, signal, threading, torch
        from torch_robust._core import native, select

        torch.set_num_threads(2)
        values = torch.rand(64, 501)
        medians = select.median(values).tolist()  # leaves the parent with a pool of workers
        if (child := os.fork()) == 0:
            signal.alarm(60)
            os._exit(select.median(values).tolist() != medians)
        assert os.waitpid(child, 0)[1] == 0
        loader = torch.utils.data.DataLoader(
            values, 32, num_workers=1, collate_fn=lambda rows: select.median(torch.stack(rows)),
            multiprocessing_context="fork",
        )
        assert torch.cat(list(loader)).tolist() == medians

        # NaN never converges. In the batch, only the last problem goes on, on either thread.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for batch in (1, 2, 40):
            x, y = torch.rand(batch, 600, 4), torch.rand(batch, 1, 600)
            y[-1] = torch.nan
            rows = torch.ones(1, 600), torch.tensor([500.0])
            threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
            try:
                native.run("crr", x, y, torch.zeros(1, 4), *rows, 2**50, 1e-3)
            except KeyboardInterrupt:
                assert select.median(values).tolist() == medians
            else:
                raise AssertionError("the kernel ended by itself")
        """
    )
