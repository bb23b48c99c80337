"""Fashion-MNIST, small networks for it, and a plain Lightning run."""

from __future__ import annotations

import itertools
import logging
import time
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from .harness import Report
from .vision import read_fashion


def fashion(report: Report) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The training images and labels, and the test images and labels."""
    parts = (*read_fashion(report.fashion, "train"), *read_fashion(report.fashion, "t10k"))
    x, y, x_test, y_test = map(torch.tensor, parts)
    return x[:, None] / 255, y, x_test[:, None] / 255, y_test


def mlp(*sizes: int) -> nn.Sequential:
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, outputs in itertools.pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def cnn() -> nn.Sequential:
    def block(inputs: int, outputs: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, 3, 2, 1), nn.BatchNorm2d(outputs), nn.ReLU()]

    return nn.Sequential(*block(1, 8), *block(8, 16), *mlp(784, 64, 10))


class _Encoder(nn.Module):
    """Two layers over 16 patches, read at the first of them."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.patches, self.places = nn.Conv2d(1, width, 7, 7), nn.Embedding(16, width)
        layers = (
            nn.TransformerEncoderLayer(width, 2, 2 * width, 0, batch_first=True) for _ in "ab"
        )
        self.layers = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(self.patches(x).flatten(2).mT + self.places.weight)[:, 0]


def transformer() -> nn.Sequential:
    return nn.Sequential(_Encoder(32), nn.Dropout(0.1), nn.Linear(32, 10))


class Learner(lightning.LightningModule):
    def __init__(self, net: nn.Module, lr: float) -> None:
        super().__init__()
        self.net, self.lr = net, lr

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        x, y = batch
        loss = nn.functional.mse_loss if y.is_floating_point() else nn.functional.cross_entropy
        return loss(self(x), y)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.lr)


def train(
    report: Report,
    net: nn.Module,
    x: Tensor,
    y: Tensor,
    epochs: int,
    *callbacks: Any,
    lr: float = 1e-3,
    batch: int = 128,
) -> float:
    """Train ``net`` with Adam, leave it on the CPU in eval mode, and return the seconds."""
    logging.disable(logging.INFO)
    trainer = lightning.Trainer(
        accelerator=report.device.type, devices=1, max_epochs=epochs, logger=False,
        callbacks=list(callbacks), enable_checkpointing=False, enable_progress_bar=False,
        enable_model_summary=False,
    )  # fmt: skip
    start = time.perf_counter()
    trainer.fit(Learner(net.train(), lr), DataLoader(TensorDataset(x, y), batch, shuffle=True))
    net.cpu().eval()
    return time.perf_counter() - start
