"""Pictures of what a fit found. Needs the ``plot`` extra. Each function returns its figure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._core.linalg import factorize
from ._core.numeric import widest
from ._core.rows import Rows
from ._input.convert import as_tensor
from ._input.options import check_count
from ._results.ar import ARFit
from ._results.fit import Fit
from ._series.dates import as_dates

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("torch_robust.plot needs matplotlib: install the 'plot' extra") from error

__all__ = ["leverage_map", "score_histogram", "series", "suspect_images"]

_KEPT, _FLAGGED, _OTHER = "#3b75af", "#d1462f", "#e8a020"


def _rows(values: Tensor) -> Tensor:
    if values.ndim != 1:
        raise ValueError(f"the result is a batch of shape {tuple(values.shape)}; plot one problem")
    return values.detach().cpu()


def _canvas(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> tuple[Any, Axes]:
    return plt.subplots(figsize=size, layout="constrained") if ax is None else (ax.figure, ax)


def _decades(top: float) -> tuple[list[float], list[str]]:
    powers = math.ceil(math.log10(top))
    ticks = [0.0, *(10.0**power for power in range(0, powers + 1, powers // 8 + 1))]
    return ticks, [f"{tick:g}" for tick in ticks]


def _score_name(result: Any) -> str:
    if not isinstance(result, Fit):
        return "score"
    classes = result.suggested_labels is not None
    return "log-odds that the row is corrupt" if classes else "residual, in standard deviations"


def score_histogram(result: Any, *, bins: int = 60, ax: Axes | None = None) -> Figure:
    """The scores of kept and flagged rows, with the cut-off between them.

    ``result`` is a ``Fit``, a ``RowTracker`` or a ``RobustFilter``. Infinite scores are left out.
    """
    scores, flagged = _rows(result.scores).double(), _rows(result.outliers)
    cutoff, shown = float(getattr(result, "cutoff", 0.0)), scores.isfinite()
    low, high = (
        float(f(torch.cat([scores[shown], scores.new_tensor([cutoff])])))
        for f in (torch.min, torch.max)
    )
    figure, ax = _canvas(ax)
    edges = torch.linspace(low, high + 1e-6, bins + 1, dtype=scores.dtype, device="cpu")
    if cutoff > 0 and low >= 0 and high > 5 * cutoff:  # residuals can be orders of magnitude out
        edges = (edges / high * math.asinh(high)).sinh()
        ax.set_xscale("asinh")
        ax.set_xticks(*_decades(high))
        ax.set_xlim(0, high * 1.1)
    ax.hist(
        [scores[shown & ~flagged].numpy(), scores[shown & flagged].numpy()],
        bins=edges.tolist(),
        stacked=True,
        log=True,
        color=[_KEPT, _FLAGGED],
        label=[f"kept ({int((~flagged).sum())})", f"flagged ({int(flagged.sum())})"],
    )
    ax.axvline(cutoff, color="black", linestyle="--", linewidth=1, label="cut-off")
    ax.set(xlabel=_score_name(result), ylabel="rows")
    ax.legend()
    return figure


def leverage_map(result: Fit, x: Any, *, ax: Axes | None = None) -> Figure:
    """Each row's score against its distance from the kept rows' features.

    Wrong targets are at the top left, poisoned features at the top right, and unusual but sound
    rows at the bottom right.
    """
    scores, flagged, weights = (_rows(v) for v in (result.scores, result.outliers, result.weights))
    features = as_tensor("x", x).detach().cpu().to(widest(scores.device))
    if features.shape != (len(scores), result.coef.shape[-1]):
        raise ValueError(f"x has shape {tuple(features.shape)}; pass the features that were fitted")
    shown, share = scores.isfinite(), (weights / weights.sum()).to(features.dtype)[None]
    features = features.masked_fill(~shown[:, None], 0)
    rows = Rows((features - share @ features)[None], features.dtype)
    gram = rows.gram(share)
    distance = rows.norms(factorize(gram, 1e-6 * gram.diagonal(0, -2, -1)).root)[0]
    figure, ax = _canvas(ax)
    for chosen, colour, name in ((~flagged, _KEPT, "kept"), (flagged, _FLAGGED, "flagged")):
        across, up = (values[chosen & shown].numpy() for values in (distance, scores))
        ax.scatter(across, up, s=10, color=colour, alpha=0.6, linewidths=0, label=name)
    ax.axhline(float(result.cutoff), color="black", linestyle="--", linewidth=1, label="cut-off")
    if result.suggested_labels is None and scores[shown].max() > 5 * result.cutoff:
        ax.set_yscale("asinh")
        top = float(scores[shown].max())
        ax.set_yticks(*_decades(top))
        ax.set_ylim(0, 1.5 * top)
    ax.set(xlabel="leverage: Mahalanobis distance from the kept rows", ylabel=_score_name(result))
    ax.legend()
    return figure


def _picture(item: Any) -> Tensor:
    """An image as ``(h, w)`` or ``(h, w, 3)`` in [0, 1], from either order of channels."""
    image = as_tensor("images", item[0] if isinstance(item, tuple) else item).detach().cpu().float()
    if image.ndim == 3 and image.shape[0] in (1, 3, 4):
        image = image.permute(1, 2, 0)
    if not (image.ndim == 2 or (image.ndim == 3 and image.shape[-1] in (1, 3, 4))):
        raise ValueError(
            f"an image has shape {tuple(image.shape)}; give (h, w), (c, h, w) or (h, w, c)"
        )
    image = image.nan_to_num(0, 0, 0).squeeze(-1)
    return (image - image.min()) / (image.max() - image.min()).clamp_min(1e-12)


def suspect_images(
    result: Any,
    images: Any,
    labels: Any = None,
    *,
    count: int = 24,
    class_names: Sequence[str] | None = None,
) -> Figure:
    """The images with the highest scores, titled with their given and suggested labels.

    Args:
        result: a ``Fit``, a ``RowTracker`` or a ``RobustFilter``.
        images: indexed like the rows: a tensor, an array, or a dataset of ``(image, ...)``.
        labels: the given labels.
        count: how many to show.
        class_names: shown in place of the class numbers.
    """
    scores, flagged = _rows(result.scores), _rows(result.outliers)
    if len(images) != len(scores):
        raise ValueError(
            f"there are {len(images)} images for {len(scores)} rows; give one for each"
        )
    order = scores.argsort(descending=True, stable=True)[: check_count("count", count)].tolist()
    pictures = [_picture(images[index]) for index in order]
    suggested = getattr(result, "suggested_labels", None)
    columns = min(len(order), 8)
    lines = math.ceil(len(order) / columns)
    figure, axes = plt.subplots(
        lines, columns, figsize=(1.25 * columns, 1.55 * lines), squeeze=False, layout="constrained"
    )

    def name(label: Any) -> str:
        return str(int(label)) if class_names is None else class_names[int(label)]

    for ax in axes.flat:
        ax.axis("off")
    for ax, index, picture in zip(axes.flat, order, pictures, strict=False):
        ax.imshow(picture.numpy(), cmap="gray_r")
        title = [f"row {index}" if labels is None else f"labelled {name(labels[index])}"]
        title += [] if suggested is None else [f"suggested {name(suggested[index])}"]
        ax.set_title("\n".join(title), fontsize=9, color=_FLAGGED if flagged[index] else "black")
    return figure


def series(result: ARFit, values: Any, *, steps: int = 0, ax: Axes | None = None) -> Figure:
    """A series with its outliers and cleaned values, and ``steps`` of forecast with a 95% band."""
    if result.dates is not None and hasattr(values, "reindex"):
        values = values.set_axis(as_dates(values.index)).reindex(result.dates)
    cleaned, observed = _rows(result.cleaned), as_tensor("values", values).detach().cpu()
    if observed.shape != cleaned.shape:
        raise ValueError(
            f"values has shape {tuple(observed.shape)}; pass the series that was fitted"
        )
    figure, ax = _canvas(ax, (9.0, 3.6))
    ax.plot(observed.numpy(), color="0.75", linewidth=0.8, label="observed")
    ax.plot(cleaned.numpy(), color=_KEPT, linewidth=1, label="cleaned")
    kinds = (
        (result.additive, _FLAGGED, "o", "additive outlier"),
        (result.innovations, _OTHER, "^", "innovation"),
    )
    for mask, colour, marker, label in kinds:
        if len(times := mask.cpu().nonzero()[:, 0]):
            ax.plot(
                times.numpy(),
                observed[times].numpy(),
                marker,
                color=colour,
                markersize=5,
                label=label,
            )
    if steps:
        future, times = (
            result.forecast(steps).cpu(),
            torch.arange(steps, device="cpu") + len(cleaned),
        )
        reach = 1.96 * result.forecast_stderr(steps).cpu()
        ax.plot(times.numpy(), future.numpy(), color="#3a923a", label="forecast")
        ax.fill_between(
            times.numpy(),
            (future - reach).numpy(),
            (future + reach).numpy(),
            color="#3a923a",
            alpha=0.2,
            linewidth=0,
        )
    ax.set(xlabel="time")
    ax.legend(fontsize=8)
    return figure
