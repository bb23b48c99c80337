"""Heads and probes."""

import copy

import pytest
import torch
from planted import binary, classes, f1, regression
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset, WeightedRandomSampler

import torch_robust as tr


@pytest.mark.parametrize("bias", [True, False])
def test_a_head_is_a_linear_layer_that_fits(bias, device):
    x, y, _, bad = regression(300, 4).to(device).to(torch.float32)
    layer = nn.Linear(4, 1, bias, device)
    state = torch.get_rng_state()
    head = tr.nn.RobustLinear.from_linear(layer)
    assert torch.equal(state, torch.get_rng_state()) and torch.equal(head(x), layer(x))
    weight, fit = head.weight, head.fit(x, y)
    assert head.weight is weight and not torch.equal(head.weight, layer.weight)
    assert_close(head(x)[:, 0], fit.predict(x))
    assert f1(fit.outliers, bad) > 0.98
    layer.load_state_dict(head.state_dict())


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("loss", ["auto", "hinge"])
def test_two_classes(outputs, loss):
    x, y, *_ = binary(500, 4)
    head = tr.nn.RobustClassifier(4, outputs, dtype=x.dtype, loss=loss)
    fit, logits = head.fit(x, y), head(x)
    assert fit.loss == loss.replace("auto", "logistic")
    assert_close(logits[:, 0] if outputs == 1 else logits[:, 1] - logits[:, 0], fit.predict(x))


def test_many_classes_with_the_last_one_absent():
    x, y, truth, _ = classes(600, 6, 3)
    head = tr.nn.RobustClassifier(6, 4)
    head.fit(x.numpy(), y.numpy())
    assert (head(x.float()).argmax(1) == truth).float().mean() > 0.98


X, Y = regression(50, 4)[:2]


@pytest.mark.parametrize(
    ("head", "x", "y", "message"),
    [
        (tr.nn.RobustLinear(3, 1), X, Y, "features has shape"),
        (tr.nn.RobustLinear(4, 2), X, Y, "targets has shape"),
        (tr.nn.RobustLinear(4, 1), X, Y * torch.nan, "usable"),
        (tr.nn.RobustLinear(4, 1).half(), X, Y * 1e9, "overflow"),
        (tr.nn.RobustClassifier(4, 3), X, torch.arange(50) % 4, "from 0 to 2"),
    ],
)
def test_a_failed_fit_keeps_the_old_weights(head, x, y, message):
    before = copy.deepcopy(head.state_dict())
    with pytest.raises(ValueError, match=message):
        head.fit(x, y)
    assert_close(head.state_dict(), before, rtol=0, atol=0)


class Model(nn.Module):
    def __init__(self, outputs):
        super().__init__()
        self.norm, self.drop, self.fc = nn.BatchNorm1d(6), nn.Dropout(), nn.Linear(6, outputs)

    def forward(self, pixels):
        return self.fc(self.drop(self.norm(pixels)))


@pytest.mark.parametrize("task", ["squared", "logistic", "cross_entropy"])
@pytest.mark.parametrize("batches", ["tuples", "dicts", "weighted"])
def test_a_probe_is_the_fit_of_the_features_in_dataset_order(task, batches):
    data = (
        {"squared": regression, "logistic": binary}[task](300, 6)
        if task != "cross_entropy"
        else classes(300, 6, 3)
    )
    x, y = data.x.float(), data.y.float() if task == "squared" else data.y.long()
    model = Model(3 if task == "cross_entropy" else 1)
    model.norm.eval()
    expected = tr.fit(model.norm(x).detach(), y, task)
    rows = (
        [{"id": i, "pixels": x[i], "label": y[i]} for i in range(300)]
        if batches == "dicts"
        else TensorDataset(x, y)
    )
    order = (
        {"sampler": WeightedRandomSampler([1] * 300, 100)}
        if batches == "weighted"
        else {"shuffle": True}
    )
    state = torch.get_rng_state()
    fit = tr.fit_probe(model, "fc", DataLoader(rows, 64, drop_last=True, **order), progress=False)
    assert torch.equal(fit.outliers, expected.outliers)
    assert_close(model.fc.weight.flatten(), expected.coef.flatten())
    assert model.training and model.drop.training and not model.norm.training
    assert torch.equal(state, torch.get_rng_state()) and not model.fc._forward_pre_hooks


def test_a_probe_leaves_rows_outside_the_sampler_alone(capsys):
    x, y, _, bad = regression(300, 6).to(torch.float32)
    loader = DataLoader(TensorDataset(y, x), 32, sampler=SubsetRandomSampler(range(30, 300)))
    fit = tr.fit_probe(Model(1), "fc", loader, unpack=lambda batch: batch[::-1])
    assert not fit.weights[:30].any() and not fit.outliers[:30].any()
    assert f1(fit.outliers[30:], bad[30:]) > 0.95
    assert "features" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "batch", "error", "message"),
    [
        ("head", (torch.ones(9, 6), torch.ones(9)), ValueError, r"\['fc'\]"),
        ("norm", (torch.ones(9, 6), torch.ones(9)), TypeError, "BatchNorm1d"),
        ("fc", {"a": torch.ones(9, 6)}, ValueError, "unpack"),
        ("fc", (torch.ones(9, 6), torch.ones(8)), ValueError, "one row each"),
    ],
)
def test_probe_errors_restore_the_model(name, batch, error, message):
    model = Model(1)
    with pytest.raises(error, match=message):
        tr.fit_probe(model, name, [batch], progress=False)
    assert model.training and not model.fc._forward_pre_hooks
