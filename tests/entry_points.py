"""A short call of each public function and class, as a function of features and targets."""

import torch
from planted import LOSSES, METHODS
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_robust as tr
from torch_robust import functional

KNOWN = {"noise": 0.1, "smoothness": 1.5}


def accelerated(x, y):
    oracle = functional.gradient_oracle(x, y, contamination=0.3, bias=False)
    return functional.robust_accel(oracle, x[..., 0, :], 9.0, smoothness=2.0, kappa=1, n_phases=1)


def enveloped(x, y):
    oracle = functional.gradient_oracle(x, y, "hinge", contamination=0.1, bias=False)
    return functional.moreau_gradient(oracle, x[..., 0, :], 1.0, smoothness=1.0, accuracy=0.5)


# With max_iter=1 these read nothing back, so they run on tensors that have no values.
SINGLE_STEPS = {
    **{
        update: lambda x, y, m, update=update: functional.torrent(
            x, y, 0.3, update=update, max_iter=m
        )
        for update in ("fc", "gd", "hyb")
    },
    "hd": lambda x, y, m: functional.torrent_hd(x, y, 0.3, 2, max_iter=m),
    "crr": lambda x, y, m: functional.crr(x, y, 0.3, max_iter=m),
    "crtse": lambda x, y, m: functional.crtse(y, 2, 5, max_iter=m),
    "filter": lambda x, y, m: functional.fast_cov_filter(x, 2.0, residuals=y, max_iter=m),
    "function filter": lambda x, y, m: functional.function_filter(y.square(), 1.0),
    "mean": lambda x, y, m: functional.robust_mean(x, contamination=0.1),
    "half radius": lambda x, y, m: functional.half_radius_lin_reg(
        x, y, x[..., 0, :], 3.0, bias=False, max_iter=m, **KNOWN
    ),
    "last phase": lambda x, y, m: functional.last_phase(
        x, y, x[..., 0, :], 0.1, bias=False, max_iter=m, **KNOWN
    ),
    "accel": lambda x, y, m: accelerated(x, y),
    "moreau": lambda x, y, m: enveloped(x, y),
}


def stepped(make):
    def run(x, y):
        head = nn.Linear(4, 1, dtype=x.dtype, device=x.device)
        optimizer = make(head)
        for _ in range(2):
            losses = (head(x)[:, 0] - y).square()
            (optimizer.trim(losses) if hasattr(optimizer, "trim") else losses.mean()).backward()
            optimizer.step()
        return head.weight

    return run


def tracked(x, y):
    tracker = tr.RowTracker(len(x), warmup=1, scoring="spectral")
    tracker.observe(range(len(x)), x[:, : 1 if y.is_floating_point() else 3], y, x)
    tracker.update()
    return tracker.scores


def probed(x, y):
    model = nn.Sequential(nn.Linear(4, 1, dtype=x.dtype, device=x.device))
    return tr.fit_probe(model, "0", DataLoader(TensorDataset(x, y), 500), progress=False).scores


def reviewed(x, y, loss):
    """Every tenth row's answer is the next row's target."""
    checked = y.roll(-1).masked_fill(torch.arange(len(y), device=y.device) % 10 > 0, -100)
    return tr.fit(x, y, loss, checked=checked).coef


def measured(x, y):
    with torch.device("cpu"):  # like any module, a metric is built on the default device
        metrics = (tr.metrics.TrimmedError(), tr.metrics.EstimatedContamination())
    return torch.stack([metric.to(x.device)(x[:, 0], y) for metric in metrics])


ENTRY_POINTS = {
    **{name: lambda x, y, step=step: step(x, y, 5)[0] for name, step in SINGLE_STEPS.items()},
    **{
        method: lambda x, y, method=method: tr.fit(x, y, method=method).stderr for method in METHODS
    },
    **{loss: lambda x, y, loss=loss: tr.fit(x, y, loss).scores for loss in LOSSES},
    "gamma": lambda x, y: tr.fit(x, y.abs() + 1, "gamma").scores,
    "tweedie": lambda x, y: tr.fit(x, y.relu(), "tweedie", var_weight=x[:, 0].exp()).stderr,
    "clusters": lambda x, y: tr.fit(x, y, cluster=(5 * x[:, 0]).round()).stderr,
    "sparse": lambda x, y: tr.fit(x, y, sparsity=2).coef,
    "wide": lambda x, y: tr.fit(x[:8], y[:8]).coef,
    "differentiable": lambda x, y: tr.fit(x.requires_grad_(), y).coef,
    "fast regression": lambda x, y: functional.fast_regression(x, y, 0.2, radius=2, **KNOWN).coef,
    "series": lambda x, y: tr.fit_ar(y.flip(0)).forecast(2),
    "probe": probed,
    "picks": lambda x, y: tr.fit(x, y, contamination=0).to_check(3).float(),
    "checked values": lambda x, y: reviewed(x, y, "squared"),
    "checked labels": lambda x, y: reviewed(x, (x[:, 0] + x[:, 1].sin() > 0).long(), "logistic"),
    "tracker": tracked,
    "label tracker": lambda x, y: tracked(x, (y > 0).long()),
    "metrics": measured,
    "Torrent": stepped(
        lambda m: tr.optim.Torrent(m.parameters(), contamination=0.3, update="hyb", head=m)
    ),
    "RobustAccel": stepped(lambda m: tr.optim.RobustAccel(m.parameters(), m, smoothing=0.1)),
    "Filtered": stepped(lambda m: tr.optim.Filtered(torch.optim.SGD(m.parameters(), 0.1), m)),
}
