"""Refit a network's last layer, on the targets as they are and with 30% of them wrong.

The data is scikit-learn's diabetes set (Efron, Hastie, Johnstone and Tibshirani 2004).
"""

import torch
from sklearn.datasets import load_diabetes
from torch import nn

import torch_robust as tr

device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
torch.manual_seed(0)
x, y = (torch.tensor(part).float().to(device) for part in load_diabetes(return_X_y=True))
train, test = torch.randperm(len(y)).split([320, len(y) - 320])

# This stands in for a frozen, trained network.
backbone = nn.Sequential(nn.Linear(10, 12), nn.Tanh()).to(device)
with torch.no_grad():
    features = backbone(x / x.std(0))

bad = (torch.rand(len(train)) < 0.3).to(device)
dirty = y[train] + bad * torch.empty(len(train)).uniform_(400, 1200).to(device)


def held_out_error(targets, **options):
    head = tr.nn.RobustLinear(12, 1).to(device)
    fit = head.fit(features[train], targets, **options)
    with torch.no_grad():
        return (head(features[test])[:, 0] - y[test]).square().mean().sqrt().item(), fit


plain_on_clean, _ = held_out_error(y[train], contamination=0)
robust_on_clean, untouched = held_out_error(y[train])
plain, _ = held_out_error(dirty, contamination=0)
robust, fit = held_out_error(dirty)

print("Held-out root mean square error of a last-layer probe on the diabetes data")
print("                 clean targets   30% wrong")
print(f"  plain fit      {plain_on_clean:13.1f} {plain:11.1f}")
print(f"  torch_robust   {robust_on_clean:13.1f} {robust:11.1f}")
found, wrongly = (fit.outliers & bad).sum(), (fit.outliers & ~bad).sum()
print(f"Clean targets: found {untouched.found}, and flagged {untouched.outliers.sum()} rows.")
print(f"Wrong targets: found {found} of {bad.sum()}, and flagged {wrongly} good ones.\n")
