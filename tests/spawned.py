"""Run by test_training_setups.py, in a process that may start workers."""

import os

import lightning
import torch
from planted import f1
from trainers import DATA, loader, trainer

from torch_robust.lightning import RobustFilter


class Model(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.head = torch.nn.Linear(8, 4)

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self.head(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    for strategy in ("ddp_notebook", "ddp_spawn"):
        callback = RobustFilter()
        trainer(callback, devices=2, strategy=strategy, max_epochs=3).fit(Model(), loader())
        assert f1(callback.outliers, DATA.bad) > 0.93
