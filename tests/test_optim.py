import copy
import gc
import pickle

import pytest
import torch
from planted import binary, classes, f1, least_squares, randn, regression, reloaded, unit
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import torch_robust as tr

DATA = regression(300, 4)


def linear(d=4, k=1):
    layer = nn.Linear(d, k, dtype=torch.float64)
    nn.init.zeros_(layer.weight), nn.init.zeros_(layer.bias)
    return layer


def squares(model, data=DATA):
    return (model(data.x)[:, 0] - data.y).square()


def train(model, optimizer, steps, scheduler=None, data=DATA, losses=squares):
    for _ in range(steps):
        optimizer.zero_grad()
        values = losses(model, data)
        (optimizer.trim(values) if hasattr(optimizer, "trim") else values.mean()).backward()
        optimizer.step()
        if scheduler:
            scheduler.step()


@pytest.mark.parametrize(
    ("update", "lr", "steps"),
    [("gd", 0.3, 80), ("gd", None, 30), ("hyb", 0.3, 8), ("hyb", None, 6), ("fc", None, 3)],
)
def test_torrent_reaches_the_clean_fit(update, lr, steps):
    model, y = linear(), DATA.y.clone()
    y[0] = torch.nan
    optimizer = tr.optim.Torrent(
        model.parameters(), lr, contamination=0.2, update=update, head=model
    )
    for _ in range(steps):
        optimizer.step(lambda: (model(DATA.x)[:, 0] - y).square())
    assert_close(model.weight[0], least_squares(DATA.x[60:], DATA.y[60:])[:-1])
    assert torch.equal(optimizer.weights == 0, DATA.bad)


def test_torrent_without_trimming_is_sgd_with_groups_and_a_scheduler():
    models = [nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1)).double()]
    models.append(copy.deepcopy(models[0]))
    for model, make in zip(
        models, (torch.optim.SGD, lambda *a: tr.optim.Torrent(*a, contamination=0)), strict=True
    ):
        groups = [
            {"params": model[0].parameters(), "lr": 0.02, "weight_decay": 0.1},
            {"params": model[2].parameters()},
        ]
        optimizer = make(groups, 0.01)
        train(model, optimizer, 6, torch.optim.lr_scheduler.StepLR(optimizer, 2))
    assert_close(models[0].state_dict(), models[1].state_dict())


def test_torrent_solves_the_head_of_a_network_that_also_learns():
    model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1)).double()
    first = model[0].weight.clone()
    train(
        model,
        tr.optim.Torrent(
            model.parameters(),
            1e-3,
            contamination=0.25,
            update="fc",
            head=model[2],
            weight_decay=1e-4,
        ),
        20,
    )
    assert squares(model)[~DATA.bad].median() < 0.02 and not torch.equal(first, model[0].weight)


def test_torrent_refuses_what_it_cannot_do():
    model = linear()
    with pytest.raises(ValueError, match="head="):
        tr.optim.Torrent(model.parameters(), 0.1, contamination=0.1, update="fc")
    optimizer = tr.optim.Torrent(model.parameters(), contamination=0.1, update="fc", head=model)
    with pytest.raises(ValueError, match="reduction='none'"):
        optimizer.step(lambda: squares(model).mean())
    with pytest.raises(ValueError, match="squared loss"):
        optimizer.step(lambda: squares(model).sqrt())
    assert not model.weight.any()


OPTIMIZERS = {
    "torrent_gd": lambda m: tr.optim.Torrent(m.parameters(), 0.1, contamination=0.3),
    "torrent_hyb": lambda m: tr.optim.Torrent(
        m.parameters(), 0.1, contamination=0.3, update="hyb", head=m
    ),
    "accel": lambda m: tr.optim.RobustAccel(m.parameters(), m, 0.3, contamination=0.3, kappa=1),
    "moreau": lambda m: tr.optim.RobustAccel(m.parameters(), m, kappa=1, smoothing=0.2),
    "filtered": lambda m: tr.optim.Filtered(torch.optim.Adam(m.parameters(), 0.1), m, 0.3),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("stop", [2, 9])
def test_resuming_equals_the_uninterrupted_run(name, stop, tmp_path):
    def start():
        optimizer = OPTIMIZERS[name](model := linear())
        return model, optimizer, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.95)

    whole, first, second = start(), start(), start()
    train(*whole[:2], stop + 4, whole[2])
    train(*first[:2], stop, first[2])
    for old, new in zip(first, second, strict=True):
        new.load_state_dict(reloaded(old.state_dict(), tmp_path))
    train(*second[:2], 4, second[2])
    assert_close(second[0].state_dict(), whole[0].state_dict(), rtol=0, atol=0)


