"""An autoregression as a module."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from .._core.lags import forecast
from .._input.convert import as_tensor, row_index
from .._input.options import check_count
from .._results.ar import ARFit
from .._series.api import fit_ar


class RobustAR(nn.Module):
    """Autoregressions with a robust :meth:`fit`.

    Args:
        order: the number of lags.
        num_series: how many series, each with its own coefficients; ``None`` is a single one.
        device: of the parameters.
        dtype: of the parameters.

    Attributes:
        weight: ``(order,)`` or ``(num_series, order)``; ``weight[..., 0]`` is lag 1.
        bias: ``()`` or ``(num_series,)``.
        history: a buffer with the last ``order`` cleaned values of the fitted series.

    Example:
        >>> series = 0.9 ** torch.arange(30.0)
        >>> model = RobustAR(1)
        >>> result = model.fit(series)
        >>> torch.allclose(model.forecast(2), 0.9 ** torch.tensor([30.0, 31.0]), atol=1e-5)
        True
    """

    history: Tensor

    def __init__(
        self,
        order: int,
        num_series: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.order = check_count("order", order)
        shape = () if num_series is None else (check_count("num_series", num_series),)
        self.weight = nn.Parameter(torch.zeros(*shape, order, device=device, dtype=dtype))
        self.bias = nn.Parameter(torch.zeros(shape, device=device, dtype=dtype))
        self.register_buffer("history", torch.zeros_like(self.weight))

    def fit(
        self, series: Any, *, method: str = "auto", contamination: float | str = "auto"
    ) -> ARFit:
        """Fit to ``(n,)`` or ``(num_series, n)`` values, and write the parameters in place."""
        if not hasattr(series, "columns") and row_index(series) is None:
            series = as_tensor("series", series, self.weight.device)
        result = fit_ar(series, self.order, method=method, contamination=contamination)
        if result.coef.shape != self.weight.shape:
            raise ValueError(
                f"series has shape {tuple(result.cleaned.shape)}, but the module needs "
                f"{(*self.bias.shape, 'n')}; set num_series to match"
            )
        values = (result.coef, result.intercept, result.cleaned[..., -self.order :])
        values = tuple(value.to(self.weight) for value in values)  # type: ignore[assignment]
        if not all(bool(value.isfinite().all()) for value in values):
            raise ValueError(f"the fit overflows {self.weight.dtype}; call float() on the module")
        with torch.no_grad():
            for target, value in zip((self.weight, self.bias, self.history), values, strict=True):
                target.copy_(value)
        return result

    def forward(self, history: Tensor, steps: int = 1) -> Tensor:
        """The ``(..., steps)`` expected values after ``(..., n)`` points, taken as they are."""
        if history.ndim == 0 or history.shape[-1] < self.order:
            raise ValueError(f"history has shape {tuple(history.shape)}; give {self.order} points")
        return forecast(history, self.weight, self.bias, check_count("steps", steps))

    def forecast(self, steps: int) -> Tensor:
        """The ``(..., steps)`` expected values after the fitted series, from its cleaned end."""
        return self.forward(self.history, steps)

    def extra_repr(self) -> str:
        return f"order={self.order}" + "".join(f", num_series={n}" for n in self.bias.shape)
