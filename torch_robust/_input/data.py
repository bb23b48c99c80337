"""The caller's features, targets and weights as one flat batch, checked but not yet screened."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm import tqdm

from .._core.batch import Layout, layout_of
from .._core.rows import Stream, block_size
from .convert import as_tensor, column_names, device_of, result_dtype
from .loaders import in_dataset_order, start_reading
from .options import Options

MAX_COLUMNS = 16384  # the d by d matrices of a dense fit take 2 GB each at this size


@dataclass(frozen=True)
class Data:
    """One call's data.

    Attributes:
        x: ``(B, n, d)`` in the caller's dtype.
        y: ``(B, k, n)`` in the caller's dtype.
        weights: ``(B, n)``, if any were given.
        layout: the caller's shapes.
        dtype: of the result.
        precision: the relative rounding error of ``x`` and of ``y``.
        names: of the columns.
    """

    x: Tensor | Stream
    y: Tensor
    weights: Tensor | None
    layout: Layout
    dtype: torch.dtype
    precision: float
    names: list[str] | None

    def part(self, problems: slice) -> Data:
        if self.x.shape[0] == 1:
            return self
        assert isinstance(self.x, Tensor)
        weights = None if self.weights is None else self.weights[problems]
        return replace(self, x=self.x[problems], y=self.y[problems], weights=weights)


def is_loader(x: Any) -> bool:
    arrays = (Tensor, np.ndarray, str, bytes, dict)
    return isinstance(x, Iterable) and not isinstance(x, arrays) and not hasattr(x, "shape")


def _pairs(loader: Any, device: torch.device | None) -> Iterator[tuple[Tensor, Tensor]]:
    for batch in start_reading(loader):
        if not isinstance(batch, list | tuple) or len(batch) != 2:
            raise TypeError(
                f"without y, x must yield (features, targets) batches, not {type(batch).__name__}"
            )
        features, targets = as_tensor("x", batch[0]).detach(), as_tensor("y", batch[1]).detach()
        if features.ndim != 2 or targets.ndim not in (1, 2) or len(targets) != len(features):
            raise ValueError(
                f"x yielded features of shape {tuple(features.shape)} with targets of shape "
                f"{tuple(targets.shape)}; give (rows, d) with (rows,) or (rows, k)"
            )
        yield features.to(device), targets.to(device or features.device)


def _fingerprint(features: Tensor, targets: Tensor) -> Tensor:
    """A value per row that a different row would hardly share."""
    target = targets.reshape(len(targets), -1)[:, 0].float()
    return torch.stack([features[:, 0].float(), features[:, -1].float(), target]).nan_to_num()


def _read_loader(loader: Any, bar: tqdm) -> tuple[Stream, torch.dtype, Tensor]:
    """One pass for the targets and the size. Later passes check that the rows are the same."""
    if isinstance(loader, Iterator):
        raise TypeError(
            "x is an iterator, which can be read only once; pass a DataLoader or a list"
        )
    if isinstance(loader, DataLoader):
        loader = in_dataset_order(loader)
    targets, marks, last = [], [], None
    for last, target in _pairs(loader, None):
        targets.append(target.clone())
        marks.append(_fingerprint(last, target))
        bar.update(len(target))
    if last is None:
        raise ValueError("x yielded no rows; check the loader")
    y, expected, d, device = torch.cat(targets), torch.cat(marks, 1), last.shape[1], last.device

    def chunks() -> Iterator[Tensor]:
        start, same = 0, torch.ones((), dtype=torch.bool, device=device)
        for features, target in _pairs(loader, device):
            mark, start = expected[:, start : start + len(target)], start + len(target)
            if features.shape[1] != d:
                raise ValueError(f"x yielded batches of {d} and of {features.shape[1]} columns")
            if start > len(y):
                break
            same &= torch.isclose(mark, _fingerprint(features, target), 1e-3, 1e-6).all()
            yield features[None]
            bar.update(len(target))
        if start != len(y) or not same:
            raise ValueError(
                "x yielded different rows on a later pass; turn off shuffling and random "
                "augmentation, so that every pass is the same"
            )

    return Stream(chunks, (1, len(y), d), device), last.dtype, y


def _read_memmap(array: np.ndarray, device: torch.device, bar: tqdm) -> tuple[Stream, torch.dtype]:
    step = max(4 * block_size(device) // max(array.shape[1], 1), 1)

    def chunks() -> Iterator[Tensor]:
        for start in range(0, len(array), step):
            chunk = as_tensor("x", array[start : start + step], device)
            yield chunk[None]
            bar.update(len(chunk))

    return Stream(chunks, (1, *array.shape), device), as_tensor("x", array[:1]).dtype  # type: ignore[arg-type]


def is_streamed(x: Any, y: Any) -> bool:
    return (isinstance(x, np.memmap) and x.ndim == 2) or (y is None and is_loader(x))


def read(x: Any, y: Any, sample_weight: Any, options: Options, bar: tqdm, sharded: bool) -> Data:
    """Convert and check. Only a rank of a ``sharded`` fit may have no rows."""
    names, device = column_names(x), device_of(x, y, sample_weight)
    source: Tensor | Stream
    if not is_streamed(x, y):
        if y is None:
            raise TypeError("y is missing; give targets, or a loader of (x, y) batches as x")
        # A list of tensors is on their device, which then decides.
        listed = isinstance(x, list | tuple) and not isinstance(y, Tensor)
        source = as_tensor("x", x, None if listed else device)
        x_dtype, shape, device = source.dtype, tuple(source.shape), source.device
    else:
        if y is None:
            source, x_dtype, y = _read_loader(x, bar)
        else:
            source, x_dtype = _read_memmap(x, device, bar)
        shape, device = source.shape[1:], source.device
    y = as_tensor("y", y, device)
    weights = None if sample_weight is None else as_tensor("sample_weight", sample_weight, device)
    layout = layout_of(shape, tuple(y.shape), None if weights is None else tuple(weights.shape))
    _check_size(shape, layout, options, sharded)
    if isinstance(source, Tensor):
        source = layout.flatten(source, 2)
    elif layout.batch:
        raise ValueError(f"a streamed x is one problem, but y or sample_weight has {layout.batch}")
    if weights is not None:
        weights = layout.flatten(weights.detach(), 1)
        if not bool((weights.isfinite() & (weights >= 0)).all()):
            raise ValueError("sample_weight has negative or non-finite values; use 0 to drop a row")
    responses = layout.responses(y)
    if options.loss != "squared" and responses.shape[1] != 1:
        raise ValueError(
            f"y has {responses.shape[1]} columns, but loss={options.loss!r} takes one label per "
            "row; for one-hot labels pass y.argmax(-1)"
        )
    dtypes = (x_dtype, y.dtype) if options.loss == "squared" else (x_dtype,)
    single = any(dtype.is_floating_point and dtype != torch.float64 for dtype in dtypes)
    precision = torch.finfo(torch.float32 if single else torch.float64).eps
    return Data(source, responses, weights, layout, result_dtype(*dtypes), precision, names)


def _check_size(shape: tuple[int, ...], layout: Layout, options: Options, sharded: bool) -> None:
    n, d = shape[-2:]
    if (n == 0 and not sharded) or 0 in layout.batch:
        raise ValueError(f"x has shape {shape}, so there are no rows to fit; pass some data")
    if d == 0:
        raise ValueError(f"x has shape {shape}, so there are no columns; pass at least one")
    if options.sparsity is None and d > MAX_COLUMNS:
        raise ValueError(
            f"x has {d} columns, past the limit of {MAX_COLUMNS} for a dense fit; "
            "reduce the features, or pass sparsity"
        )
    if options.sparsity is not None and options.sparsity > d:
        raise ValueError(f"sparsity={options.sparsity} exceeds the {d} columns of x; lower it")
