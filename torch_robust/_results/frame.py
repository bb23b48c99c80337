"""A fit's verdicts as a pandas frame, on the index that the caller's rows had."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor

from .given import named


class Level(NamedTuple):
    """One level of a pandas index in plain values, which load with ``weights_only=True``."""

    name: Any
    dtype: str
    values: list[Any]


def _pandas() -> Any:
    try:
        import pandas  # type: ignore[import-untyped]
    except ImportError as error:
        raise ImportError("to_frame needs pandas; run pip install pandas") from error
    return pandas


def _plain(value: Any) -> Any:
    return value if type(value) in (str, int, float, bool, type(None)) else str(value)


def stored_index(index: Any) -> list[tuple[Any, ...]] | None:
    """A pandas index as levels, or ``None`` if it only counts the rows."""
    if index is None or isinstance(index, list):
        return index
    if index.name is None and index.equals(_pandas().RangeIndex(len(index))):
        return None
    levels = map(index.get_level_values, range(index.nlevels))
    return [tuple(Level(_plain(v.name), str(v.dtype), [*map(_plain, v.tolist())])) for v in levels]


def restored_index(index: Any) -> Any:
    if not isinstance(index, list):
        return index
    pandas, levels = _pandas(), []
    for name, dtype, values in index:
        levels.append(pandas.Index(values, name=name))
        with suppress(TypeError, ValueError):  # such as intervals, which then stay text
            zoned = dtype.startswith("datetime") and "," in dtype
            read = (
                pandas.to_datetime(levels[-1], utc=True, format="ISO8601") if zoned else levels[-1]
            )
            levels[-1] = read.astype(dtype)
    return levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)


def frame_of(
    targets: dict[str, Tensor],
    verdicts: dict[str, Tensor],
    classes: list[str] | None,
    index: Any = None,
) -> Any:
    """The ``verdicts`` have one shape, such as ``(..., n)``, and ``targets`` may have one more
    dimension. Several dimensions give several levels; ``index`` is that of the last."""
    pandas, shape = _pandas(), next(iter(verdicts.values())).shape
    index = restored_index(index)
    rows = pandas.RangeIndex(shape[-1]) if index is None else index
    if len(shape) > 1:
        levels = [*map(range, shape[:-1]), rows.to_flat_index()]
        rows = pandas.MultiIndex.from_product(levels, names=[None] * len(shape[:-1]) + [rows.name])
    columns: dict[str, Any] = {}
    for name, values in targets.items():
        values = values.flatten(0, len(shape) - 1)
        columns[name] = named(values, classes)
        if values.ndim == 1 and values.is_floating_point():
            columns[name] = values.cpu().numpy()
        elif values.ndim == 1 and not classes and None in columns[name]:
            columns[name] = pandas.array(columns[name], "Int64")
    columns |= {name: values.detach().flatten().cpu().numpy() for name, values in verdicts.items()}
    return pandas.DataFrame(columns, index=rows, copy=True)
