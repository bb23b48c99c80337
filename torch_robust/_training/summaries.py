"""A batch's outputs and targets, reduced to a few numbers for each row."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .._core.numeric import positive, uniform
from .._input.text import UNLABELLED
from .._judges.network.chances import packed

TASKS = ("auto", "classification", "regression")
_MOST_CLASSES = 2048  # for a judge that holds a rate for each pair of them
_MOST_VALUES = 8  # of a row, that are judged one by one
_WORST_SURPRISE = -6.0  # nats, so that one label cannot condemn a row of many
_ABSURD = 1e15
_ROUNDING = 1e-2


class Form(NamedTuple):
    """How a head's outputs meet the targets.

    Attributes:
        targets: ``"classes"`` under a softmax, ``"tags"`` under sigmoids, or ``"values"``.
        outputs: how many the head has.
        positions: whether a row has outputs at several positions.
    """

    targets: str
    outputs: int
    positions: bool

    @property
    def judge(self) -> str:
        """``"labels"`` for one label a row, ``"agreement"`` for many, or ``"values"``."""
        if self.targets == "values":
            return "values"
        most = _MOST_CLASSES if self.targets == "classes" else 1
        return "agreement" if self.positions or self.outputs > most else "labels"

    @property
    def classes(self) -> int:
        return max(self.outputs, 2)


class Summary(NamedTuple):
    """For each row: what is averaged over the epochs, its targets, whether it has any, and whether
    its numbers are finite.

    Labels have packed probabilities and the label, values the outputs and the values, and rows of
    many labels their agreement and that of a mismatched pair, and a blank.
    """

    running: Tensor
    targets: Tensor
    labelled: Tensor
    finite: Tensor


def aligned(outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """``(m, ..., k)`` outputs, and targets of that shape or with 1 in place of ``k``."""
    given = targets.shape, outputs.shape
    outputs = outputs[:, None] if outputs.ndim == 1 else outputs
    targets = targets[..., None] if targets.ndim < outputs.ndim else targets
    if targets.shape not in (outputs.shape, (*outputs.shape[:-1], 1)):
        raise ValueError(
            f"targets of shape {tuple(given[0])} do not go with outputs of shape "
            f"{tuple(given[1])}; give one label, or one value per output, for each row"
        )
    return outputs, targets


def are_distributions(targets: Tensor) -> bool:
    sums = targets.sum(-1)
    return bool(((targets >= 0).all(-1) & ((sums - 1).abs() < _ROUNDING) | ~sums.isfinite()).all())


def guess_form(outputs: Tensor, targets: Tensor, task: str) -> Form:
    """Classes for a label a row or for distributions, and tags for two levels from 0 to 1."""
    k, kind = outputs.shape[-1], "values"
    if task != "regression" and k > 1 and (targets.shape[-1] == 1 or are_distributions(targets)):
        kind = "classes"
    elif task != "regression":
        known = targets.isfinite() & (targets != UNLABELLED)
        low, high = targets.where(known, 1).amin(), targets.where(known, 0).amax()
        levels = (~known | (targets == low) | (targets == high)).all() & (low >= 0) & (high <= 1)
        kind = "tags" if task == "classification" or bool(levels) else "values"
    return Form(kind, k, outputs.ndim > 2)


def labels_in(form: Form, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Class indices with a last dimension of 1, or tags as 0 and 1, and which of them are given.

    Labels outside the classes, such as an ignore index, are not ours to judge.
    """
    if form.targets == "tags":
        return (targets > 0.5).long(), targets != UNLABELLED
    if targets.shape[-1] > 1:
        return targets.argmax(-1, keepdim=True), targets.sum(-1, keepdim=True) > 0
    given = (targets >= 0) & (targets < form.outputs)
    return targets.long() * given, given


def _agreements(form: Form, outputs: Tensor, labels: Tensor, given: Tensor) -> Tensor:
    """``(m, 2)``: the agreement of each row's own labels, and of labels drawn from the batch."""
    m, (outputs, labels, given) = len(outputs), (v.flatten(0, -2) for v in (outputs, labels, given))
    counts = given.any(1).cumsum(0)
    draws = (uniform((len(counts),), m, outputs) * counts[-1]).long()
    others = torch.searchsorted(counts, draws, right=True).clamp_max_(len(counts) - 1)
    if form.targets == "classes":
        logs, shares = outputs.log_softmax(1), given
    else:
        logs, shares = F.logsigmoid(torch.cat([-outputs, outputs], 1)), given.repeat(1, 2)
        labels = labels * form.outputs + torch.arange(form.outputs, device=labels.device)
    logs -= positive((logs.exp() * shares).sum(0) / shares.sum(0).clamp_min(1)).log()
    pairs = ((labels, given), (labels[others], given & given[others]))
    terms = [logs.gather(1, y).clamp_min_(_WORST_SURPRISE).mul_(known) for y, known in pairs]
    return torch.stack([term.view(m, -1).sum(1) for term in terms], 1)


def summarize(form: Form, outputs: Tensor, targets: Tensor) -> Summary:
    """From :func:`aligned` float32 outputs and targets."""
    sizes = (part.flatten(1).abs().amax(1) for part in (outputs, targets))
    finite = torch.maximum(*sizes) < _ABSURD
    broken = ~finite.view(-1, *[1] * (outputs.ndim - 1))
    outputs, targets = outputs.masked_fill(broken, 0), targets.masked_fill(broken, 0)
    if form.judge == "values":
        if form.positions or form.outputs > _MOST_VALUES:
            targets = (targets - outputs).flatten(1).square_().mean(1, keepdim=True).sqrt_()
            outputs = torch.zeros_like(targets)
        return Summary(outputs, targets.expand_as(outputs), finite, finite)
    labels, given = labels_in(form, targets)
    given = given & ~broken
    labelled = given.flatten(1).any(1)
    if form.judge == "agreement":
        running = _agreements(form, outputs, labels, given)
        return Summary(running, running[:, :1] * 0, labelled, finite)
    chances = F.pad(outputs, (int(form.outputs == 1), 0)).softmax(1)
    return Summary(packed(chances, labels[:, 0]), labels.to(chances), labelled, finite)
