"""What the callback reads off Lightning's trainer."""

from __future__ import annotations

import inspect
import math
from typing import Any


def strategy_is(trainer: Any, *names: str) -> bool:
    return any(name in kind.__name__ for kind in type(trainer.strategy).__mro__ for name in names)


def check_trainer(trainer: Any, module: Any, callback: Any) -> None:
    if strategy_is(trainer, "DeepSpeed", "XLA"):
        cause = f"{type(trainer.strategy).__name__}; use one device, DDP or FSDP"
    elif "dataloader_iter" in inspect.signature(module.training_step).parameters:
        cause = "training_step(dataloader_iter), which hides the batches; take a batch"
    elif sum(isinstance(other, type(callback)) for other in trainer.callbacks) > 1:
        cause = "a second RobustFilter, as both would steer one loader; keep one"
    else:
        return
    raise ValueError(f"RobustFilter cannot work with {cause}")


def planned_epochs(trainer: Any) -> float:
    by_steps = trainer.max_steps * trainer.accumulate_grad_batches / trainer.num_training_batches
    epochs = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else math.inf
    endless = math.isinf(trainer.num_training_batches)
    return float(epochs if trainer.max_steps < 0 or endless else min(epochs, by_steps))


def planned_batches(trainer: Any) -> int:
    """Of the first epoch, which may be cut short by either limit."""
    by_steps = trainer.max_steps * trainer.accumulate_grad_batches
    return int(min(trainer.num_training_batches, by_steps if by_steps > 0 else math.inf))
