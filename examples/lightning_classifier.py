"""Train an image classifier on 40% wrong labels, with and without the callback."""

from pathlib import Path

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_robust.lightning import RobustFilter


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(
            nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(576, 64), nn.ReLU()
        )
        self.fc = nn.Linear(64, 10)

    def forward(self, images):
        return self.fc(self.body(images))

    def training_step(self, batch):
        images, labels = batch
        return nn.functional.cross_entropy(self(images), labels)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 5e-3)


torch.manual_seed(0)
digits = load_digits()
images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16
truth = torch.tensor(digits.target)
train, test = torch.randperm(len(truth)).split([1300, len(truth) - 1300])
bad = torch.rand(len(train)) < 0.4
labels = (truth[train] + bad * torch.randint(1, 10, bad.shape)) % 10
loader = DataLoader(TensorDataset(images[train], labels), 64, shuffle=True)


def held_out_accuracy(callbacks):
    model = Classifier()
    trainer = lightning.Trainer(
        callbacks=callbacks, max_epochs=40, logger=False, enable_checkpointing=False,
        enable_progress_bar=False, enable_model_summary=False,
    )  # fmt: skip
    trainer.fit(model, loader)
    return (model(images[test]).argmax(1) == truth[test]).float().mean().item()


callback = RobustFilter(head="fc")
plain, robust = held_out_accuracy([]), held_out_accuracy([callback])
print(f"Accuracy: plain {plain:.3f}, with RobustFilter {robust:.3f}")
print(f"Found {(callback.outliers & bad).sum()} of {bad.sum()} bad rows.")
Path("output").mkdir(exist_ok=True)
callback.to_csv("output/rows.csv")
