"""Refit a classifier's last layer, on the labels as they are and with 30% of them wrong.

The images are scikit-learn's handwritten digits (Alpaydin and Kaynak, UCI).
"""

from collections import OrderedDict
from pathlib import Path

import matplotlib
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_robust as tr

matplotlib.use("Agg")
device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
torch.manual_seed(0)
digits = load_digits()
images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16
truth = torch.tensor(digits.target)
train, test = torch.randperm(len(truth)).split([1300, len(truth) - 1300])
bad = torch.rand(len(train)) < 0.3
labels = (truth[train] + bad * torch.randint(1, 10, bad.shape)) % 10

# Random convolutions stand in for a frozen, trained network.
body = nn.Sequential(nn.Conv2d(1, 24, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten())
model = nn.Sequential(OrderedDict(body=body, head=nn.Linear(216, 10))).to(device)


def held_out_accuracy(labels, **options):
    loader = DataLoader(TensorDataset(images[train], labels), 128, shuffle=True)
    fit = tr.fit_probe(model, "head", loader, progress=False, **options)
    guesses = model(images[test].to(device)).argmax(1).cpu()
    return (guesses == truth[test]).float().mean().item(), fit


plain_on_clean, _ = held_out_accuracy(truth[train], contamination=0)
robust_on_clean, untouched = held_out_accuracy(truth[train])
plain, _ = held_out_accuracy(labels, contamination=0)
robust, fit = held_out_accuracy(labels)

print("Held-out accuracy of a last-layer probe on handwritten digits")
print("                 clean labels   30% wrong")
print(f"  plain fit      {plain_on_clean:12.3f} {plain:11.3f}")
print(f"  torch_robust   {robust_on_clean:12.3f} {robust:11.3f}")
found, wrongly = (fit.outliers.cpu() & bad).sum(), (fit.outliers.cpu() & ~bad).sum()
print(f"Clean labels: found {untouched.found}, and flagged {untouched.outliers.sum()} rows.")
print(f"Wrong labels: found {found} of {bad.sum()}, and flagged {wrongly} good ones.")

Path("output").mkdir(exist_ok=True)
tr.plot.suspect_images(fit, images[train], labels, count=16).savefig("output/suspects.png", dpi=80)
tr.plot.score_histogram(fit).savefig("output/scores.png", dpi=80)
print("Saved output/suspects.png and output/scores.png.")
