"""Fitting an ``nn.Linear`` and writing the result into it."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._fit import fit
from .._input.convert import as_tensor
from .._input.data import is_streamed
from .._input.options import CLASSIFYING, LOSSES, POWERS, check_choice
from .._input.ranks import on_all_ranks, shards_of
from .._input.sparse import is_sparse
from .._input.tag_lists import RowLists, listed_shape
from .._input.text import Vocabulary, is_text
from .._results.fit import Fit
from .task import classification_loss, classifier_loss


def check_loss(loss: str, outputs: int) -> None:
    check_choice("loss", loss, LOSSES)
    if (loss in POWERS and outputs != 1) or (loss == "cross_entropy" and outputs < 2):
        raise ValueError(
            f"loss={loss!r} cannot fit a head with {outputs} outputs; use "
            f"loss={classification_loss(outputs)!r} for classes, or loss='squared' for values"
        )


def check_writable(layer: nn.Linear, options: dict[str, Any]) -> None:
    for name in ("bias", "num_classes"):
        if name in options:
            raise TypeError(f"{name} is decided by the layer; leave it out")
    if not isinstance(layer.weight, nn.Parameter):
        raise TypeError("the head's weight is computed by a parametrization; remove it first")


def _check_features(layer: nn.Linear, features: Any) -> None:
    shape, wanted = tuple(np.shape(features)), layer.in_features
    if len(shape) != 2 or shape[1] != wanted:
        raise ValueError(f"features has shape {shape}, but the head needs (n, {wanted})")


def _check_targets(layer: nn.Linear, targets: Any, loss: str) -> None:
    outputs, shape = layer.out_features, tuple(np.shape(targets))
    columns, remedy = [outputs], ""
    if loss == "cross_entropy":
        columns = [1, outputs]
    elif loss in CLASSIFYING and outputs <= 2:
        columns = [1, 2]
    elif loss in CLASSIFYING:
        remedy = f" tags under loss={loss!r}; for one class a row use loss='cross_entropy'"
    if len(shape) > 2 or (*shape, 1, 1)[1] not in columns:
        wanted_shapes = " or ".join(f"(n, {count})" for count in columns)
        raise ValueError(f"targets has shape {shape}, but the head needs {wanted_shapes}{remedy}")


def loss_for_labels(layer: nn.Linear, targets: Any, options: dict[str, Any]) -> str:
    """The loss of a classifier that was given none. A loader's targets are taken to be classes."""
    shards, device = shards_of(options.get("group")), layer.weight.device

    lists = RowLists()
    numbers = on_all_ranks(shards, lambda: lists.encode(None, targets))
    if lists.need_tags(shards):
        return "logistic"

    def read() -> tuple[Tensor, Tensor | None]:
        given = lists.decode(np.ravel(numbers)) if lists.rows else targets
        labels = Vocabulary().encode("targets", [] if given is None else given, device)
        trials = options.get("var_weight")
        return labels, None if trials is None else as_tensor("var_weight", trials).to(device)

    return classifier_loss(*on_all_ranks(shards, read), layer.out_features, shards)


def fit_head(layer: nn.Linear, features: Any, targets: Any, loss: str, **options: Any) -> Fit:
    """Fit, and only then write: on any error the layer keeps its old weights."""
    check_loss(loss, layer.out_features)
    check_writable(layer, options)
    device = layer.weight.device
    framed = hasattr(features, "columns") and device.type == "cpu"  # fit compares the indexes
    listed = listed_shape(targets) if loss in CLASSIFYING else ()  # fit tells tags from a matrix
    if targets is not None and not (framed or listed or is_text(targets)):
        targets = as_tensor("targets", targets, device)
    if not (is_streamed(features, targets) or hasattr(features, "columns") or is_sparse(features)):
        features = as_tensor("features", features, device)
    if targets is not None and options.get("group") is None:
        _check_features(layer, features)
        if not listed:
            _check_targets(layer, targets, loss)
        elif listed != tuple(np.shape(features))[:1]:
            raise ValueError(f"targets has lists in the shape {listed}; give one for each row")
    if loss in CLASSIFYING and layer.out_features > 1:
        options["num_classes"] = layer.out_features
    result = fit(features, targets, loss, bias=layer.bias is not None, **options)
    weight = result.coef.detach().reshape(-1, result.coef.shape[-1])
    bias = result.intercept.detach().reshape(-1)
    if loss in ("logistic", "hinge") and layer.out_features == 2 and len(weight) == 1:
        weight, bias = torch.cat([-weight, weight]) / 2, torch.cat([-bias, bias]) / 2
    _write(layer, weight.to(layer.weight), bias.to(layer.weight))
    return result


def _write(layer: nn.Linear, weight: Tensor, bias: Tensor) -> None:
    if weight.shape != layer.weight.shape:
        raise ValueError(
            f"the data gives weights of shape {tuple(weight.shape)}, but the head has "
            f"{tuple(layer.weight.shape)}; match its in_features and out_features"
        )
    if not bool(weight.isfinite().all() & bias.isfinite().all()):
        raise ValueError(
            f"the fitted weights overflow the head's {layer.weight.dtype}; call head.float(), or "
            "rescale the data"
        )
    with torch.no_grad():
        layer.weight.copy_(weight)
        if layer.bias is not None:
            layer.bias.copy_(bias)
