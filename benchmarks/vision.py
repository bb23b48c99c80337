"""Fashion-MNIST as a pretrained vision model sees it."""

from __future__ import annotations

import gzip
import os
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import interpolate

from .harness import MissingError

MODEL = "facebook/dinov2-small"
PIXELS = 112  # eight patches a side
_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # ImageNet's, as in pretraining
_BATCH = 50


def read_fashion(folder: Path, split: str) -> tuple[np.ndarray, np.ndarray]:
    """The ``(n, 28, 28)`` bytes and the labels of ``"train"`` or ``"t10k"``."""
    images, labels = (
        folder / f"{split}-{name}-ubyte.gz" for name in ("images-idx3", "labels-idx1")
    )
    if not (images.exists() and labels.exists()):
        raise MissingError(
            f"Fashion-MNIST is not in {folder}. Install Debian's `dataset-fashion-mnist`, or pass "
            "`--fashion` a folder with the four files of zalandoresearch/fashion-mnist"
        )
    pixels = np.frombuffer(gzip.decompress(images.read_bytes()), np.uint8, offset=16)
    classes = np.frombuffer(gzip.decompress(labels.read_bytes()), np.uint8, offset=8)
    return pixels.reshape(-1, 28, 28), classes.astype(int)


def _pretrained() -> torch.nn.Module:
    try:
        from transformers import AutoModel

        return AutoModel.from_pretrained(MODEL).eval()
    except (ImportError, OSError) as error:
        raise MissingError(
            f"{MODEL} did not load ({type(error).__name__}). It needs the `bench` extra, and on "
            "first use the Hugging Face hub"
        ) from error


@torch.inference_mode()
def _embed(model: torch.nn.Module, images: np.ndarray) -> np.ndarray:
    """The class token of each image, once that is enlarged and repeated over three channels."""
    mean, deviation = (torch.tensor(values)[:, None, None] for values in (_MEAN, _DEVIATION))
    tokens = []
    for batch in torch.tensor(images).split(_BATCH):
        grey = interpolate(batch[:, None] / 255, PIXELS, mode="bicubic").clamp(0, 1)
        tokens.append(model(pixel_values=(grey - mean) / deviation).pooler_output.clone())
    return torch.cat(tokens).numpy()


def embedded_fashion(folder: Path, train: int, test: int) -> dict[str, np.ndarray]:
    """Features and labels of the first images of each split, kept in the user's cache folder."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_robust"
    file = cache / f"fashion-{MODEL.split('/')[1]}-{PIXELS}-{train}-{test}.npz"
    if not file.exists():
        (x, y), (x_test, y_test) = read_fashion(folder, "train"), read_fashion(folder, "t10k")
        model = _pretrained()
        x, x_test = _embed(model, x[:train]), _embed(model, x_test[:test])
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(file, x_train=x, y_train=y[:train], x_test=x_test, y_test=y_test[:test])
    return dict(np.load(file))
