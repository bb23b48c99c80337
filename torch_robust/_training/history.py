"""What a tracker knows of each row, and how that is stored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from .._judges.network.chances import blended, packed
from .._judges.network.text import against_trend
from .observations import Seen
from .summaries import Form

_FORMERLY_DROPPED = 0.1  # share of the rows, more than formats 1 and 2 dropped from clean data
_MOMENTUM = {"labels": 0.9, "agreement": 0.9, "text": 0.9, "values": 0.3}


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
        inherited: its score in a state of format 1 or 2, if that was above 0.
        sketch: its latest features in few columns, for choosing the rows to check.
    """

    running: Tensor
    targets: Tensor
    seen: Tensor
    broken: Tensor
    judged: Tensor
    evidence: Tensor
    guess: Tensor
    poison: Tensor
    inherited: Tensor
    sketch: Tensor

    @classmethod
    def blank(cls, n: int, running: int = 0, targets: int = 0, sketch: int = 0) -> History:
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
            inherited=zeros(torch.float32),
            sketch=zeros(torch.float16, sketch),
        )

    def to(self, device: torch.device | str) -> History:
        return History(**{name: value.to(device) for name, value in vars(self).items()})

    def grown(self, count: int) -> History:
        new = vars(
            History.blank(count, *(v.shape[1] for v in (self.running, self.targets, self.sketch)))
        )
        return History(**{name: torch.cat([old, new[name]]) for name, old in vars(self).items()})

    def has_changed(self, form: Form, rows: Tensor | slice, targets: Tensor) -> Tensor:
        """Whether ``rows`` have other ``Summary.targets`` now. A value must have been suspect, and
        have moved by half of its residual, since some targets are drawn with noise."""
        known, old = self.seen[rows] > 0, self.targets[rows]
        if old.shape != targets.shape:
            return known & False
        if form.judge != "values":
            return known & (old != targets).any(1)
        moved, residual = ((old - v).abs().amax(1) for v in (targets, self.running[rows]))
        return known & (moved > residual / 2) & ((self.evidence[rows] > 0) | self.poison[rows])

    def _forgetting(self, seen: Seen, form: Form) -> History:
        """Without what was known of the rows whose targets have changed."""
        changed = self.has_changed(form, slice(None), seen.targets) & seen.usable
        if not form.has_targets:  # masks and crops are drawn anew for every row
            changed &= 2 * changed.sum() < seen.usable.sum()
        blank = {
            "seen": 0,
            "judged": False,
            "evidence": 0,
            "guess": -1,
            "poison": False,
            "inherited": 0,
        }
        return replace(
            self, **{k: getattr(self, k).masked_fill(changed, v) for k, v in blank.items()}
        )

    def remembering(self, seen: Seen, form: Form, epoch: int) -> History:
        """With the observations of ``epoch``. A row's past fades even while it is not seen."""
        return self._forgetting(seen, form)._blended(seen, form, epoch)

    def _blended(self, seen: Seen, form: Form, epoch: int) -> History:
        old = vars(self)
        if form.judge == "text":
            seen = seen._replace(running=against_trend(seen.running, seen.usable))
        if self.running.shape[1] == 0:
            old = old | {"running": seen.running, "targets": seen.targets}
        fading = min(_MOMENTUM[form.judge], (epoch - 1) / (epoch + 1))
        momentum = (fading ** (epoch - self.seen).clamp_min(1).float() * (self.seen > 0))[:, None]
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
        blank = cls.blank(len(state["seen"]))
        state = {"inherited": blank.inherited, "sketch": blank.sketch, **state}  # since format 4
        return cls(**{field.name: state[field.name].cpu().clone() for field in fields(cls)})


def upgraded(state: Mapping[str, Any]) -> dict[str, Any]:
    """A tracker's state of format 1 or 2, in today's.

    Those held every class's probability, or residuals, and dropped rows without a test. They did so
    only after a warm-up, in which the network learned the wrong labels and hid them from today's
    judges. So a flag of theirs stands as long as the running prediction is against the label.
    """
    known, running, targets = state["known"], state["running"], state["targets"]
    new = dict(state) | {"form": None, "behind": True}
    new["corrupt"] = bool(state["outliers"].float().mean() > _FORMERLY_DROPPED)
    new["guess"] = torch.full_like(known.long(), -1)
    if running.shape[1] and state["task"] == "classification":
        new["running"] = packed(running, targets[:, 0].long())
        new["inherited"] = state["scores"].masked_fill(state["broken"], 0).clamp_min(0)
        new["guess"] = running.argmax(1).masked_fill(~known, -1)
    elif running.shape[1]:
        new["running"], new["targets"] = running[:, :0], targets[:, :0]
        known = known & False
    evidence = state["scores"].masked_fill(state["broken"], 0)
    return new | {"seen": known * state["epoch"], "judged": known & False, "evidence": evidence}
