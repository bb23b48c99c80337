"""What a page shows of a row: text, an image, or named fields of those, as plain JSON."""

from __future__ import annotations

import base64
import io
import os
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._input.convert import as_tensor
from .._input.sparse import is_sparse

_SIGNATURES = {b"\x89PNG": "png", b"\xff\xd8\xff": "jpeg", b"GIF8": "gif", b"RIFF": "webp"}
_COLOUR_TYPES = {1: 0, 3: 2, 4: 6}  # PNG's, by the number of channels


def items_at(items: Any, rows: list[int], n: int) -> list[Any]:
    """The item of each of ``rows``, out of one for each of the ``n`` fitted rows, or theirs."""
    if isinstance(items, Mapping):
        if absent := [row for row in rows if row not in items]:
            raise ValueError(f"items has no entry for row {absent[0]}; its keys must be the rows")
        return [items[row] for row in rows]
    if isinstance(items, str | bytes) or is_sparse(items) or not hasattr(items, "__len__"):
        raise TypeError(f"items must hold one item for each row, not be a {type(items).__name__}")
    if len(items) not in (n, len(rows)):
        raise ValueError(
            f"items has {len(items)} entries; give one for each of the {n} fitted rows, or for "
            f"each of the {len(rows)} rows to check"
        )
    places = rows if len(items) == n else [*range(len(rows))]
    if hasattr(items, "iloc"):
        some = items.iloc[places]
        return some.to_dict("records") if hasattr(some, "columns") else some.tolist()
    if hasattr(items, "to_dicts"):  # a frame of polars
        return [*items[places].to_dicts()]
    return [items[place] for place in places]


def _png(image: Tensor) -> bytes:
    """Of ``(height, width)`` values, with up to four channels first or last.

    Values from 0 to 1, and whole numbers up to 255, are shown as they are. Others are stretched.
    """
    if image.ndim == 3 and image.shape[-1] not in _COLOUR_TYPES:
        image = image.permute(1, 2, 0)
    pixels = torch.atleast_3d(image).cpu().to(torch.float64).nan_to_num(0, 0, 0)
    height, width, channels = pixels.shape
    if channels not in _COLOUR_TYPES or not pixels.numel():
        raise ValueError(
            f"items has an image of shape {tuple(image.shape)}; give 1, 3 or 4 channels"
        )
    least, most = min(float(pixels.min()), 0), max(float(pixels.max()), 1)
    most = max(most, 255) if image.dtype == torch.uint8 else most
    levels = ((pixels - least) * (255 / (most - least))).round().to(torch.uint8)
    lines = torch.nn.functional.pad(levels.flatten(1), (1, 0))  # each starts with its filter, 0
    chunks = (
        b"IHDR" + struct.pack(">IIB4B", width, height, 8, _COLOUR_TYPES[channels], 0, 0, 0),
        b"IDAT" + zlib.compress(lines.numpy().tobytes()),
        b"IEND",
    )
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def _image(content: bytes, origin: str) -> dict[str, Any]:
    kinds = [kind for start, kind in _SIGNATURES.items() if content.startswith(start)]
    if not kinds:
        raise ValueError(f"{origin} is no PNG, JPEG, GIF or WebP image; pass a str to show text")
    return {"image": f"data:image/{kinds[0]};base64,{base64.b64encode(content).decode()}"}


def _digits(value: float) -> str:
    """All digits, but for those that a float32 only gains by being read as a double."""
    short = float(f"{value:.7g}")
    exact = torch.tensor(short, dtype=torch.float32, device="cpu").item() == value
    return repr(short if exact else value)


def shown(item: Any) -> dict[str, Any]:
    """A ``str`` is always text, so no file is read unless it comes as a ``Path``."""
    if isinstance(item, os.PathLike):
        return _image(Path(item).read_bytes(), os.fspath(item))
    if isinstance(item, bytes):
        return _image(item, "an item of bytes")
    if hasattr(item, "getbands") and item.getbands() in (("I",), ("F",)):  # over 8 bits deep
        return _image(_png(as_tensor("items", item.convert("F"))), "an image")
    if hasattr(item, "getbands"):  # an image of Pillow
        item.convert("RGBA").save(buffer := io.BytesIO(), "PNG")
        return _image(buffer.getvalue(), "an image")
    if getattr(item, "ndim", 0) == 4 and len(item) == 1:
        return shown(item[0])
    if getattr(item, "ndim", 0) in (2, 3):
        return _image(_png(as_tensor("items", item).detach()), "an array")
    if hasattr(item, "items"):
        return {"fields": [[str(name), shown(value)] for name, value in item.items()]}
    item = item.tolist() if hasattr(item, "tolist") else item
    if isinstance(item, list | tuple):
        return shown(dict(enumerate(item)))
    return {"text": _digits(item) if isinstance(item, float) else str(item)}
