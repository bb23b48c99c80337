"""Train a feature extractor through a robust last layer, on 25% wild targets."""

import torch
from torch import nn

import torch_robust as tr

device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
torch.manual_seed(0)
x = torch.randn(2000, 4).to(device)
signal = (2 * x[:, 0]).sin() + x[:, 1] * x[:, 2]
y = signal[:1000] + 0.1 * torch.randn(1000).to(device)
y[:250] += torch.empty(250).uniform_(10, 30).to(device)


def held_out_error(contamination):
    torch.manual_seed(1)
    extractor = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 8)).to(device)
    optimizer = torch.optim.Adam(extractor.parameters(), 2e-2)
    for _ in range(100):
        features = extractor(x[:1000])
        fit = tr.fit(features, y, contamination=contamination, l2=1e-4)
        loss = (fit.weights * (fit.predict(features) - y).square()).sum() / fit.weights.sum()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    with torch.no_grad():
        fit = tr.fit(extractor(x[:1000]), y, contamination=contamination, l2=1e-4)
        return (fit.predict(extractor(x[1000:])) - signal[1000:]).square().mean().item()


plain, robust = held_out_error(0), held_out_error("auto")
print(f"Held-out mean square error: least-squares layer {plain:.3f}, robust layer {robust:.3f}")
