"""Reading a batch's labels off the gradient at the head, for optimizers that never see them."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from .._core.numeric import positive
from .._input.text import UNLABELLED
from .._training.summaries import Form

LEAST_ROWS = 16  # to tell the form from
_NEARLY_ALL = 0.9
_BALANCED = 0.05  # a softmax's gradients sum to 0, up to this share of their sizes
_ALIKE = 2.0  # factor within which the rows' weights under a sigmoid lie
_WEAK = 0.25  # of the strongest pull in a batch; smoothing pushes a sure row back by less


def _pulls(chances: Tensor, slopes: Tensor) -> Tensor:
    """Each slope over what a hard label on its side would give. That is the row's weight."""
    return slopes.abs() / ((chances - (slopes < 0).to(chances)).abs() + 0.01)


def _under_sigmoids(outputs: Tensor, slopes: Tensor) -> bool:
    """With two possible targets, a slope is a rising function of its output, given its sign."""
    order = outputs.argsort(dim=0)
    order = order.gather(0, slopes.gather(0, order).sign().argsort(dim=0, stable=True))
    outputs, slopes = outputs.gather(0, order), slopes.gather(0, order)
    pulls = _pulls(outputs.sigmoid(), slopes)
    neighbours = slopes[1:] * slopes[:-1] > 0
    rising = (slopes.diff(dim=0) * outputs.diff(dim=0) > 0) | (
        (outputs.diff(dim=0) == 0) & (slopes.diff(dim=0) == 0)
    )
    alike = pulls[1:].maximum(pulls[:-1]) < _ALIKE * pulls[1:].minimum(pulls[:-1])
    return bool((rising & alike & neighbours).sum() > _NEARLY_ALL * neighbours.sum())


def form_of(outputs: Tensor, slopes: Tensor) -> Form:
    """From ``(n, k)`` outputs and gradients, none of whose rows is zero."""
    balanced = slopes.sum(1).abs() < _BALANCED * slopes.abs().sum(1)
    if bool(balanced.float().mean() > _NEARLY_ALL):
        return Form("classes", outputs.shape[1], False)
    return Form("tags" if _under_sigmoids(outputs, slopes) else "values", outputs.shape[1], False)


def targets_of(form: Form, outputs: Tensor, slopes: Tensor) -> Tensor:
    """``(n, 1)`` classes or ``(n, k)`` tags. A row without a gradient has none."""
    if form.targets == "classes":
        slope, labels = slopes.min(1, keepdim=True)
        pulls = _pulls(outputs.softmax(1).gather(1, labels), slope)
        guess = outputs.argmax(1, keepdim=True)
    else:
        labels, pulls, guess = slopes < 0, _pulls(outputs.sigmoid(), slopes), outputs > 0
    strongest = positive(pulls.amax(0))
    targets = labels.where(pulls > _WEAK * strongest, guess).to(outputs)
    return targets.masked_fill_(~slopes.any(1, keepdim=True), UNLABELLED)


def classes_of(form: Form, outputs: Tensor, slopes: Tensor) -> Tensor:
    """Each row's class. Of tags, it is the one that is pulled up hardest, or 0 for none."""
    targets = targets_of(form, outputs, slopes).clamp_min_(0)
    if form.targets == "classes":
        return targets[:, 0].long()
    return F.pad(slopes.masked_fill(targets == 0, torch.inf), (1, 0), value=1e30).argmin(1)
