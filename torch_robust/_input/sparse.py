"""Sparse features from SciPy, torch or pandas, and what a fit of them cannot do."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.compressed import Compressed
from .._core.rows import Stream
from .convert import as_tensor
from .options import WIDE, Options

MAX_SPARSE_COLUMNS = 2**21  # twice the default of scikit-learn's HashingVectorizer
MAX_COEFFICIENTS = 2**24  # columns times classes or outputs; a solver holds some dozens of copies
_ONE_BLOCK = 2**20  # entries of a narrow matrix that is read all at once
_LAYOUTS = (
    torch.sparse_coo,
    torch.sparse_csr,
    torch.sparse_csc,
    torch.sparse_bsr,
    torch.sparse_bsc,
)


def _is_scipy(value: Any) -> bool:
    """Whoever holds a SciPy matrix has imported its module, so this need not."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(value))


def _is_sparse_frame(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(value, pandas.DataFrame) or len(value.columns) == 0:
        return False
    return all(isinstance(d, pandas.SparseDtype) and d.subtype.kind in "biuf" for d in value.dtypes)


def is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout in _LAYOUTS
    return _is_scipy(value) or _is_sparse_frame(value)


def _from_torch(name: str, value: Tensor, device: torch.device) -> Compressed:
    if value.dense_dim():
        raise TypeError(
            f"{name} is a sparse tensor with dense dimensions; make both sparse, with "
            f"{name}.to_dense().to_sparse()"
        )
    entries = value.to_sparse_coo().coalesce()
    values, indices = as_tensor(name, entries.values(), device), entries.indices()
    rows = indices[0] if value.ndim == 2 else torch.zeros_like(indices[0])
    return Compressed.from_entries(rows, indices[-1], values, *(1, *value.shape)[-2:])


def _from_scipy(name: str, value: Any, device: torch.device) -> Compressed:
    matrix = (value if value.ndim == 2 else value.reshape((1, -1))).tocsr(copy=True)
    matrix.sum_duplicates()
    starts, columns = (as_tensor(name, v, device).long() for v in (matrix.indptr, matrix.indices))
    return Compressed(starts, columns, as_tensor(name, matrix.data, device), matrix.shape[1])


def _from_frame(name: str, frame: Any, device: torch.device) -> Compressed:
    """What a column leaves out is its ``fill_value``. Unless that is 0, those rows are entries."""
    rows, values = [], []
    for _, column in frame.items():
        array = column.array
        if isinstance(array.fill_value, int | float | np.generic) and array.fill_value == 0:
            rows.append(array.sp_index.indices)
            values.append(array.sp_values)
        else:
            whole = np.asarray(array)
            rows.append(np.flatnonzero(whole))
            values.append(whole[rows[-1]])
    columns = np.repeat(np.arange(len(rows)), [len(part) for part in rows])
    row, column = (as_tensor(name, v, device).long() for v in (np.concatenate(rows), columns))
    entries = as_tensor(name, np.concatenate(values), device)
    return Compressed.from_entries(row, column, entries, *frame.shape)


def as_compressed(name: str, value: Any, device: torch.device) -> Compressed:
    """A copy of a sparse matrix or row, in which entries in the same place are summed."""
    if value.ndim not in (1, 2):
        raise ValueError(
            f"{name} is sparse with shape {tuple(value.shape)}, but must be one (n, d) matrix; "
            "pass the matrices of a batch one at a time"
        )
    if isinstance(value, Tensor):
        return _from_torch(name, value, device)
    return (_from_scipy if _is_scipy(value) else _from_frame)(name, value, device)


def sparse_linear(name: str, value: Any, weight: Tensor) -> Tensor:
    """``value @ weight.mT`` for sparse ``(m, d)`` rows or one ``(d,)`` row, and ``(..., k, d)``
    weights. It is computed in the wider of their dtypes, and gradients reach both."""
    x = as_compressed(name, value, weight.device)
    dtype = torch.promote_types(x.values.dtype, weight.dtype)
    products = x.to(dtype).times(weight.to(dtype))
    return products[..., 0] if value.ndim == 1 else products.mT.contiguous()


def check_sparse(x: Any, y: Any, options: Options, sharded: bool) -> None:
    """Refuse what cannot be honoured, before any entry is read."""
    if torch.is_grad_enabled() and any(isinstance(v, Tensor) and v.requires_grad for v in (x, y)):
        raise ValueError(
            "x is sparse and x or y requires grad, but gradients flow only through a dense fit; "
            "call detach(), or x.to_dense()"
        )
    d = x.shape[-1] if x.shape else 0
    if d > MAX_SPARSE_COLUMNS:
        raise ValueError(
            f"x has {d} columns, past the limit of {MAX_SPARSE_COLUMNS} for a sparse matrix; "
            "drop the rarest columns, or hash them into fewer"
        )
    if d >= WIDE and options.method != "auto":
        asked = f"sparsity={options.sparsity}" if options.sparsity else f"method={options.method!r}"
        raise ValueError(
            f"{asked} takes a sparse x of under {WIDE} columns, and x has {d}; leave it out, or "
            "keep fewer columns"
        )
    if d >= WIDE and sharded:
        raise ValueError(
            f"group takes a sparse x of under {WIDE} columns, and x has {d}; stack the rows on one "
            "rank, and fit them there without group"
        )


def check_coefficients(d: int, k: int) -> None:
    if d * k > MAX_COEFFICIENTS:
        raise ValueError(
            f"x has {d} columns and y has {k} classes or outputs, which makes {d * k} "
            f"coefficients, past the limit of {MAX_COEFFICIENTS} for a sparse matrix; drop the "
            "rarest columns, or fit fewer classes or outputs"
        )


def as_source(x: Compressed) -> Tensor | Stream | Compressed:
    """A wide matrix stays as it is. A narrow one goes through the dense fit, a block at a time."""
    if x.d >= WIDE:
        return x
    return x.dense() if x.n * x.d <= _ONE_BLOCK else Stream(x.chunks, x.shape, x.device)
