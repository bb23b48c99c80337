"""Running one computation in plain torch and with each instruction set's kernels."""

import pytest

import torch_robust as tr
from torch_robust._core import native

needs_kernels = pytest.mark.skipif(not tr.native_available(), reason="the kernels are not in use")


def with_each_kernel(function):
    """The results of ``function()`` with each instruction set that this processor runs."""
    results = []
    for path in native.instruction_sets() if tr.native_available() else []:
        with native.using(path):
            results.append(function())
    return results


def on_every_path(function):
    """The result of ``function()`` in plain torch, and then :func:`with_each_kernel`."""
    with native.using("torch"):
        definition = function()
    return [definition, *with_each_kernel(function)]
