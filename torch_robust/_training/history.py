"""What a tracker knows of each row, and how that is stored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from .._judges.network.chances import blended, packed
from .observations import Seen
from .summaries import Form

_FORMERLY_DROPPED = 0.1  # share of the rows, more than formats 1 and 2 dropped from clean data
_MOMENTUM = {"labels": 0.9, "agreement": 0.9, "values": 0.3}


@dataclass
class History:
    """Tensors with one entry for each row.

    Attributes:
        running: the mean of its ``Summary.running`` over the epochs.
        targets: its latest ``Summary.targets``.
        seen: the last epoch in which it was usable, counted from 1; 0 if it is not.
        broken: whether it was not finite when last seen.
        judged: whether it has been before a judge.
        evidence: the judges' score.
        guess: their guess at its class, or -1.
        poison: whether it was ever found by its features.
    """

    running: Tensor
    targets: Tensor
    seen: Tensor
    broken: Tensor
    judged: Tensor
    evidence: Tensor
    guess: Tensor
    poison: Tensor

    @classmethod
    def blank(cls, n: int, running: int = 0, targets: int = 0) -> History:
        def zeros(dtype: torch.dtype, *columns: int) -> Tensor:
            return torch.zeros(n, *columns, dtype=dtype, device="cpu")

        return cls(
            running=zeros(torch.float32, running),
            targets=zeros(torch.float32, targets),
            seen=zeros(torch.long),
            broken=zeros(torch.bool),
            judged=zeros(torch.bool),
            evidence=zeros(torch.float32),
            guess=zeros(torch.long) - 1,
            poison=zeros(torch.bool),
        )

    def to(self, device: torch.device | str) -> History:
        return History(**{name: value.to(device) for name, value in vars(self).items()})

    def grown(self, count: int) -> History:
        new = vars(History.blank(count, self.running.shape[1], self.targets.shape[1]))
        return History(**{name: torch.cat([old, new[name]]) for name, old in vars(self).items()})

    def remembering(self, seen: Seen, form: Form, epoch: int) -> History:
        """With the observations of ``epoch``. A row's past fades even while it is not seen."""
        old = vars(self)
        if self.running.shape[1] == 0:
            old = old | {"running": seen.running, "targets": seen.targets}
        fading = min(_MOMENTUM[form.judge], (epoch - 1) / (epoch + 1))
        momentum = (fading ** (epoch - self.seen).float() * (self.seen > 0))[:, None]
        if form.judge == "labels":
            labels = seen.targets[:, 0].long()
            running = blended(seen.running, old["running"], momentum, labels, form.classes)
        else:
            running = seen.running.lerp(old["running"], momentum)
        new = {
            "running": running.where(seen.usable[:, None], old["running"]),
            "targets": seen.targets.where(seen.usable[:, None], old["targets"]),
            "seen": self.seen.masked_fill(seen.usable, epoch) * ~seen.broken,
            "broken": (self.broken | seen.broken) & ~seen.usable,
        }
        return History(**(old | new))

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> History:
        return cls(**{field.name: state[field.name].cpu().clone() for field in fields(cls)})


def upgraded(state: Mapping[str, Any]) -> dict[str, Any]:
    """A tracker's state of format 1 or 2, in today's.

    Those held every class's probability, or residuals, and dropped rows without a test. Their flags
    stand until the rows are next judged.
    """
    known, running, targets = state["known"], state["running"], state["targets"]
    new = dict(state) | {"form": None, "behind": True}
    new["corrupt"] = bool(state["outliers"].float().mean() > _FORMERLY_DROPPED)
    new["guess"] = torch.full_like(known.long(), -1)
    if running.shape[1] and state["task"] == "classification":
        new["running"] = packed(running, targets[:, 0].long())
        new["guess"] = running.argmax(1).masked_fill(~known, -1)
    elif running.shape[1]:
        new["running"], new["targets"] = running[:, :0], targets[:, :0]
        known = known & False
    evidence = state["scores"].masked_fill(state["broken"], 0)
    return new | {"seen": known * state["epoch"], "judged": known & False, "evidence": evidence}
