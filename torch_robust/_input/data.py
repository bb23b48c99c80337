"""The caller's features, targets and weights as one flat batch, checked but not yet screened."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm import tqdm

from .._core.batch import Layout, layout_of
from .._core.blas import block_size
from .._core.compressed import Compressed
from .._core.rows import Stream
from .._core.shards import Shards
from .clusters import cluster_codes
from .convert import (
    as_tensor,
    column_names,
    device_of,
    exact_dtype,
    result_dtype,
    row_index,
    warn_of_frames,
)
from .loaders import in_dataset_order, start_reading
from .options import AMOUNTS, CLASSIFYING, Options, check_per_row
from .sparse import as_compressed, as_source, check_sparse, is_sparse
from .text import Vocabulary

MAX_COLUMNS = 16384  # the d by d matrices of a dense fit take 2 GB each at this size

_Convert = Callable[[str, Any], Tensor]


@dataclass(frozen=True)
class Data:
    """One call's data.

    Attributes:
        x: ``(B, n, d)`` in the caller's dtype. Only a wide sparse matrix is ``Compressed``.
        y: ``(B, k, n)`` in the caller's dtype. Once labels are read, their ``k`` counts tags.
        weights: ``(B, n)``, if any were given.
        offset: ``(B, n)``, the same.
        var_weight: ``(B, n)``, the same.
        layout: the caller's shapes.
        dtype: of the result.
        precision: the relative rounding error of ``x`` and of ``y``.
        names: of the columns.
        index: that pandas gave the rows.
        classes: the text that the labels are indices into, if they were text.
        soft: ``(B, classes, n)`` probabilities, if the labels came as any that are not one-hot.
        unlabelled: ``(B, k, n)`` bool, the labels that are stand-ins, if any are.
        checked: ``(B, k, n)`` bool, the targets that a person has checked, if any are.
        mended: the same data with that person's answers as its targets.
        cluster: ``(B, n)`` numbers from 0, if any were given.
    """

    x: Tensor | Stream | Compressed
    y: Tensor
    weights: Tensor | None
    offset: Tensor | None
    var_weight: Tensor | None
    layout: Layout
    dtype: torch.dtype
    precision: tuple[float, float]
    names: list[str] | None
    index: Any = None
    classes: list[str] | None = None
    soft: Tensor | None = None
    unlabelled: Tensor | None = None
    checked: Tensor | None = None
    mended: Data | None = None
    cluster: Tensor | None = None

    @property
    def wrong(self) -> Tensor:
        """``(B, n)`` bool, the checked rows that came with another target than their true one."""
        assert self.mended is not None and self.checked is not None
        differs = self.checked & (self.y != self.mended.y)
        return (differs if self.unlabelled is None else differs & ~self.unlabelled).any(1)

    def both(self, change: Callable[[Data], Data]) -> Data:
        """``change`` applied to the data, and to the mended data."""
        return replace(change(self), mended=self.mended and change(self.mended))

    def part(self, problems: slice) -> Data:
        if self.x.shape[0] == 1:
            return self
        fields: dict[str, Any] = {
            k: v[problems] for k, v in vars(self).items() if torch.is_tensor(v)
        }
        return replace(self, **fields, mended=self.mended and self.mended.part(problems))


def is_loader(x: Any) -> bool:
    arrays = (Tensor, np.ndarray, str, bytes, dict)
    return isinstance(x, Iterable) and not isinstance(x, arrays) and not hasattr(x, "shape")


def _pairs(
    loader: Any, place: Callable[[torch.device], torch.device], convert: _Convert
) -> Iterator[tuple[Tensor, Tensor]]:
    for batch in start_reading(loader):
        if not isinstance(batch, list | tuple) or len(batch) != 2:
            raise TypeError(
                f"without y, x must yield (features, targets) batches, not {type(batch).__name__}"
            )
        features, targets = as_tensor("x", batch[0]).detach(), convert("y", batch[1]).detach()
        if features.ndim != 2 or targets.ndim not in (1, 2) or len(targets) != len(features):
            raise ValueError(
                f"x yielded features of shape {tuple(features.shape)} with targets of shape "
                f"{tuple(targets.shape)}; give (rows, d) with (rows,) or (rows, k)"
            )
        device = place(features.device)
        yield features.to(device), targets.to(device)


def _fingerprint(features: Tensor, targets: Tensor) -> Tensor:
    """A value per row that a different row would hardly share."""
    target = targets.reshape(len(targets), -1)[:, 0].float()
    return torch.stack([features[:, 0].float(), features[:, -1].float(), target]).nan_to_num()


def _read_loader(
    loader: Any, bar: tqdm, convert: _Convert, shards: Shards
) -> tuple[Stream, torch.dtype, Tensor]:
    """One pass for the targets and the size. Later passes check that the rows are the same."""
    if isinstance(loader, Iterator):
        raise TypeError(
            "x is an iterator, which can be read only once; pass a DataLoader or a list"
        )
    if isinstance(loader, DataLoader):
        loader = in_dataset_order(loader)
    targets, marks, last = [], [], None
    for last, target in _pairs(loader, shards.placed, convert):
        targets.append(target.clone())
        marks.append(_fingerprint(last, target))
        bar.update(len(target))
    if last is None:
        raise ValueError("x yielded no rows; check the loader")
    y, expected, d, device = torch.cat(targets), torch.cat(marks, 1), last.shape[1], last.device

    def chunks() -> Iterator[Tensor]:
        start, same = 0, torch.ones((), dtype=torch.bool, device=device)
        for features, target in _pairs(loader, lambda _: device, convert):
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

    return Stream(chunks, (1, len(y), d), device), exact_dtype(last), y


def _read_memmap(array: np.ndarray, device: torch.device, bar: tqdm) -> tuple[Stream, torch.dtype]:
    step = max(4 * block_size(device) // max(array.shape[1], 1), 1)

    def chunks() -> Iterator[Tensor]:
        for start in range(0, len(array), step):
            chunk = as_tensor("x", array[start : start + step], device)
            yield chunk[None]
            bar.update(len(chunk))

    return Stream(chunks, (1, *array.shape), device), exact_dtype(as_tensor("x", array[:1024]))  # type: ignore[arg-type]


def is_streamed(x: Any, y: Any) -> bool:
    return (isinstance(x, np.memmap) and x.ndim == 2) or (y is None and is_loader(x))


def read(
    x: Any,
    y: Any,
    per_row: dict[str, Any],
    options: Options,
    bar: tqdm,
    shards: Shards,
    checked: Any = None,
) -> Data:
    """Convert and check; ``per_row`` holds the weights, the offset and the clusters, by name.

    Batches and arrays go to a device that the ``shards`` can send from. A rank may have no rows.
    Of ``checked``, only the index is looked at.
    """
    per_row = {name: value for name, value in per_row.items() if value is not None}
    check_per_row(options, per_row)
    warn_of_frames(x, {"y": y, "checked": checked} | per_row, stacklevel=6)
    names, inputs = column_names(x), (x, y, *per_row.values())
    device = device_of(*inputs) if any(isinstance(v, Tensor) for v in inputs) else shards.device
    vocabulary = Vocabulary()
    convert = vocabulary.encode if options.loss in CLASSIFYING else as_tensor
    loaded = y is None  # a loader's targets are converted batch by batch
    source: Tensor | Stream | Compressed
    if y is None and not is_streamed(x, y):
        raise TypeError("y is missing; give targets, or a loader of (x, y) batches as x")
    if sparse := is_sparse(x):
        check_sparse(x, y, options, shards.size > 1)
        matrix = as_compressed("x", x, device)
        source, x_dtype, shape = as_source(matrix), exact_dtype(matrix.values), tuple(x.shape)
    elif not is_streamed(x, y):
        # A list of tensors is on their device, which then decides.
        listed = isinstance(x, list | tuple) and not isinstance(y, Tensor)
        source = as_tensor("x", x, None if listed else device)
        x_dtype, shape, device = exact_dtype(source), tuple(source.shape), source.device
    else:
        if y is None:
            source, x_dtype, y = _read_loader(x, bar, convert, shards)
        else:
            source, x_dtype = _read_memmap(x, device, bar)
        shape, device = source.shape[1:], source.device
    y = y if loaded else convert("y", y, device)
    if loaded:  # tensors for a loader's rows follow its batches off the CPU
        per_row = {
            name: value.to(shards.placed(value.device)) if isinstance(value, Tensor) else value
            for name, value in per_row.items()
        }
    if "cluster" in per_row:
        per_row["cluster"] = cluster_codes(per_row["cluster"], device, shards)
    given = {name: as_tensor(name, value, device).detach() for name, value in per_row.items()}
    layout = layout_of(shape, tuple(y.shape), **{k: tuple(v.shape) for k, v in given.items()})
    _check_size(shape, layout, options, shards.size > 1, sparse)
    if isinstance(source, Tensor):
        source = layout.flatten(source, 2)
    elif layout.batch:
        raise ValueError(f"a streamed x is one problem, but y or a weight has {layout.batch}")
    given = {name: layout.flatten(value, 1) for name, value in given.items()}
    for name, value in given.items():
        if name != "offset" and not bool((value.isfinite() & (value >= 0)).all()):
            raise ValueError(f"{name} has negative or non-finite values; use 0 to drop a row")
    responses = layout.responses(y)
    if responses.shape[1] == 0:
        raise ValueError(f"y has shape {tuple(y.shape)}, so there are no targets; pass some")
    if options.power and responses.shape[1] != 1:
        raise ValueError(
            f"y has {responses.shape[1]} columns, but loss={options.loss!r} takes one target per "
            "row; pass y.mT to fit each column as a problem of its own"
        )
    y_dtype = exact_dtype(y)
    return Data(
        x=source,
        y=responses,
        weights=given.get("sample_weight"),
        offset=given.get("offset"),
        var_weight=given.get("var_weight"),
        layout=layout,
        dtype=result_dtype(x_dtype, y_dtype)
        if options.loss in ("squared", *AMOUNTS)
        else result_dtype(x_dtype),
        precision=(_precision(x_dtype), _precision(y_dtype)),
        names=names,
        index=row_index(*inputs[: 1 if layout.batch else None]),
        classes=vocabulary.names,
        cluster=given.get("cluster"),
    )


def _precision(dtype: torch.dtype) -> float:
    single = dtype.is_floating_point and dtype != torch.float64
    return torch.finfo(torch.float32 if single else torch.float64).eps


def _check_size(
    shape: tuple[int, ...], layout: Layout, options: Options, sharded: bool, sparse: bool
) -> None:
    n, d = shape[-2:]
    if (n == 0 and not sharded) or 0 in layout.batch:
        raise ValueError(f"x has shape {shape}, so there are no rows to fit; pass some data")
    if d == 0:
        raise ValueError(f"x has shape {shape}, so there are no columns; pass at least one")
    if sparse and layout.batch:
        raise ValueError(
            f"a sparse x is one problem, but y or a weight has the batch {layout.batch}; fit them "
            "one at a time, or give y as (n, k) for several outputs"
        )
    if options.sparsity is None and not sparse and d > MAX_COLUMNS:
        raise ValueError(
            f"x has {d} columns, past the limit of {MAX_COLUMNS} for a dense fit; "
            "reduce the features, pass x as a sparse matrix, or pass sparsity"
        )
    if options.sparsity is not None and options.sparsity > d:
        raise ValueError(f"sparsity={options.sparsity} exceeds the {d} columns of x; lower it")
