"""Fitting an ``nn.Linear`` and writing the result into it."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._fit import fit
from .._input.convert import as_tensor
from .._input.data import is_streamed
from .._input.options import LOSSES, check_choice
from .._results.fit import Fit


def classification_loss(outputs: int) -> str:
    return "logistic" if outputs <= 2 else "cross_entropy"


def check_loss(loss: str, outputs: int) -> None:
    check_choice("loss", loss, LOSSES)
    possible = {
        "squared": True,
        "poisson": outputs == 1,
        "cross_entropy": outputs >= 2,
    }.get(loss, outputs <= 2)
    if not possible:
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


def _check_shapes(layer: nn.Linear, features: Any, targets: Any, loss: str) -> None:
    shape, wanted = tuple(np.shape(features)), layer.in_features
    if len(shape) != 2 or shape[1] != wanted:
        raise ValueError(f"features has shape {shape}, but the head needs (n, {wanted})")
    outputs, shape = layer.out_features if loss == "squared" else 1, tuple(np.shape(targets))
    if len(shape) > 2 or (*shape, 1)[1:2] != (outputs,):
        raise ValueError(f"targets has shape {shape}, but the head needs (n, {outputs})")


def fit_head(layer: nn.Linear, features: Any, targets: Any, loss: str, **options: Any) -> Fit:
    """Fit, and only then write: on any error the layer keeps its old weights."""
    check_loss(loss, layer.out_features)
    check_writable(layer, options)
    device = layer.weight.device
    if targets is not None and not (hasattr(features, "columns") and device.type == "cpu"):
        targets = as_tensor("targets", targets, device)  # beside a frame, fit compares the indexes
    if not is_streamed(features, targets) and not hasattr(features, "columns"):
        features = as_tensor("features", features, device)
    if targets is not None and options.get("group") is None:
        _check_shapes(layer, features, targets, loss)
    if loss == "cross_entropy":
        options["num_classes"] = layer.out_features
    result = fit(features, targets, loss, bias=layer.bias is not None, **options)
    weight = result.coef.detach().reshape(-1, result.coef.shape[-1])
    bias = result.intercept.detach().reshape(-1)
    if loss in ("logistic", "hinge") and layer.out_features == 2:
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
