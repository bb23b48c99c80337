"""Finding the last linear layer in the graph behind some losses, when no head was named."""

from __future__ import annotations

from collections import deque
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

_MOST_NODES = 64


def _parameter_behind(node: Any) -> Tensor | None:
    """The leaf under a chain of transposes and casts."""
    while node is not None and node.name() in ("TBackward0", "ToCopyBackward0"):
        node = node.next_functions[0][0]
    return getattr(node, "variable", None)


def last_linear_call(losses: Tensor) -> tuple[Tensor, Tensor, GradientEdge] | None:
    """The layer's input, its output, and the place to ask for the output's gradient.

    It is ``None`` if there is no trainable layer with a row for each loss, as in compiled code.
    """
    nodes: deque[Any] = deque([losses.grad_fn])
    for _ in range(_MOST_NODES):
        if not nodes or nodes[0] is None:
            break
        node = nodes.popleft()
        inputs = [earlier for earlier, _ in node.next_functions]
        if node.name() not in ("AddmmBackward0", "MmBackward0"):
            nodes.extend(earlier for earlier in inputs if earlier is not None)
            continue
        biased, weight = len(inputs) == 3, _parameter_behind(inputs[-1])
        if weight is None or inputs[-1].name() != "TBackward0":
            break
        features = (node._saved_mat1 if biased else node._saved_self).detach()
        bias = _parameter_behind(inputs[0]) if biased else None
        if len(features) != len(losses):
            break
        with torch.no_grad():
            outputs = features.to(weight) @ weight.T + (0 if bias is None else bias)
        return features, outputs, GradientEdge(node, 0)
    return None
