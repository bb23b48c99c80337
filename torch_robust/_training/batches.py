"""Finding a model's head, and running the model on a user's batch."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .calls import CONVOLUTIONS

Unpack = Callable[[Any], tuple[Any, Any]]

_TARGET_KEYS = ("y", "label", "labels", "target", "targets")
_INPUT_KEYS = ("x", "input", "inputs", "image", "images", "img", "features", "data")


def unwrapped(model: nn.Module) -> nn.Module:
    """The user's own module, inside any DDP and ``torch.compile`` wrappers."""
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrapped(model.module)
    inner = getattr(model, "_orig_mod", None)
    return model if inner is None else unwrapped(inner)


def linear_layers(model: nn.Module) -> dict[str, nn.Linear]:
    return {name: part for name, part in model.named_modules() if isinstance(part, nn.Linear)}


def _layers(model: nn.Module) -> dict[str, Any]:
    """The linear and convolutional layers that can run.

    PEFT wraps a layer with its adapters, or trains a copy and keeps the ``original_module``.
    """
    layers: dict[str, Any] = {}
    for name, part in model.named_modules():
        idle = "original_module" in name.split(".") or (
            layers and name.startswith(f"{[*layers][-1]}.")
        )
        if not idle and isinstance(getattr(part, "base_layer", part), nn.Linear | CONVOLUTIONS):
            layers[name] = part
    return layers


def find_head(model: nn.Module, name: str) -> nn.Linear:
    model = unwrapped(model)
    try:
        head = model.get_submodule(name)
    except AttributeError:
        head = None
    if not isinstance(head, nn.Linear):
        problem = "is not in the model" if head is None else f"is a {type(head).__name__}"
        raise (ValueError if head is None else TypeError)(
            f"head {name!r} {problem}; name one of its nn.Linear layers: {[*linear_layers(model)]}"
        )
    return head


def find_module(model: nn.Module, name: str) -> nn.Module:
    """A head of any kind."""
    try:
        return unwrapped(model).get_submodule(name)
    except AttributeError:
        return find_head(model, name)


def _ends_a_transformer(model: nn.Module, name: str) -> bool:
    """Whether the layer lies outside the backbone of a Hugging Face model, as its head does."""
    parts = name.split(".")
    for depth in range(len(parts)):
        owner = model.get_submodule(".".join(parts[:depth]))
        backbone = getattr(type(owner), "base_model_prefix", None)
        if isinstance(backbone, str) and parts[depth] != backbone and hasattr(owner, backbone):
            return True
    return False


def predicts_words(model: nn.Module, head: nn.Module) -> bool:
    """Whether a model of Hugging Face's calls the head its output embeddings."""
    owners = (part for part in model.modules() if hasattr(type(part), "get_output_embeddings"))
    return any(owner.get_output_embeddings() is head for owner in owners)  # type: ignore[operator]


def last_linear(model: nn.Module) -> str:
    """The head's name, where only one layer can be it.

    That is the model's last layer with parameters, if every other linear layer feeds a later one,
    as far as their sizes, an ``nn.Sequential`` or a list of blocks show. Without any linear layer
    it is the last convolution.
    """
    layers = _layers(model)
    linear = {name: part for name, part in layers.items() if hasattr(part, "in_features")}
    if layers and not linear:
        return [*layers][-1]
    layers, names = linear, [*linear]
    if names and _ends_a_transformer(model, names[-1]):
        return names[-1]

    def feeds_another(name: str) -> bool:
        later = names[names.index(name) + 1 :]
        parts = name.split(".")
        scopes = [".".join(parts[:depth]) for depth in range(len(parts))]
        chains, lists = (
            [scope for scope in scopes if isinstance(model.get_submodule(scope), kind)]
            for kind in (nn.Sequential, nn.ModuleList)
        )
        return any(
            layers[other].in_features == layers[name].out_features
            or any(not chain or other.startswith(chain + ".") for chain in chains)
            or any(not other.startswith(blocks + ".") for blocks in lists)
            for other in later
        )

    ends = [name for name in names if not feeds_another(name)]
    if len(ends) != 1:
        raise ValueError(
            f"cannot tell which nn.Linear is the head; pass head= as one of {ends}"
            if ends
            else "the model has no nn.Linear to use as its head"
        )
    return ends[0]


def unpack_batch(batch: Any) -> tuple[Any, Any]:
    """The inputs and the targets of ``(x, y, ...)``, or of a dict with a usual key for targets."""
    if isinstance(batch, Mapping):
        targets = [key for key in _TARGET_KEYS if key in batch]
        if len(targets) == 1:
            rest = {key: value for key, value in batch.items() if key != targets[0]}
            return rest, batch[targets[0]]
    elif isinstance(batch, list | tuple) and len(batch) >= 2:
        return batch[0], batch[1]
    found = f"keys {[*batch]}" if isinstance(batch, Mapping) else f"a {type(batch).__name__}"
    raise ValueError(
        f"cannot find the targets in a batch with {found}; yield (inputs, targets), use one key "
        f"of {_TARGET_KEYS}, or pass unpack=lambda batch: (inputs, targets)"
    )


def call(model: nn.Module, inputs: Any) -> Any:
    """``model`` on a tensor, on a tuple of arguments, or on the entries of a dict that it takes."""
    if isinstance(inputs, tuple):
        return model(*inputs)
    if not isinstance(inputs, Mapping):
        return model(inputs)
    parameters = inspect.signature(model.forward).parameters
    named = {key: value for key, value in inputs.items() if key in parameters}
    if any(part.kind is part.VAR_KEYWORD for part in parameters.values()) and not named:
        named = dict(inputs)
    if named:
        return model(**named)
    usual = [key for key in _INPUT_KEYS if key in inputs] or [*inputs]
    return model(inputs[usual[0]] if len(usual) == 1 and "batch" not in parameters else inputs)


def moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Mapping):
        return {key: moved(part, device) for key, part in value.items()}
    if isinstance(value, list | tuple):
        parts = [moved(part, device) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    return value.to(device) if isinstance(value, Tensor) else value


@contextmanager
def evaluating(model: nn.Module, device: torch.device) -> Iterator[None]:
    """Eval mode and no autograd; each submodule's mode and the random state are put back."""
    modes = [(part, part.training) for part in model.modules()]
    devices = [] if device.type == "cpu" else [device]
    try:
        model.eval()
        with (
            torch.no_grad(),
            torch.random.fork_rng(devices, device_type=devices[0].type if devices else "cuda"),
        ):
            yield
    finally:
        for part, training in modes:  # parents come first, and may have a train() of their own
            if part.training != training:
                part.train(training)
        for part, training in modes:
            part.training = training
