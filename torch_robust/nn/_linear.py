"""Linear heads with a robust ``fit``."""

from __future__ import annotations

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._input.options import check_choice
from .._input.sparse import is_sparse, sparse_linear
from .._results.fit import Fit
from .._training.head import check_loss, fit_head, loss_for_labels
from .._training.task import classification_loss


class _Head(nn.Linear):
    loss = "squared"
    _automatic = False  # whether the form of the labels may choose another loss

    @classmethod
    def from_linear(cls, layer: nn.Linear, **kwargs: Any) -> Self:
        """A head with a copy of ``layer``'s weights; ``kwargs`` go to the constructor."""
        if not isinstance(layer, nn.Linear):
            raise TypeError(f"layer must be an nn.Linear, not {type(layer).__name__}")
        # The meta device skips the initialisation, which would draw random numbers.
        head = cls(layer.in_features, layer.out_features, layer.bias is not None, "meta", **kwargs)
        head.weight, head.bias = copy.deepcopy(layer.weight), copy.deepcopy(layer.bias)
        return head.train(layer.training)

    def forward(self, input: Tensor) -> Tensor:
        """As ``nn.Linear``, but ``input`` may also be a sparse matrix of any real dtype."""
        if not torch.jit.is_scripting():  # noqa: SIM102, as TorchScript skips only a whole branch
            if is_sparse(input):
                return self._of_sparse(input)
        return nn.functional.linear(input, self.weight, self.bias)

    def _of_sparse(self, input: Any) -> Tensor:
        if tuple(input.shape[-1:]) != (self.in_features,):
            raise ValueError(
                f"input has shape {tuple(input.shape)}, but the head needs "
                f"{self.in_features} columns"
            )
        output = sparse_linear("input", input, self.weight).to(self.weight.dtype)
        return output if self.bias is None else output + self.bias

    def fit(self, features: Any, targets: Any = None, **options: Any) -> Fit:
        """Fit to ``(n, in_features)`` rows, and write the weight and the bias in place.

        ``options`` are those of :func:`torch_robust.fit`. On an error the old weights stay.
        """
        if self._automatic and "loss" not in options:
            options["loss"] = loss_for_labels(self, targets, options)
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
        out_features: the number of classes or of tags, or 1 for the single logit of two classes.
        bias: whether there is an intercept.
        device: as for ``nn.Linear``.
        dtype: as for ``nn.Linear``.
        loss: ``"logistic"`` or ``"hinge"`` for two classes or for tags, or ``"cross_entropy"``.
            ``"auto"`` is logistic for two classes and for tags, and cross-entropy for more classes
            and for soft labels.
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
        automatic = loss == "auto"
        loss = classification_loss(out_features) if automatic else loss
        check_loss(loss, out_features)
        super().__init__(in_features, out_features, bias, device, dtype)
        self.loss, self._automatic = loss, automatic

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, loss={self.loss!r}"
