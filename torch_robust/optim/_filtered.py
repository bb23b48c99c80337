"""``Filtered``: any optimizer, on filtered gradients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from .._results.state import check_stamp, stamp
from ._head_filter import HeadFilter


class Filtered(Optimizer):
    """Wraps an optimizer so that each backward pass drops the batch's most outlying gradients.

    The rows that go are those along the top directions of the per-sample gradients at ``head``,
    as in FastCovFilter. The rest are scaled up to keep the mean. The training loop is unchanged,
    and each micro-batch of an accumulation is filtered on its own.

    Args:
        optimizer: any torch optimizer. Its groups and state are shared, not copied.
        head: the model's last ``nn.Linear``.
        contamination: the share of each batch to drop; a little over the corrupt share is best.
            A small class loses less. ``"auto"`` drops nothing until recent rows show wrong targets,
            and then drops the largest losses.

    Example:
        >>> import torch
        >>> model = nn.Linear(3, 1)
        >>> optimizer = Filtered(torch.optim.SGD(model.parameters(), lr=0.1), model, 0.25)
        >>> y = torch.tensor([[0.0], [1e3], [1.0], [2.0]])
        >>> nn.functional.mse_loss(model(torch.ones(4, 3)), y).backward()
        >>> optimizer.step()
        >>> optimizer.weights
        tensor([1., 0., 1., 1.])
    """

    def __init__(
        self, optimizer: Optimizer, head: nn.Linear, contamination: float | str = 0.1
    ) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must be a torch optimizer, not {type(optimizer).__name__}")
        self._filter = HeadFilter(head, contamination)
        self.optimizer = optimizer
        # This sets up the base class's hooks without giving it groups of its own.
        self.__setstate__({"defaults": optimizer.defaults})

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("defaults", "optimizer", "_filter")}

    @property
    def param_groups(self) -> list[dict[str, Any]]:  # type: ignore[override]
        return self.optimizer.param_groups

    @property
    def state(self) -> Any:  # type: ignore[override]
        return self.optimizer.state

    @property
    def weights(self) -> Tensor:
        """Each row's weight in the latest backward pass: 1 if kept, 0 if dropped."""
        return self._filter.weights

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return self.optimizer.step() if closure is None else self.optimizer.step(closure)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)

    def remove(self) -> None:
        """Take the filter off the head. So does deleting this, or a newer optimizer on it."""
        self._filter.remove()

    def state_dict(self) -> dict[str, Any]:
        own = stamp("Filtered") | self._filter.state()
        return self.optimizer.state_dict() | {"torch_robust": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load what :meth:`state_dict` saved, or the state of the bare optimizer."""
        inner = dict(state_dict)
        own = inner.pop("torch_robust", None)
        if own is not None:
            check_stamp(own, "Filtered")
        self.optimizer.load_state_dict(inner)
        if own is not None:
            self._filter.load(own)
