"""Linear heads with a robust ``fit``."""

from __future__ import annotations

import copy
from typing import Any, Self

import torch
from torch import nn

from .._input.options import check_choice
from .._results.fit import Fit
from .._training.head import check_loss, classification_loss, fit_head


class _Head(nn.Linear):
    loss = "squared"

    @classmethod
    def from_linear(cls, layer: nn.Linear, **kwargs: Any) -> Self:
        """A head with a copy of ``layer``'s weights; ``kwargs`` go to the constructor."""
        if not isinstance(layer, nn.Linear):
            raise TypeError(f"layer must be an nn.Linear, not {type(layer).__name__}")
        # The meta device skips the initialisation, which would draw random numbers.
        head = cls(layer.in_features, layer.out_features, layer.bias is not None, "meta", **kwargs)
        head.weight, head.bias = copy.deepcopy(layer.weight), copy.deepcopy(layer.bias)
        return head.train(layer.training)

    def fit(self, features: Any, targets: Any = None, **options: Any) -> Fit:
        """Fit to ``(n, in_features)`` rows, and write the weight and the bias in place.

        ``options`` are those of :func:`torch_robust.fit`. On an error the old weights stay.
        """
        return fit_head(self, features, targets, options.pop("loss", self.loss), **options)


class RobustLinear(_Head):
    """An ``nn.Linear`` for regression, with :meth:`fit`.

    Example:
        >>> x = torch.linspace(0, 1, 40)[:, None]
        >>> y = 2 * x - 1
        >>> y[3] = 30.0
        >>> head = RobustLinear(1, 1)
        >>> head.fit(x, y).outliers.nonzero()[:, 0], head.weight.detach().round(decimals=3)
        (tensor([3]), tensor([[2.]]))
    """


class RobustClassifier(_Head):
    """An ``nn.Linear`` whose outputs are logits, with :meth:`fit`.

    Args:
        in_features: the number of features.
        out_features: the number of classes, or 1 for the single logit of two classes.
        bias: whether there is an intercept.
        device: as for ``nn.Linear``.
        dtype: as for ``nn.Linear``.
        loss: ``"logistic"`` or ``"hinge"`` for two classes, or ``"cross_entropy"``. ``"auto"``
            is logistic for two classes and cross-entropy for more.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int = 1,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        loss: str = "auto",
    ) -> None:
        check_choice("loss", loss, ("auto", "logistic", "hinge", "cross_entropy"))
        loss = classification_loss(out_features) if loss == "auto" else loss
        check_loss(loss, out_features)
        super().__init__(in_features, out_features, bias, device, dtype)
        self.loss = loss

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, loss={self.loss!r}"