def test_accel_takes_the_steps_of_the_function():
    model = linear()
    optimizer = tr.optim.RobustAccel(
        model.parameters(), model, 0.4, contamination=0, radius=4, kappa=1
    )
    train(model, optimizer, 12)
    assert optimizer.param_groups[0]["phase"] == 2 and optimizer.param_groups[0]["phase_step"] == 0
    oracle = tr.functional.gradient_oracle(DATA.x, DATA.y, contamination=0)
    expected = tr.functional.robust_accel(
        oracle, torch.zeros(5).double(), 4.0, smoothness=1.25, kappa=1, n_phases=2
    )
    assert_close(torch.cat([model.weight[0], model.bias]), expected)


@pytest.mark.parametrize("smoothing", [None, 1.0])
def test_accel_ignores_a_poisoned_cluster(smoothing):
    def losses(model, data):
        margins = model(data.x)[:, 0] * (2 * data.y - 1)
        return F.softplus(-margins) if smoothing is None else (1 - margins).relu()

    data, model = binary(1000, 4), linear()
    optimizer = tr.optim.RobustAccel(
        model.parameters(),
        model,
        contamination=0.15,
        kappa=4,
        weight_decay=0.01,
        smoothing=smoothing,
    )
    train(model, optimizer, 160, data=data, losses=losses)
    assert unit(model.weight[0]) @ unit(data.truth) > 0.98


def test_the_filtered_gradient_is_that_of_the_kept_rows():
    model = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 1)).double()
    plain = copy.deepcopy(model)
    optimizer = tr.optim.Filtered(torch.optim.SGD(model.parameters(), 0.1), model[2], 0.25)
    squares(model).mean().backward()
    assert optimizer.weights.sum() == 225 and not optimizer.weights[DATA.bad].any()
    squares(plain)[optimizer.weights > 0].mean().backward()
    assert_close([p.grad for p in model.parameters()], [p.grad for p in plain.parameters()])


def test_filtered_drops_wrong_labels():
    x, y, truth, bad = classes(256, 10, 5)
    model = linear(10, 5)
    optimizer = tr.optim.Filtered(torch.optim.Adam(model.parameters(), 0.05), model, 0.25)
    for _ in range(60):
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
    assert optimizer.weights[bad].mean() < 0.05
    assert F.cross_entropy(model(x), truth) < 0.1


def test_filtered_with_amp_and_accumulation():
    x, y, truth, _ = DATA.to(torch.float32)
    model, scaler = linear().float(), torch.amp.GradScaler("cpu", init_scale=2.0**22)
    optimizer = tr.optim.Filtered(torch.optim.SGD(model.parameters(), 0.1), model, 0.3)
    for _ in range(60):
        optimizer.zero_grad()
        for half in (slice(0, None, 2), slice(1, None, 2)):
            with torch.autocast("cpu", torch.float16):
                loss = F.mse_loss(model(x[half])[:, 0], y[half]) / 2
            scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() < 2.0**22  # it saw the overflows
    assert (model.weight[0] - truth).norm() < 0.1


def test_the_filter_goes_with_its_optimizer():
    model = linear()
    optimizer = tr.optim.Filtered(torch.optim.SGD(model.parameters(), 0.1), model)
    squares(copy.deepcopy(model)).mean().backward()
    assert len(optimizer.weights) == 0
    del optimizer
    gc.collect()
    assert not model._forward_hooks


def test_smoothing_steps_along_the_moreau_envelope():
    model = linear()
    options = {"contamination": 0, "radius": 100.0, "smoothing": 0.1, "accuracy": 0.05}
    optimizer = tr.optim.RobustAccel(model.parameters(), model, **options)
    while optimizer.param_groups[0]["phase_step"] == 0:
        train(model, optimizer, 1)
    half = tr.functional.gradient_oracle(DATA.x, DATA.y, contamination=0)
    expected = tr.functional.half_radius_accel(
        lambda theta, _: tr.functional.moreau_gradient(
            lambda *query: 2 * half(*query), theta, 0.1, smoothness=1e9, accuracy=0.05
        ),
        torch.zeros(5).double(),
        100.0,
        smoothness=10.0,
        kappa=25,
        n_steps=1,
    )
    state = [optimizer.state[param]["theta"].flatten() for param in model.parameters()]
    assert_close(torch.cat(state), expected)


def test_the_optimizer_stays_in_balls_that_halve():
    model = linear()
    optimizer = tr.optim.RobustAccel(
        model.parameters(), model, 0.4, contamination=0, radius=0.01, kappa=1
    )
    train(model, optimizer, 18)
    assert abs(torch.cat([model.weight[0], model.bias]).norm() - 0.0175) < 1e-5


def test_the_filter_finds_one_large_cluster():
    x, model = randn(2000, 400), nn.Linear(400, 1).double()
    x[:500] = 0.1 * x[:500] + 5 * unit(randn(400, seed=1))
    optimizer = tr.optim.Filtered(torch.optim.SGD(model.parameters(), 0.1), model, 0.35)
    model(x).mean().backward()
    assert optimizer.weights[:500].mean() < 0.1


