"""A small module and Trainer, as a user would write them."""

import lightning.pytorch
import torch
from planted import classes
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

DATA = classes(500, 8, 4)
ROWS = TensorDataset(DATA.x.float(), DATA.y, torch.arange(500))


def loader(rows=ROWS, **options):
    return DataLoader(rows, 32, **({"shuffle": "sampler" not in options} | options))


def module(package=lightning.pytorch, **overrides):
    class Module(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.body, self.fc = (
                nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Dropout(0.1)),
                nn.Linear(16, 4),
            )
            self.seen, self.validations = [], 0

        def forward(self, x):
            return self.fc(self.body(x))

        def training_step(self, batch, batch_idx):
            x, y, index = batch.values() if isinstance(batch, dict) else batch
            self.seen.append(index)
            loss = F.cross_entropy(self(x), y)
            self.log("loss", loss, on_step=True)
            return loss

        def validation_step(self, batch):
            self.validations += 1
            self(batch[0])

        def configure_optimizers(self):
            optimizer = torch.optim.Adam(self.parameters(), 0.02)
            scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.999)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    torch.manual_seed(0)
    return type("Module", (Module,), overrides)()


def trainer(*callbacks, package=lightning.pytorch, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return package.Trainer(
        callbacks=list(callbacks), **({"accelerator": "cpu", "max_epochs": 8} | quiet | options)
    )


HARD = classes(1200, 16, 10, share=0.3, gap=2.3)


def memorising():
    """A module and a loader of overlapping classes, whose wrong labels it soon learns."""
    model = module(training_step=lambda self, batch: F.cross_entropy(self(batch[0]), batch[1]))
    model.body, model.fc = nn.Sequential(nn.Linear(16, 64), nn.ReLU()), nn.Linear(64, 10)
    return model, loader(TensorDataset(HARD.x.float(), HARD.y))
