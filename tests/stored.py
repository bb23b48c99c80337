"""One small stateful object of each kind, for the fixtures in ``states/``.

``python tests/stored.py`` writes the fixtures of the current format version, if it has none yet.
A released fixture is never rewritten.
"""

import copy
import tempfile
from pathlib import Path

import torch
from planted import autoregression, classes, regression
from torch import nn

import torch_robust as tr
from torch_robust._results.state import FORMAT_VERSION
from torch_robust.lightning import RobustFilter

FOLDER = Path(__file__).with_name("states")
OPTIMIZERS = {
    "Torrent": lambda m: tr.optim.Torrent(
        m.parameters(), 0.1, contamination=0.3, update="hyb", head=m
    ),
    "RobustAccel": lambda m: tr.optim.RobustAccel(
        m.parameters(), m, 0.3, contamination=0, smoothing=0.1
    ),
    "Filtered": lambda m: tr.optim.Filtered(torch.optim.Adam(m.parameters(), 0.1), m, 0.3),
}


def step(model, optimizer, x, y):
    optimizer.zero_grad()
    losses = (model(x)[:, 0] - y).square()
    (optimizer.trim(losses) if hasattr(optimizer, "trim") else losses.mean()).backward()
    optimizer.step()


def revive(name, state, x, y):
    """Load ``state`` into a new object, and return what a user would get from it."""
    if name == "Fit":
        fit = tr.Fit.from_state_dict(state)
        return [fit.predict(x), fit.conf_int(), fit.outliers, fit.scores, fit.weights]
    if name == "ARFit":
        fit = tr.ARFit.from_state_dict(state)
        return [fit.forecast(3), fit.outliers, fit.cleaned]
    if name in ("RowTracker", "RobustFilter"):
        owner = tr.RowTracker(len(x)) if name == "RowTracker" else RobustFilter()
        owner.load_state_dict(state)
        return [owner.scores, owner.weights, owner.outliers]
    if name in OPTIMIZERS:
        model = nn.Linear(3, 1, dtype=x.dtype)
        optimizer = OPTIMIZERS[name](model)
        model.load_state_dict(state["model"])
        optimizer.load_state_dict(state["optimizer"])
        step(model, optimizer, x, y)
        return [model.weight.detach(), model.bias.detach()]
    sizes = {"RobustLinear": (3, 1), "RobustClassifier": (3, 3), "RobustAR": (3,)}[name]
    head = getattr(tr.nn, name)(*sizes, dtype=x.dtype)
    head.load_state_dict(state)
    return [(head.forecast(3) if name == "RobustAR" else head(x)).detach()]


def write():
    import test_transformers as hf
    from trainers import loader, memorising, module, trainer

    x, y, *_ = regression(40, 3)
    series = autoregression(60).y
    states = {"Fit": tr.fit(x, y).state_dict(), "ARFit": tr.fit_ar(series, 3).state_dict()}
    for head, data in (
        (tr.nn.RobustLinear(3, 1), (x, y)),
        (tr.nn.RobustClassifier(3, 3), classes(60, 3, 3)[:2]),
        (tr.nn.RobustAR(3), (series,)),
    ):
        head.double().fit(*data)
        states[type(head).__name__] = head.state_dict()
    for name, make in OPTIMIZERS.items():
        optimizer = make(model := nn.Linear(3, 1, dtype=x.dtype))
        for _ in range(5):
            step(model, optimizer, x, y)
        states[name] = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
    tracker = tr.RowTracker(40, scoring="loss")
    tracker.observe(range(40), y * 0, y)
    tracker.update()
    trainer(callback := RobustFilter(), max_epochs=4).fit(module(), loader())
    states |= {"RowTracker": tracker.state_dict(), "RobustFilter": callback.state_dict()}
    results = {name: revive(name, copy.deepcopy(state), x, y) for name, state in states.items()}
    originals = {"RowTracker": tracker, "RobustFilter": callback}
    assert all(torch.equal(results[name][0], owner.scores) for name, owner in originals.items())
    with (FOLDER / f"version-{FORMAT_VERSION}.pt").open("xb") as file:
        torch.save({"x": x, "y": y, "states": states, "results": results}, file)

    (run := trainer(RobustFilter(), max_epochs=12)).fit(*memorising())
    run.save_checkpoint(FOLDER / f"memorised-{FORMAT_VERSION}.ckpt")
    with tempfile.TemporaryDirectory() as folder:
        callback = hf.trained(hf.classifier(), hf.topics(), folder)
    torch.save(callback.state_dict(), FOLDER / f"trainer-{FORMAT_VERSION}.pt")


if __name__ == "__main__":
    write()
