"""Clean a series with spikes, a run of bad readings, a real shock and a gap, then forecast it."""

from pathlib import Path

import matplotlib
import torch

import torch_robust as tr

matplotlib.use("Agg")
device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
torch.manual_seed(0)
noise = 0.5 * torch.randn(300)
noise[180] += 6  # a shock, which the series carries on from
series = torch.zeros(300)
for t in range(2, 300):
    series[t] = 1.2 * series[t - 1] - 0.4 * series[t - 2] + noise[t]
series += 20
series[[30, 95, 299]] += torch.tensor([9.0, -7.0, 8.0])
series[120:126] += 10
series[230:236] = torch.nan
series = series.to(device)

fit = tr.fit_ar(series)
print(fit.summary())
plain, robust = (
    (coef.cpu() - torch.tensor([1.2, -0.4])).norm().item()
    for coef in (tr.fit_ar(series, 2, contamination=0).coef, fit.coef)
)
print(f"Error of the coefficients: least squares {plain:.3f}, torch_robust {robust:.3f}")
Path("output").mkdir(exist_ok=True)
tr.plot.series(fit, series, steps=25).savefig("output/series.png", dpi=80)