CLASSIFIERS = {
    "Filtered": lambda m, rate: tr.optim.Filtered(torch.optim.SGD(m.parameters(), 0.3), m, rate),
    "RobustAccel": lambda m, rate: tr.optim.RobustAccel(m.parameters(), m, 0.1, contamination=rate),
    "Torrent": lambda m, rate: tr.optim.Torrent(m.parameters(), 0.3, contamination=rate),
    "Torrent, head": lambda m, rate: tr.optim.Torrent(
        m.parameters(), 0.3, contamination=rate, head=m
    ),
}


def losses_of(outputs, y):
    if y.is_floating_point():
        return 0.3 * (outputs[:, 0] - y).square()
    if outputs.shape[1] == 1:
        return F.binary_cross_entropy_with_logits(outputs[:, 0], y.double(), reduction="none")
    return F.cross_entropy(outputs, y, reduction="none", label_smoothing=0.05)


def epochs(model, optimizer, x, y, count, batch=100):
    """Each epoch's weights."""
    weights = torch.ones(count, len(y))
    for epoch in range(count):
        for rows in randn(len(y), seed=epoch).argsort().split(batch):
            optimizer.zero_grad()
            losses = losses_of(model(x[rows]), y[rows])
            (optimizer.trim(losses) if hasattr(optimizer, "trim") else losses.mean()).backward()
            optimizer.step()
            weights[epoch, rows] = optimizer.weights.float()
    return weights


@pytest.mark.parametrize("name", CLASSIFIERS)
@pytest.mark.parametrize("outputs", [1, 2])
def test_a_rate_spares_a_small_class(name, outputs):
    y = (torch.arange(1000) < 50).long()
    x, recalls = randn(1000, 4) + 3 * y[:, None] * torch.eye(4)[0], []
    for rate in (0, 0.1):
        weights = epochs(model := linear(4, outputs), CLASSIFIERS[name](model, rate), x, y, 12)
        recalls.append(F.pad(model(x[:50]), (2 - outputs, 0)).argmax(1).double().mean())
    assert recalls[1] > recalls[0] - 0.05 > 0.2
    assert weights[-1, 50:].mean() < 0.97


@pytest.mark.parametrize("name", CLASSIFIERS)
@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("task", ["classes", "sigmoid", "values"])
def test_auto_drops_the_corrupt_rows_and_no_others(name, share, task):
    k = {"classes": 4, "sigmoid": 2}.get(task)
    x, y, _, bad = classes(1000, 6, k, share=share) if k else regression(1000, 6, share=share)
    model = linear(6, 4 if k == 4 else 1)
    weights = epochs(model, CLASSIFIERS[name](model, "auto"), x, y, 4)
    assert f1(weights[-1] == 0, bad) > 0.9 if share else weights.all()


@pytest.mark.parametrize("name", CLASSIFIERS)
@pytest.mark.parametrize("rate", ["auto", 0.2])
def test_copies_and_resumed_runs_go_on_as_the_original(name, rate, tmp_path):
    x, y, *_ = classes(700, 4, 3)
    runs = [(model := linear(4, 3), CLASSIFIERS[name](model, rate))]
    epochs(*runs[0], x, y, 1)
    runs += [copy.deepcopy(runs[0]), pickle.loads(pickle.dumps(runs[0]))]
    runs.append((twin := copy.deepcopy(model), CLASSIFIERS[name](twin, 0.0)))
    runs[-1][1].load_state_dict(reloaded(runs[0][1].state_dict(), tmp_path))
    weights = [epochs(*run, x, y, 1) for run in runs]
    assert not weights[0].all() and all(torch.equal(weights[0], other) for other in weights)
    assert all(torch.equal(model.weight, other.weight) for other, _ in runs)


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_small_and_empty_batches(name):
    optimizer = CLASSIFIERS[name](model := linear(), 0.1)
    x, y = DATA.x[59:64], DATA.y[59:64]
    assert (epochs(model, optimizer, x, y, 1)[0] == 0).tolist() == DATA.bad[59:64].tolist()
    epochs(model, optimizer, x[:0], y[:0], 1)
    assert len(optimizer.weights) == 0 and model.weight.isfinite().all()


@pytest.mark.parametrize("name", ["Filtered", "RobustAccel", "Torrent, head"])
def test_a_newer_optimizer_takes_the_head(name):
    old = CLASSIFIERS["Filtered"](model := linear(), 0.3)
    new = CLASSIFIERS[name](model, 0.1)
    train(model, new, 1)
    assert len(old.weights) == 0 and new.weights.sum() == 270


def test_the_filter_leaves_no_trace_in_eval_mode_or_in_a_copy():
    model, x = linear(), DATA.x.clone().requires_grad_()
    nn.init.ones_(model.weight)
    handle = model.register_forward_hook(print)
    optimizer = CLASSIFIERS["Filtered"](model, 0.3)
    assert [*copy.deepcopy(model)._forward_hooks.values()] == [print]
    handle.remove()
    model.eval()(x).sum().backward()
    assert x.grad.all() and len(optimizer.weights) == 0
