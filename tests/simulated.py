"""A device named "sim" that is as strict as a GPU, and counts what a GPU would be asked to do.

Its tensors keep their values on the CPU, so it shows no CUDA rounding or timing. It takes torch's
one slot for a third-party backend, for good, so import it only in a process of its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import torch
from torch.utils import backend_registration
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode


class _Backend(backend_registration._DummyBackendModule):
    get_rng_state = staticmethod(lambda device=None: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, device=None: torch.set_rng_state(state))
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16, torch.float16])
    synchronize = staticmethod(lambda device=None: None)


backend_registration._setup_privateuseone_for_python_backend("sim", _Backend())
DEVICE = torch.device("sim:0")

COPIES = {"_to_copy", "copy_", "to"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# The host waits for these, since a value or a shape that it needs depends on the data.
WAITS = {
    "_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select",
    "bincount", "_unique2", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd",
}  # fmt: skip
LAUNCH_NOTHING = {
    "empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "lift_fresh",
    "_unsafe_view", "_local_scalar_dense",
}  # fmt: skip
TAKE_HOST_SCALARS = {"where", "masked_fill", "index_fill", *INDEXING} - {"index"}
FLOATS_ONLY = {"dot", "mv", "addmv", "mm", "addmm", "bmm", "baddbmm"}
NOT_ON_MPS = {"special_ndtri", "_linalg_eigh", "linalg_eig", "_linalg_svd", "linalg_lstsq"}


@dataclass
class Counts:
    """Kernels launched, those of them that read float64, and times that the host had to wait."""

    kernels: int = 0
    in_float64: int = 0
    reads: int = 0


class Simulated(torch.Tensor):
    """Has the metadata of its ``host`` tensor, but for the device."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    simulator: Simulator

    def __new__(cls, host):
        if host.dtype == torch.float64 and cls.simulator.like_mps:
            raise TypeError("this device has no float64")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return cls.simulator.__torch_dispatch__(operator, types, args, kwargs)

    def __repr__(self):
        return f"Simulated({self.host!r})"

    def __format__(self, spec):
        return self.cpu().__format__(spec)

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        copy._is_param = getattr(self, "_is_param", False)
        return copy

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        raise TypeError("a tensor on the device has to be moved to the CPU before NumPy reads it")


def _mapped(function, value):
    """``function`` of each tensor in nested sequences. Several times faster than a pytree."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([_mapped(function, part) for part in value])
    return value


@cache
def _facts(operator):
    """Its name, and whether it launches a kernel, reshapes in place, and writes to an argument."""
    name, reshapes = operator.overloadpacket.__name__, torch.Tag.inplace_view in operator.tags
    launches = not (operator.is_view or reshapes or name in LAUNCH_NOTHING)
    return name, launches, reshapes, operator._schema.is_mutable


def _may_stay_on_host(tensor, operator, name, args):
    """CUDA lets indices, and scalars that are only read, come from the CPU."""
    if name in INDEXING and any(tensor is index for index in args[1]):
        return isinstance(args[0], Simulated)
    in_place = name.endswith("_")
    elementwise = torch.Tag.pointwise in operator.tags or name.startswith("_foreach")
    takes_scalars = elementwise or in_place or name in TAKE_HOST_SCALARS
    return tensor.ndim == 0 and takes_scalars and not (in_place and tensor is args[0])


def _reshape_wrapper(operator, args, kwargs):
    """Repeat an in-place change of shape on the wrapper's own metadata."""
    before = torch._C._meta_in_tls_dispatch_include()
    with no_dispatch():
        torch._C._set_meta_in_tls_dispatch_include(True)
        try:
            operator(*args, **kwargs)
        finally:
            torch._C._set_meta_in_tls_dispatch_include(before)


class Simulator(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and the guard against it doubles the time

    def __init__(self, like_mps):
        super().__init__()
        self.like_mps, self.counts = like_mps, Counts()

    def _refuse(self, operator, name, args, kwargs, ours, others):
        mixed = others if ours and name not in COPIES else ()
        if not all(_may_stay_on_host(tensor, operator, name, args) for tensor in mixed):
            raise RuntimeError(f"{operator} got tensors on the device and on the CPU")
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{operator} got a CPU generator for the device")
        if name in FLOATS_ONLY and not ours[0].is_floating_point():
            raise RuntimeError(f"{operator} has no kernel for {ours[0].dtype}")
        if name in NOT_ON_MPS and self.like_mps:
            raise NotImplementedError(f"{operator} has no kernel on this device")

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs, (name, launches, reshapes, writes) = kwargs or {}, _facts(operator)
        ours, others = [], []

        def on_host(tensor):
            (ours if isinstance(tensor, Simulated) else others).append(tensor)
            return getattr(tensor, "host", tensor)

        host_args = _mapped(on_host, args)
        host_kwargs = {key: _mapped(on_host, value) for key, value in kwargs.items()}
        target = args[0].device if name == "copy_" else kwargs.get("device")
        stays = bool(ours) if target is None else target.type == "sim"
        if not (ours or stays):
            return operator(*args, **kwargs)
        self._refuse(operator, name, args, kwargs, ours, others)
        if kwargs.get("device") is not None:
            host_kwargs["device"] = torch.device("cpu")
        result = operator(*host_args, **host_kwargs)

        masked = name in INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.counts.reads += name in WAITS or masked or (name in COPIES and not stays)
        self.counts.kernels += launches
        self.counts.in_float64 += launches and any(t.dtype == torch.float64 for t in ours)
        if reshapes and isinstance(args[0], Simulated):
            _reshape_wrapper(operator, args, kwargs)
            return args[0]
        if not stays:
            return result
        written = {id(tensor.host): tensor for tensor in ours} if writes else {}
        return _mapped(lambda t: written[id(t)] if id(t) in written else Simulated(t), result)


@contextmanager
def device(like_mps: bool = False) -> Iterator[Counts]:
    """Make ``DEVICE`` usable. ``like_mps`` takes away float64, and the kernels that MPS lacks."""
    Simulated.simulator, lifted = Simulator(like_mps), torch._C._only_lift_cpu_tensors()
    torch._C._set_only_lift_cpu_tensors(True)  # so torch.tensor(..., device=) is seen as a copy
    try:
        with Simulated.simulator, torch.autograd.set_multithreading_enabled(False):
            yield Simulated.simulator.counts
    finally:
        torch._C._set_only_lift_cpu_tensors(lifted)


def lightning_strategy():
    from lightning.pytorch import accelerators, strategies

    accelerator = accelerators.CPUAccelerator()
    accelerator.setup_device = lambda device: None  # it would insist on the CPU
    return strategies.SingleDeviceStrategy(DEVICE, accelerator)
