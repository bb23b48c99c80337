"""Checking a guess at the head, the targets and the task against the loss's gradient.

The gradient at the head's output shows the targets as the loss really used them. Under any usual
loss it pulls an output towards its target, whatever the weights, the smoothing or the scale.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .._input.text import UNLABELLED
from .summaries import Form, are_distributions, labels_in

LEAST_UNITS = 8  # rows or positions, to check a guess on
_NEARLY_ALL = 0.9
_SURE = 0.6  # chance of its own label, from which smoothing may push a row back
_EXACT, _ALIKE = 0.999, 0.7  # a cosine, and a rank correlation
_MOST_NUMBERS, _MOST_UNITS = 2**16, 4096  # of one batch, that are copied


class Units(NamedTuple):
    """``(u, k)`` outputs, their targets and gradients, for rows or positions that the loss used."""

    outputs: Tensor
    targets: Tensor
    gradient: Tensor
    missing: Tensor


def units_of(outputs: Tensor, targets: Tensor, gradient: Tensor) -> Units:
    """From aligned tensors. It reads the host, which only the first steps have to do."""
    most = min(max(_MOST_NUMBERS // outputs.shape[-1], 4 * LEAST_UNITS), _MOST_UNITS)
    sizes = torch.linalg.vector_norm(gradient.detach(), torch.inf, -1)
    used = (sizes > 0) & sizes.isfinite()
    index = used.cpu().nonzero()[:most].unbind(1)
    outputs, targets, gradient = (
        part.detach()[index].float().cpu() for part in (outputs, targets, gradient)
    )
    # A loss that leaves out a missing target does as if that were met exactly.
    missing = (
        targets.isnan() & (gradient == 0) if targets.shape == outputs.shape else targets > torch.inf
    )
    parts = (
        outputs,
        torch.where(missing, outputs[:, : targets.shape[1]], targets),
        gradient,
        missing,
    )
    finite = outputs.isfinite().all(1) & parts[1].isfinite().all(1)
    return Units(*(part[finite] for part in parts))


def _nearly_all(agrees: Tensor) -> bool:
    return bool(agrees.float().mean() >= _NEARLY_ALL)


def _are_classes(form: Form, units: Units, declared: bool) -> bool:
    outputs, targets, gradient, _ = units
    if form.outputs == 1 or not (targets.shape[1] == 1 or are_distributions(targets)):
        return False
    labels, given = labels_in(form, targets)
    chances = outputs.softmax(1)
    agrees = (gradient.argmin(1, keepdim=True) == labels) | (chances.gather(1, labels) > _SURE)
    if not _nearly_all(agrees):  # smoothing with class weights pulls all rows to the rare classes
        agrees = (gradient - gradient.mean(0)).argmin(1, keepdim=True) == labels
    if targets.shape[1] > 1:
        agrees |= (
            F.cosine_similarity(gradient / gradient.abs().amax(), chances - targets)[:, None]
            > _NEARLY_ALL
        )
        if not declared:  # one-hot rows may as well be tags, or values
            agrees &= gradient.sum(1, keepdim=True).abs() < 0.05 * gradient.abs().sum(1, True)
    return _nearly_all(agrees & given)


def _are_tags(form: Form, units: Units) -> bool:
    outputs, targets, gradient, _ = units
    used = (gradient != 0) & (targets != UNLABELLED)
    in_range = (((targets >= 0) & (targets <= 1)) | (targets == -1) | ~used).all()
    if targets.shape != outputs.shape or not in_range:
        return False
    chances, side = outputs.sigmoid(), 2 * labels_in(form, targets)[0] - 1
    agrees = gradient.sign() == (chances - targets.clamp_min(0)).sign()
    return _nearly_all((agrees | ((outputs * side).sigmoid() > _SURE))[used])


def _are_values(units: Units) -> bool:
    """The loss may also see the targets rescaled, or through a link."""
    residuals, gradient = (units.outputs - units.targets).flatten(), units.gradient.flatten()
    ranks = torch.stack([values.argsort().argsort().float() for values in (residuals, gradient)])
    alike = bool(ranks.corrcoef()[0, 1] > _ALIKE)
    return alike or _nearly_all((gradient.sign() == residuals.sign())[gradient != 0])


def confirmed_form(units: Units, task: str, positions: bool) -> Form | None:
    """The form that the gradient bears out, among those that ``task`` allows."""
    k, gradient = units.outputs.shape[1], units.gradient / units.gradient.abs().amax()
    classes, tags, values = (Form(name, k, positions) for name in ("classes", "tags", "values"))
    if task != "regression" and _are_classes(classes, units, task == "classification"):
        return classes
    residuals = units.outputs - units.targets
    squared = F.cosine_similarity(gradient.flatten(), residuals.flatten(), 0) > _EXACT
    if task != "regression" and not (squared and task == "auto") and _are_tags(tags, units):
        return tags
    shaped = units.targets.shape == units.outputs.shape or task == "regression"
    return (
        values._replace(masked=bool(units.missing.any()))
        if task != "classification" and shaped and _are_values(units)
        else None
    )
