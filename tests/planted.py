"""Small problems with a known truth. Corrupt rows come first, and no global seed is used."""

from typing import NamedTuple

import torch
from scipy.signal import lfilter
from torch.utils._python_dispatch import TorchDispatchMode


class Planted(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor
    truth: torch.Tensor
    bad: torch.Tensor

    def to(self, *args):
        return Planted(
            self.x.to(*args),
            self.y.to(*args),
            self.truth.to(*args),
            self.bad.to(self.x.to(*args).device),
        )

    def error(self, coef):
        return (coef - self.truth).norm(dim=-1)

    def oracle_error(self):
        return self.error(
            least_squares(self.x[..., ~self.bad, :], self.y[..., ~self.bad])[..., :-1]
        )


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def rand(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def unit(vectors):
    return vectors / vectors.norm(dim=-1, keepdim=True)


def with_ones(x):
    return torch.cat([x, torch.ones_like(x[..., :1])], -1)


def least_squares(x, y):
    """Coefficients, then the intercept."""
    return (torch.linalg.pinv(with_ones(x)) @ y[..., None])[..., 0]


def regression(*shape, share=0.2, kind="shift", noise=0.1, seed=0):
    x, truth = randn(*shape, seed=seed), unit(randn(*shape[:-2], shape[-1], seed=seed + 1000))
    signal = (x @ truth[..., None])[..., 0]
    y, k = signal + noise * randn(*shape[:-1], seed=seed + 2000), int(share * shape[-2])
    spread = rand(*shape[:-2], k, seed=seed + 3000)
    if kind == "shift":
        y[..., :k] += 10 + 10 * spread
    elif kind == "paper":
        y[..., :k] += (10 * spread - 5) * signal.abs().amax(-1, keepdim=True)
    elif kind == "opposite":
        y[..., :k] -= 2 * signal[..., :k]
    elif kind == "leverage":
        x[..., :k, :], y[..., :k] = 0.3 * x[..., :k, :] + 5 * truth[..., None, :], -5
    else:
        assert kind == "fitted"  # a tight far cluster that a trimmed fit prefers to include
        x[..., :k, :], y[..., :k] = 0.1 * x[..., :k, :] + 10 * across(truth)[..., None, :], 1
    return Planted(x, y, truth, torch.arange(shape[-2]) < k)


def across(truth):
    other = randn(*truth.shape, seed=77)
    return unit(other - unit(truth) * (other * unit(truth)).sum(-1, keepdim=True))


def binary(*shape, share=0.1, distance=6.0, spread=0.5, seed=0):
    x, truth = randn(*shape, seed=seed), 4 * unit(randn(*shape[:-2], shape[-1], seed=seed + 1000))
    y = (rand(*shape[:-1], seed=seed + 2000) < (x @ truth[..., None])[..., 0].sigmoid()).double()
    k, centre = int(share * shape[-2]), distance * unit(unit(truth) + across(truth))
    x[..., :k, :], y[..., :k] = spread * x[..., :k, :] + centre[..., None, :], 0
    return Planted(x, y, truth, torch.arange(shape[-2]) < k)


def counts(*shape, share=0.2, seed=0):
    x, truth = randn(*shape, seed=seed), 0.6 * unit(randn(*shape[:-2], shape[-1], seed=seed + 1000))
    rates = (1 + (x @ truth[..., None])[..., 0]).exp()
    y, k = torch.poisson(rates, torch.Generator().manual_seed(seed)), int(share * shape[-2])
    y[..., :k] += 200
    return Planted(x, y, truth, torch.arange(shape[-2]) < k)


def classes(n, d, k, share=0.2, gap=5.0, seed=0):
    """Gaussian classes with labels moved to other classes; ``truth`` is the true labels."""
    truth = torch.arange(n) % k
    x = randn(n, d, seed=seed) + gap * torch.linalg.qr(randn(d, k, seed=99)).Q.T[truth]
    bad = torch.arange(n) < int(share * n)
    y = (truth + bad * (1 + (rand(n, seed=seed + 1) * (k - 1)).long())) % k
    return Planted(x, y, truth, bad)


def for_loss(loss, n=300, d=4, seed=0):
    if loss == "cross_entropy":
        return classes(n, d, 3, share=0.1, gap=8.0, seed=seed)
    return {"squared": regression, "poisson": counts}.get(loss, binary)(n, d, seed=seed)


def autoregression(*shape, lags=(0.5, -0.3, 0.2), share=0.05, seed=0, shocks=()):
    """``x`` is the clean series, and ``y`` has the additive outliers."""
    noise = 0.5 * randn(*shape[:-1], shape[-1] + 100, seed=seed)
    noise[..., [100 + time for time in shocks]] += 8
    clean = torch.tensor(lfilter([1], [1, *(-lag for lag in lags)], noise.numpy())[..., 100:])
    bad = rand(*shape, seed=seed + 1) < share
    dirty = clean + bad * (10 + 10 * rand(*shape, seed=seed + 2))
    return Planted(clean, dirty, torch.tensor(lags, dtype=torch.float64), bad)


def f1(flagged, bad):
    return float(2 * (flagged & bad).sum() / (flagged.sum() + bad.sum()))


class Largest(TorchDispatchMode):
    """The size of the largest tensor that is made."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.size = max(self.size, result.numel())
        return result


def reloaded(state, tmp_path):
    torch.save(state, tmp_path / "state.pt")
    return torch.load(tmp_path / "state.pt", weights_only=True)


LOSSES = ("squared", "logistic", "hinge", "poisson", "cross_entropy")
TRIMMING = ("torrent_fc", "torrent_gd", "torrent_hyb", "crr")
METHODS = ("auto", *TRIMMING, "fast_regression", "robust_accel")
