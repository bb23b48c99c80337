"""Refit a classifier's last layer when 30% of the labels are wrong, and look at the suspects.

The images are scikit-learn's handwritten digits (Alpaydin and Kaynak, UCI).
"""

from pathlib import Path

import matplotlib
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_robust as tr

matplotlib.use("Agg")
torch.manual_seed(0)
digits = load_digits()
images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16
truth = torch.tensor(digits.target)
train, test = torch.randperm(len(truth)).split([1300, len(truth) - 1300])
bad = torch.rand(len(train)) < 0.3
labels = (truth[train] + bad * torch.randint(1, 10, bad.shape)) % 10

# Random convolutions stand in for a frozen, trained network.
model = nn.Sequential(
    nn.Conv2d(1, 24, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(216, 10)
)


def held_out_accuracy(rows, **options):
    loader = DataLoader(TensorDataset(images[train][rows], labels[rows]), 128, shuffle=True)
    fit = tr.fit_probe(model, "4", loader, progress=False, **options)
    return (model(images[test]).argmax(1) == truth[test]).float().mean().item(), fit


everything = torch.ones_like(bad)
plain, _ = held_out_accuracy(everything, contamination=0)
clean, _ = held_out_accuracy(~bad, contamination=0)
robust, fit = held_out_accuracy(everything)

print("Held-out accuracy of a last-layer probe on handwritten digits")
print(f"  plain fit        {plain:.3f}")
print(f"  torch_robust     {robust:.3f}")
print(f"  clean rows only  {clean:.3f}")
found, wrongly = (fit.outliers & bad).sum(), (fit.outliers & ~bad).sum()
print(f"Found {found} of {bad.sum()} bad rows, and flagged {wrongly} good ones.")

Path("output").mkdir(exist_ok=True)
tr.plot.suspect_images(fit, images[train], labels, count=16).savefig("output/suspects.png", dpi=80)
tr.plot.score_histogram(fit).savefig("output/scores.png", dpi=80)
print("Saved output/suspects.png and output/scores.png.")
