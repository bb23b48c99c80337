"""``RobustAccel`` as an optimizer."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from .._results.state import check_stamp, stamp
from ..functional._accel import Phase, phase_length
from ..functional._moreau import prox_schedule, prox_step
from ._head_filter import HeadFilter

_VECTORS = ("centre", "theta", "mirror")


def _flat(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def _pieces(vector: Tensor, params: list[Tensor]) -> list[Tensor]:
    parts = vector.split([param.numel() for param in params])
    return [part.view(param.shape) for part, param in zip(parts, params, strict=True)]


class RobustAccel(Optimizer):
    """Accelerated descent on filtered gradients, restarted in balls of halving radius.

    Algorithms 4 and 5 of Jambulapati, Li, Schramm and Tian (2021), one oracle call per ``step``.
    The oracle is the backward pass, filtered at ``head`` as in :class:`Filtered`. The theory is
    for a convex model and full batches. Between steps the parameters hold the next query point,
    which at the end of each phase is that phase's answer. Each group has a ball of its own.

    Args:
        params: what to optimise.
        head: the model's last ``nn.Linear``.
        lr: ``1 / L``, for an L-smooth mean loss. With ``smoothing`` the envelope's smoothness is
            known, and ``lr`` is a factor on the step that it allows; leave it at 1.
        contamination: the share of the rows to drop from each gradient, or ``"auto"``.
        radius: R_0, a bound on the distance from the first parameters to the optimum.
        kappa: the condition number, which gives a phase about ``7 * sqrt(kappa)`` steps.
        weight_decay: mu, a ridge penalty that is added after the filter and the envelope.
        smoothing: lambda, to minimise the Moreau envelope of a non-smooth loss such as the hinge.
            Each gradient of the envelope takes several steps (Algorithm 6).
        accuracy: epsilon of Algorithm 6; see ``functional.approx_moreau_minimizer``.
        lipschitz: a bound on the gradient's norm, which is Algorithm 6's ``sqrt(L)``.
    """

    def __init__(
        self,
        params: ParamsT,
        head: nn.Linear,
        lr: float = 1.0,
        *,
        contamination: float | str = 0.1,
        radius: float = 10.0,
        kappa: float = 25.0,
        weight_decay: float = 0.0,
        smoothing: float | None = None,
        accuracy: float = 0.5,
        lipschitz: float = math.inf,
    ) -> None:
        defaults = {
            "lr": lr, "radius": radius, "kappa": kappa, "weight_decay": weight_decay,
            "smoothing": smoothing, "accuracy": accuracy, "lipschitz": lipschitz,
        }  # fmt: skip
        super().__init__(params, defaults)
        self._filter = HeadFilter(head, contamination)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_filter": self._filter}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        group = self.defaults | param_group
        for name in ("lr", "radius", "lipschitz", "smoothing"):
            if group[name] is not None and not group[name] > 0:
                raise ValueError(f"{name}={group[name]!r} must be positive")
        if not (1 <= group["kappa"] < math.inf and group["weight_decay"] >= 0):
            raise ValueError(
                f"kappa={group['kappa']!r} must be at least 1, and "
                f"weight_decay={group['weight_decay']!r} at least 0"
            )
        prox_schedule(group["accuracy"])
        # Counters live in the group, since loading casts a parameter's state to its dtype.
        counters = {"phase": 0, "phase_step": 0, "prox_step": 0, "total": 0.0}
        super().add_param_group(counters | param_group)

    @property
    def weights(self) -> Tensor:
        """Each row's weight in the latest backward pass: 1 if kept, 0 if dropped."""
        return self._filter.weights

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Use the gradient in ``.grad``, after calling ``closure`` to compute it if given."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                if any(param.grad is not None for param in group["params"]):
                    self._step_group(group)
        return loss

    def _step_group(self, group: dict[str, Any]) -> None:
        params = group["params"]
        point = _flat(params)
        gradient = _flat([torch.zeros_like(p) if p.grad is None else p.grad for p in params])
        phase = Phase(point, point, point)
        if self.state[params[0]]:
            stored = [_flat([self.state[param][name] for param in params]) for name in _VECTORS]
            phase = Phase(stored[0], stored[1], stored[2], group["total"])
        query, smoothing, lr = phase.query(), group["smoothing"], group["lr"]
        if smoothing is not None:
            rate, steps = prox_schedule(group["accuracy"])
            ball = 2 * smoothing * group["lipschitz"]
            point = prox_step(point, gradient, query, smoothing, rate, ball)
            group["prox_step"] = (group["prox_step"] + 1) % steps
            gradient, lr = (query - point) / smoothing, lr / (1 / smoothing + group["weight_decay"])
        if group["prox_step"] == 0:
            trainable = _flat([torch.full_like(p, p.grad is not None) for p in params])
            move = lr * (gradient + group["weight_decay"] * query * trainable)
            phase = phase.advance(move, group["radius"] * 0.5 ** group["phase"])
            group["phase_step"] += 1
            if group["phase_step"] >= phase_length(group["kappa"]):
                phase = Phase(phase.theta, phase.theta, phase.theta)
                group["phase"], group["phase_step"] = group["phase"] + 1, 0
            point, group["total"] = phase.query(), phase.total
        vectors = [_pieces(vector, params) for vector in (point, *phase[:3])]
        for param, value, *kept in zip(params, *vectors, strict=True):
            param.copy_(value)
            self.state[param].update(zip(_VECTORS, (v.clone() for v in kept), strict=True))

    def remove(self) -> None:
        """Take the filter off the head. So does deleting this, or a newer optimizer on it."""
        self._filter.remove()

    def state_dict(self) -> dict[str, Any]:
        own = stamp("RobustAccel") | self._filter.state()
        return super().state_dict() | {"torch_robust": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_stamp(state_dict.get("torch_robust", {}), "RobustAccel")
        super().load_state_dict(state_dict)
        self._filter.load(state_dict["torch_robust"])
