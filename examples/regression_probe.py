"""Refit a network's last layer when 30% of the targets are wrong.

The data is scikit-learn's diabetes set (Efron, Hastie, Johnstone and Tibshirani 2004).
"""

import torch
from sklearn.datasets import load_diabetes
from torch import nn

import torch_robust as tr

torch.manual_seed(0)
x, y = (torch.tensor(part, dtype=torch.float32) for part in load_diabetes(return_X_y=True))
train, test = torch.randperm(len(y)).split([320, len(y) - 320])

backbone = nn.Sequential(nn.Linear(10, 12), nn.Tanh())  # stands in for a frozen, trained network
with torch.no_grad():
    features = backbone(x / x.std(0))

bad = torch.rand(len(train)) < 0.3
targets = y[train] + bad * torch.empty(len(train)).uniform_(400, 1200)


def held_out_error(rows, **options):
    head = tr.nn.RobustLinear(12, 1)
    fit = head.fit(features[train][rows], targets[rows], **options)
    with torch.no_grad():
        return (head(features[test])[:, 0] - y[test]).square().mean().sqrt().item(), fit


everything = torch.ones_like(bad)
plain, _ = held_out_error(everything, contamination=0)
robust, fit = held_out_error(everything)
clean, _ = held_out_error(~bad, contamination=0)

print("Held-out root mean square error of a last-layer probe on the diabetes data")
print(f"  plain fit        {plain:6.1f}")
print(f"  torch_robust     {robust:6.1f}")
print(f"  clean rows only  {clean:6.1f}")
found, wrongly = (fit.outliers & bad).sum(), (fit.outliers & ~bad).sum()
print(f"Found {found} of {bad.sum()} bad rows, and flagged {wrongly} good ones.")
