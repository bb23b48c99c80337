"""The caller's class numbers beside those that are fitted, which run from 0 and have no gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.numeric import positive, widest
from .._core.shards import Shards
from .data import Data
from .targets import ABSURD, as_floats, has_weight, in_use
from .text import UNLABELLED


@dataclass(frozen=True)
class Coding:
    """How the classes or tags of a result follow from the fitted ones.

    Attributes:
        count: of the classes under cross-entropy, or of the tags that came as lists.
        present: those of them that have rows, in ascending order, unless all do.
        spare: whether one more is fitted after these, which stands for all that have no rows.
        pair: the numbers of the negative and the positive class, unless they are 0/1 or -1/1.
    """

    count: int = 0
    present: list[int] | None = None
    spare: bool = False
    pair: list[int] | None = None

    @classmethod
    def of(cls, count: int, present: list[int], bias: bool) -> Coding:
        """A spare class is needed where a class would be fitted alone, and where there is no
        intercept, so that only coefficients can tell a layer that a class does not occur."""
        if len(present) in (0, count):
            return cls(count)
        return cls(count, present, spare=len(present) == 1 or not bias)

    @property
    def fitted(self) -> list[int]:
        """The caller's number of each class that is fitted."""
        if self.present is None:
            return [*range(self.count)]
        empty = sorted({*range(self.count)} - {*self.present})
        return self.present + empty[: self.spare]

    def places(self, device: torch.device) -> Tensor:
        """``(count,)``: each class's place among those present; past the end if it has no rows."""
        place = {number: index for index, number in enumerate(self.present or range(self.count))}
        return torch.tensor([place.get(c, len(place)) for c in range(self.count)], device=device)


def _is_label(y: Tensor) -> Tensor:
    return (y.abs() < ABSURD) & (y != UNLABELLED)


def _exactly(y: Tensor) -> Tensor:
    """``(B, k, n)`` labels as floats. One column may hold codes that float32 would round."""
    return y.detach().to(widest(y.device)) if y.shape[1] == 1 else as_floats(y)


def levels(data: Data) -> Tensor:
    """The least label in use, the largest, and any other; infinite where there is none."""
    y = _exactly(data.y)
    if y.numel() == 0:
        return y.new_full((3,), torch.inf)
    used = _is_label(y) & has_weight(data)[:, None]
    least, most = y.where(used, torch.inf).amin(), y.where(used, -torch.inf).amax()
    other = y.where(used & (y > least) & (y < most), torch.inf).amin()
    return torch.stack([least, most, other])


def from_pair(data: Data, positive_class: int) -> Data:
    """Two numbers as 0 and 1. Labels that are missing or unusable stay so."""
    y = _exactly(data.y)
    return replace(data, y=torch.where(_is_label(y), (y == positive_class).to(y.dtype), y))


def without_empty_classes(
    data: Data, count: int, bias: bool, shards: Shards
) -> tuple[Data, Coding]:
    """Renumber the classes that have rows on any rank and in any problem.

    Time and memory grow with the number of classes, so one stray label must not set it.
    """
    y = as_floats(data.y)
    used, labels = in_use(data, y), y[:, 0].nan_to_num().clamp(0, count - 1).long()
    if data.soft is None:
        seen = y.new_zeros(count + 1).index_fill_(0, labels.where(used, count).flatten(), 1)[:-1]
    else:
        seen = (data.soft * used[:, None]).sum((0, 2))
    masses = shards.add(seen.float()).tolist()
    coding = Coding.of(count, [number for number, mass in enumerate(masses) if mass > 0], bias)
    if coding.present is None:
        return data, coding
    places = coding.places(y.device)[labels][:, None]
    # Only a row of weight 0 can name a class that is not fitted. It is as one without a label.
    unknown = (places == len(coding.present)) & _is_label(y)
    y = torch.where(_is_label(y), places.masked_fill(unknown, 0).to(y.dtype), y)
    soft = data.soft
    if soft is not None:
        soft = positive(soft[:, torch.tensor(coding.fitted, device=y.device)])
        soft = soft / soft.sum(1, keepdim=True)
    unlabelled = unknown if data.unlabelled is None else unknown | data.unlabelled
    return replace(data, y=y, soft=soft, unlabelled=unlabelled), coding
