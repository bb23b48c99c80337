"""The result of ``fit_ar``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from .._core.batch import Layout
from .._core.lags import forecast
from .._input.options import check_count
from .calendar import Calendar
from .frame import frame_of
from .state import check_stamp, stamp
from .summary import listed


@dataclass(eq=False, repr=False, kw_only=True)
class ARFit:
    """``y[t] = intercept + sum_j coef[j] * y[t - 1 - j] + noise``, for each series.

    Attributes:
        coef: ``(..., order)``; ``coef[..., 0]`` is lag 1. With ``order="auto"`` it is as long as
            the largest chosen order, and zero past each series' own.
        intercept: ``(...)``.
        order: ``(...)``.
        additive: ``(..., n)`` bool: wrong readings, which the series itself never took.
        innovations: ``(..., n)`` bool: real shocks, which the following points carry on from.
        missing: ``(..., n)`` bool: the NaN points. They are not outliers.
        cleaned: ``(..., n)``, with additive outliers and missing points filled in by the model.
        scores: ``(..., n)``, each point's distance from what is expected, in standard deviations.
        scale: ``(...)``, the standard deviation of the noise.
        converged: ``(...)`` bool.
        n_iter: ``(...)`` rounds of the search for outliers.
    """

    coef: Tensor
    intercept: Tensor
    order: Tensor
    additive: Tensor
    innovations: Tensor
    missing: Tensor
    cleaned: Tensor
    scores: Tensor
    scale: Tensor
    converged: Tensor
    n_iter: Tensor
    _calendar: Calendar | None = None

    @property
    def dates(self) -> Any:
        """The pandas index of the ``n`` points, sorted and without gaps; ``None`` without dates."""
        return self._calendar and self._calendar.dates

    @property
    def outliers(self) -> Tensor:
        """``(..., n)`` bool: the time points of either kind of outlier."""
        return self.additive | self.innovations

    @property
    def weights(self) -> Tensor:
        """``(..., n)``: 1 at the points that the fit trusts, else 0."""
        return (~(self.outliers | self.missing)).to(self.coef.dtype)

    @property
    def contamination(self) -> Tensor:
        """``(...)``, the outliers' share of the points that are not missing."""
        return self.outliers.sum(-1).to(self.coef.dtype) / (~self.missing).sum(-1).clamp_min(1)

    def forecast(self, steps: int) -> Tensor:
        """``(..., steps)`` expected values, following on from the cleaned series."""
        return forecast(self.cleaned, self.coef, self.intercept, check_count("steps", steps))

    def forecast_stderr(self, steps: int) -> Tensor:
        """``(..., steps)`` standard deviations of the forecast's error, from the noise alone."""
        shock = torch.nn.functional.pad(self.scale[..., None], (self.coef.shape[-1] - 1, 0))
        echo = forecast(shock, self.coef, self.intercept * 0, check_count("steps", steps))
        return torch.cat([shock[..., -1:], echo[..., :-1]], -1).square().cumsum(-1).sqrt()

    def forecast_frame(self, steps: int) -> Any:
        """A pandas frame of ``forecast`` and ``stderr`` on the dates that follow the series.

        Several series come one after another, with their position as the index's first level.
        """
        if self._calendar is None:
            raise ValueError("the series had no index of dates; use forecast")
        columns = {"forecast": self.forecast(steps), "stderr": self.forecast_stderr(steps)}
        return frame_of({}, columns, None, self._calendar.following(steps))

    def summary(self) -> str:
        """A readable report of the first few series."""
        count, n = self.scale.numel(), self.cleaned.shape[-1]
        layout, leading = Layout(tuple(self.scale.shape)), self.scale.ndim
        flat = {name: layout.flatten(v, v.ndim - leading) for name, v in self._tensors().items()}
        lines = [f"Robust autoregression: {count} series of {n} points"]
        for i in range(min(count, 4)):
            coef = ", ".join(f"{c:.4g}" for c in flat["coef"][i, : flat["order"][i]].tolist())
            found = _finding(int(flat["additive"][i].sum()), int(flat["innovations"][i].sum()))
            lines += [
                f"series {i}: lags [{coef}], intercept {flat['intercept'][i]:.4g}, "
                f"scale {flat['scale'][i]:.4g}{'' if flat['converged'][i] else ', NOT converged'}",
                f"  found {found}",
                *(
                    f"  {name}: {listed(flat[name][i]) or 'none'}"
                    for name in ("additive", "innovations", "missing")
                ),
            ]
        return "\n".join(lines)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values for ``torch.save``; they load with ``weights_only=True``."""
        tensors = {name: value.clone() for name, value in self._tensors().items()}
        return stamp("ARFit") | tensors | {"calendar": self._calendar and self._calendar.stored()}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> ARFit:
        """The fit that :meth:`state_dict` saved."""
        state = check_stamp(state, "ARFit")
        calendar = state.get("calendar") and Calendar.restored(state["calendar"])
        return cls(**{name: state[name] for name in _TENSORS}, _calendar=calendar)

    def _tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in _TENSORS}

    def __repr__(self) -> str:
        flagged = f"{int(self.outliers.sum())} of {self.outliers.numel()}"
        return f"ARFit(coef={tuple(self.coef.shape)}, outliers={flagged})"


_TENSORS = [part.name for part in fields(ARFit) if part.name != "_calendar"]


def _finding(wrong: int, shocks: int) -> str:
    kinds = (
        (wrong, "wrong reading", "replaced"),
        (shocks, "shock", "kept in the series and left out of the fit"),
    )
    parts = [f"{n} {name}{'s' * (n > 1)} ({action})" for n, name, action in kinds if n]
    return " and ".join(parts) or "nothing: this is the plain least-squares fit"
