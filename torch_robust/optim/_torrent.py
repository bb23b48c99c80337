"""Torrent as an optimizer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from .._core.linalg import factorize
from .._core.numeric import full_precision, positive
from .._core.rows import Rows
from .._core.select import keep_smallest, kept_mass
from .._core.shards import LOCAL, Shards
from .._results.state import check_stamp, stamp
from ..functional._torrent import switch_for
from ._graph import last_linear_call
from ._head_filter import as_rows, check_head, take_head
from ._selection import Selection


class Torrent(Optimizer):
    """Steps on the rows with the smallest losses (Bhatia, Jain and Kar 2015).

    Give :meth:`trim` the per-sample losses and call ``backward`` on what it returns, or give
    :meth:`step` a closure that returns them. The paper's first active set is every row; here it
    is already trimmed, so that one wild loss cannot wreck the first step.

    Args:
        params: what to optimise.
        lr: eta, the gradient step on the active rows' mean loss. With ``head``, it may be left
            out if there are no other parameters: the head then takes the best step along the
            gradient, and each group's ``lr`` starts at 1 as a factor on that, for schedulers.
        contamination: beta, the share of the rows left out of each active set, or ``"auto"``. See
            :class:`Filtered`.
        update: ``"gd"`` takes a gradient step, on any model and loss. ``"fc"`` solves ``head``
            exactly, and ``"hyb"`` does so once the active set has settled, which needs the same
            rows at every step. Both need a squared loss; other parameters take gradient steps.
        head: the model's last ``nn.Linear``.
        switch: HYB's Delta, as a share of the rows. The default is 0.05.
        weight_decay: a ridge penalty.

    Example:
        >>> x = torch.linspace(-1, 1, 20)[:, None]
        >>> y = 2 * x
        >>> y[4] = 50.0
        >>> model = nn.Linear(1, 1)
        >>> optimizer = Torrent(model.parameters(), contamination=0.1, update="hyb", head=model)
        >>> for _ in range(20):
        ...     loss = optimizer.step(lambda: (model(x) - y).square())
        >>> model.weight.detach().round(decimals=3)
        tensor([[2.]])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        contamination: float | str,
        update: str = "gd",
        head: nn.Linear | None = None,
        switch: float | None = None,
        weight_decay: float = 0.0,
    ) -> None:
        self._selection, self._switch = Selection(contamination), switch_for(update, switch)
        if head is None and (update != "gd" or lr is None):
            raise ValueError(f"update={update!r} with lr={lr!r} needs head=, the last nn.Linear")
        self._head = None if head is None else check_head(head)
        self._solved = (
            [] if head is None else [p for p in (head.weight, head.bias) if p is not None]
        )
        defaults = {
            "lr": 1.0 if lr is None else lr,
            "weight_decay": weight_decay,
            "exact": lr is None,
        }
        super().__init__(params, defaults)
        if any(self._group_of(param) is None or not param.requires_grad for param in self._solved):
            raise ValueError("the head's weight and bias must be trainable, and among params")
        self._active = torch.zeros(0, device="cpu")
        self._call: tuple[Tensor, Tensor] | None = None
        self._batches: list[tuple[Tensor, Tensor, Tensor]] = []
        self._shards = LOCAL
        if head is not None:
            take_head(self, head)

    def __getstate__(self) -> dict[str, Any]:
        own = ("_selection", "_switch", "_head", "_solved", "_active", "_batches")
        return super().__getstate__() | {name: vars(self)[name] for name in own} | {"_call": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy watches the copy of the head."""
        super().__setstate__(state)
        if "_head" in state:  # loading a state_dict comes here too
            self._shards = LOCAL
            if self._head is not None:
                take_head(self, self._head)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(
            {"exact": self.defaults["exact"] and "lr" not in param_group} | param_group
        )
        group = self.param_groups[-1]
        others = [p for p in group["params"] if not any(p is solved for solved in self._solved)]
        if not (group["lr"] >= 0 and group["weight_decay"] >= 0):
            problem = (
                f"lr={group['lr']!r} and weight_decay={group['weight_decay']!r} must be at least 0"
            )
        elif group["exact"] and any(param.requires_grad for param in others):
            problem = "parameters outside the head need a step size; pass lr"
        else:
            return
        self.param_groups.pop()
        raise ValueError(problem)

    @property
    def weights(self) -> Tensor:
        """Each row's weight in the latest active set: 1 if kept, 0 if trimmed."""
        return self._active

    def on_forward(self, _: nn.Module, features: Tensor, output: Tensor) -> None:
        if output.requires_grad:
            self._call = features.detach(), output
            # Only the wrapper knows whether the ranks share this model, and which ranks do.
            wrapper = nn.parallel.DistributedDataParallel._get_active_ddp_module()
            self._shards = self._shards if wrapper is None else Shards(wrapper.process_group)

    def trim(self, losses: Tensor) -> Tensor:
        """The active rows' mean loss, from ``(n,)`` losses or ``(n, k)`` that add up to them."""
        if not isinstance(losses, Tensor) or losses.ndim == 0:
            raise ValueError("losses must have one entry for each row; use reduction='none'")
        if isinstance(wrapped := vars(self).get("_optimizer"), Torrent):
            return wrapped.trim(losses)  # Lightning's wrapper passes on reads, but no writes
        losses = losses.flatten(1).sum(-1) if losses.ndim > 1 else losses
        values = losses.detach().to(torch.promote_types(losses.dtype, torch.float32))
        if (
            self._head is not None
            and losses.requires_grad
            and (self._call is None or self._call[0].shape[:-1] != values.shape)
        ):
            raise ValueError("the head must be called on one row for each loss, before trim")
        active = self._select(losses, values) if len(values) else values
        shares = active / positive(active.sum())
        loss = (losses.masked_fill(active == 0, 0) * shares).sum()
        if self._head is not None and losses.requires_grad:
            self._record(loss, values, active, shares)
        self._active = active
        return loss

    def _select(self, losses: Tensor, values: Tensor) -> Tensor:
        """The active set. The gradient at the head tells the rows' classes."""
        finite, selection = values.isfinite().to(values.dtype), self._selection
        values = values.nan_to_num(0, 0, 0)

        padding = finite * (values == 0)  # an ignored label has no loss at all, and is no row

        def trim(share: float) -> Tensor:
            mass = kept_mass(len(values) - padding.sum(), share) + padding.sum()
            return keep_smallest(values, finite, mass.minimum(finite.sum())) if share else finite

        call: tuple[Tensor, Tensor, Any] | None = None
        if selection.needs_gradients and losses.requires_grad:
            call = (*self._call, self._call[1]) if self._call else last_linear_call(losses)
        if call is None:
            if selection.contamination == "auto" and losses.requires_grad:
                raise ValueError(
                    "contamination='auto' needs the last nn.Linear, and cannot find it behind "
                    "these losses; pass head="
                )
            return trim(selection.quota(len(values)))
        slopes = torch.autograd.grad(losses.sum(), call[2], retain_graph=True)[0]
        with torch.no_grad(), full_precision(values.device):
            rows = as_rows(*call[:2], slopes * finite[:, None].to(slopes) / len(values))
            return selection.keep(*rows, trim).to(finite) * finite

    def _record(self, loss: Tensor, values: Tensor, active: Tensor, shares: Tensor) -> None:
        """Keep what the head's solve needs: its Hessian, its gradient, and the set's change."""
        assert self._call is not None
        (features, output), self._call = self._call, None
        kept = active[:, None] > 0
        # A trimmed row's gradient is 0 times its slope, which is NaN if its target is.
        output.register_hook(lambda gradient: torch.where(kept, gradient, 0))
        if self._switch < 0 and not self._group_of(self._solved[0])["exact"]:  # type: ignore[index]
            return
        slopes = torch.autograd.grad(loss, output, retain_graph=True)[0].to(values.dtype)
        with torch.no_grad(), full_precision(values.device):
            # A squared loss c/2 |r|^2 has slope c r, so each row tells its own curvature c.
            unit_slopes = slopes / positive(shares)[:, None]
            rounding = values <= 1e-12 * (values.masked_fill(active == 0, 0) * shares).sum()
            telling = shares * ~rounding
            curvatures = torch.where(telling > 0, unit_slopes.square().sum(-1) / (2 * values), 0)
            curvature = (curvatures * telling).sum() / positive(telling.sum())
            if bool(((curvatures - curvature).abs() * telling).sum() > 0.05 * curvature):
                raise ValueError(
                    "solving the head, or choosing its step, needs a squared loss of the head's "
                    "output; for any other loss use update='gd' with an lr"
                )
            inputs = features.to(values.dtype).masked_fill(~kept, 0)[None]
            rows = Rows(inputs, values.dtype, ones=len(self._solved) == 2)
            same = self._active.shape == active.shape and len(active) > 0
            entered = (
                (active - self._active.to(active)).clamp_min(0).mean()
                if same
                else active.new_ones(())
            )
            hessian = rows.gram(shares[None] * curvature)[0]
            self._batches.append((hessian, rows.adjoint(slopes.T[None])[0], entered))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters; return the trimmed loss if there is a closure.

        ``closure`` returns the per-sample losses. One that has called ``backward`` on
        :meth:`trim` itself, as Lightning's does, returns the scalar.
        """
        with torch.enable_grad():
            previous, loss = self._active, None if closure is None else closure()
            if isinstance(loss, Tensor) and loss.ndim > 0:
                self.zero_grad()
                loss = self.trim(loss)
                loss.backward()
                loss = loss.detach()
            elif loss is not None and self._active is previous:
                raise ValueError("the closure must return per-sample losses; use reduction='none'")
        with torch.no_grad():
            self._check_gradients()
            solved = self._solved if self._batches else []
            if solved:
                self._step_head()
            for group in self.param_groups:
                for param in group["params"]:
                    if param.grad is not None and not any(param is other for other in solved):
                        param.sub_(group["lr"] * (param.grad + group["weight_decay"] * param))
        return loss

    def _check_gradients(self) -> None:
        gradients = [p.grad for g in self.param_groups for p in g["params"] if p.grad is not None]
        if gradients and not bool(torch.stack([g.isfinite().all() for g in gradients]).all()):
            self._batches = []
            raise ValueError(
                "the gradient is not finite, so no step was taken. A trimmed row still spoils it "
                "if its input is NaN, or without head= if its target is; remove such rows"
            )

    def _step_head(self) -> None:
        hessian, gradient, entered = (
            self._shards.add(torch.stack(parts).mean(0)) / self._shards.size
            for parts in zip(*self._batches, strict=True)
        )
        self._batches = []
        groups = [self._group_of(param) or {} for param in self._solved]
        columns = [param.reshape(len(param), -1) for param in self._solved]
        theta = torch.cat(columns, 1).to(hessian.dtype)
        lr, decay = (
            torch.cat(
                [theta.new_ones(c.shape[1]) * g[name] for g, c in zip(groups, columns, strict=True)]
            )
            for name in ("lr", "weight_decay")
        )
        with full_precision(theta.device):
            gradient, hessian = gradient + decay * theta, hessian + torch.diag(decay)
            move = lr * gradient
            if groups[0]["exact"]:
                move = (
                    move * gradient.square().sum() / positive((gradient @ hessian * gradient).sum())
                )
            if self._switch >= 0:
                newton = factorize(hessian[None]).solve(gradient[None])[0]
                move = torch.where(entered <= self._switch, newton, move)
        for param, change in zip(
            self._solved, move.split([c.shape[1] for c in columns], 1), strict=True
        ):
            param.sub_(change.reshape(param.shape).to(param.dtype))

    def _group_of(self, param: Tensor) -> dict[str, Any] | None:
        return next((g for g in self.param_groups if any(param is p for p in g["params"])), None)

    def state_dict(self) -> dict[str, Any]:
        own = stamp("Torrent") | self._selection.state()
        own |= {"switch": self._switch, "active": self._active.clone()}
        return super().state_dict() | {"torch_robust": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        own = state_dict.get("torch_robust", {})
        check_stamp(own, "Torrent")
        if own["switch"] >= 0 and self._head is None:
            raise ValueError("the saved optimizer solves a head; pass head= before loading it")
        super().load_state_dict(state_dict)
        self._selection.load(own)
        self._switch, self._active, self._batches = own["switch"], own["active"].clone(), []
