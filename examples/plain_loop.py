"""The callback's row tracker in a plain PyTorch loop, on a regression with wild targets."""

import torch
from torch import nn

import torch_robust as tr

device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
torch.manual_seed(0)
x = torch.randn(3000, 4)
signal = x[:, 0].sin() + x[:, 1] * x[:, 2].tanh()
y = signal + 0.1 * torch.randn(3000) + (torch.rand(3000) < 0.3) * 15
x, y, signal = x.to(device), y.to(device), signal.to(device)


def error_after_training(tracker):
    body, head = nn.Sequential(nn.Linear(4, 64), nn.ReLU()).to(device), nn.Linear(64, 1).to(device)
    optimizer = torch.optim.Adam([*body.parameters(), *head.parameters()], 1e-2)
    for _ in range(20):
        for rows in torch.randperm(len(x)).split(100):
            features = body(x[rows])
            predictions = head(features)[:, 0]
            losses = (predictions - y[rows]).square()
            if tracker:
                losses = losses * tracker.observe(rows, predictions, y[rows], features)
            optimizer.zero_grad()
            losses.mean().backward()
            optimizer.step()
        if tracker:
            tracker.update()
    return (head(body(x))[:, 0] - signal).square().mean().item()


plain, robust = error_after_training(None), error_after_training(tr.RowTracker(len(x)))
print(f"Mean square error: plain {plain:.3f}, with RowTracker {robust:.3f}")
