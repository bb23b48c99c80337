"""Torrent, RobustAccel and Filtered inside a LightningModule, under automatic optimisation."""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_robust as tr


class Plain(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.fc = nn.Linear(5, 1)

    def losses(self, batch):
        return (self.fc(batch[0]) - batch[1]).square()

    def training_step(self, batch):
        return self.losses(batch).mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.2)


class WithFiltered(Plain):
    def configure_optimizers(self):
        return tr.optim.Filtered(super().configure_optimizers(), self.fc, contamination=0.25)


class WithRobustAccel(Plain):
    def configure_optimizers(self):
        return tr.optim.RobustAccel(self.parameters(), self.fc, 0.3, contamination=0.25, kappa=2)


class WithTorrent(Plain):
    def training_step(self, batch):
        # Lightning hands an optimizer only a scalar, so the trimming happens here.
        return self.optimizers(use_pl_optimizer=False).trim(self.losses(batch))

    def configure_optimizers(self):
        return tr.optim.Torrent(self.parameters(), contamination=0.25, update="hyb", head=self.fc)


torch.manual_seed(0)
x, truth = torch.randn(500, 5), torch.randn(5, 1)
y = x @ truth + 0.1 * torch.randn(500, 1)
y[:100] += 40
errors = {}
for model in (Plain(), WithFiltered(), WithRobustAccel(), WithTorrent()):
    trainer = lightning.Trainer(
        max_epochs=50, logger=False, enable_checkpointing=False, enable_progress_bar=False,
        enable_model_summary=False,
    )  # fmt: skip
    trainer.fit(model, DataLoader(TensorDataset(x, y), batch_size=500))
    errors[type(model).__name__] = (model.fc.weight.T - truth).norm().item()
    print(f"{type(model).__name__}: distance from the truth {errors[type(model).__name__]:.3f}")
plain, robust = errors.pop("Plain"), max(errors.values())
