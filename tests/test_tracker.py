import csv

import pytest
import torch
from planted import Largest, classes, f1, randn, regression, unit
from torch import nn
from torch.nn import functional as F

import torch_robust as tr


def run(x, y, outputs, epochs=14, **options):
    torch.manual_seed(0)
    body, head = nn.Sequential(nn.Linear(x.shape[1], 32), nn.ReLU()), nn.Linear(32, outputs)
    optimizer = torch.optim.Adam([*body.parameters(), *head.parameters()], 0.01)
    tracker, x = tr.RowTracker(len(x), **options), x.float()
    for _ in range(epochs):
        for rows in torch.randperm(len(x)).split(100):
            features = body(x[rows])
            out = head(features)
            weights = tracker.observe(rows, out, y[rows], features)
            losses = (
                F.cross_entropy(out, y[rows], reduction="none")
                if outputs > 1
                else (out[:, 0] - y[rows]).square()
            )
            optimizer.zero_grad()
            (losses * weights).mean().backward()
            optimizer.step()
        tracker.update()
    return tracker


@pytest.mark.parametrize("scoring", ["both", "loss", "spectral"])
@pytest.mark.parametrize("mode", ["filter", "reweight"])
@pytest.mark.parametrize("task", ["classes", "values"])
def test_bad_rows_are_found(scoring, mode, task):
    data = classes(1000, 10, 4) if task == "classes" else regression(1000, 4)
    tracker = run(data.x, data.y, 4 if task == "classes" else 1, scoring=scoring, mode=mode)
    assert f1(tracker.outliers, data.bad) > 0.9
    assert not tracker.weights[tracker.outliers].any()
    assert tracker.scores[data.bad].median() > 0 > tracker.scores[~data.bad].median()


def test_labels_moved_to_the_next_class():
    x, _, truth, bad = classes(1000, 10, 4, share=0.3)
    assert f1(run(x, (truth + bad) % 4, 4).outliers, bad) > 0.9


def test_only_the_features_show_a_backdoor():
    x, y, truth, _ = classes(2000, 20, 4, share=0)
    poison = truth.nonzero()[:80, 0]
    x[poison], y[poison] = x[poison] + 12 * unit(randn(20, seed=5)), 0
    assert run(x, y, 4, scoring="loss").outliers[poison].float().mean() < 0.2
    assert run(x, y, 4).outliers[poison].float().mean() > 0.95


def epoch(tracker, outputs, targets):
    tracker.observe(torch.arange(len(targets)), outputs, targets)
    tracker.update()


def test_rows_return_after_the_warmup_dropped_them():
    y, tracker = 0.1 * randn(100), tr.RowTracker(100, scoring="loss", warmup=2)
    wrong = 5.0 * (torch.arange(100) < 3)
    epoch(tracker, wrong, y)
    assert not tracker.outliers.any()
    epoch(tracker, wrong, y)
    tracker.update()  # nothing was observed, so this is no epoch
    assert tracker.outliers.sum() == 3 and tracker.epoch == 2
    for _ in range(4):
        epoch(tracker, y * 0, y)
    assert not tracker.outliers.any()


def test_no_class_is_emptied_and_the_bound_holds(tmp_path):
    labels = torch.arange(200) % 2
    logits = 6 * F.one_hot(labels, 3).float()
    labels[:5], labels[5:45] = 2, 1 - labels[5:45]
    logits[-1] = torch.nan
    tracker = tr.RowTracker(200, scoring="loss", warmup=1, contamination=0.1)
    epoch(tracker, logits + 0.1 * randn(200, 3), labels)
    assert not tracker.outliers[:5].any() and tracker.outliers[-1]
    assert 10 <= tracker.outliers[:-1].sum() <= 20
    tracker.to_csv(tmp_path / "rows.csv")
    rows = list(csv.DictReader((tmp_path / "rows.csv").read_text().splitlines()))
    assert len(rows) == 200 and rows[0]["index"] == "199"
    assert rows[1]["label"] != rows[1]["suggested_label"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 9], torch.ones(2), torch.ones(2), torch.ones(2, 3)), "indices"),
        (([0, 1], torch.ones(3), torch.ones(2), torch.ones(2, 3)), "outputs"),
        (([0, 1], torch.ones(2), torch.ones(2)), "features"),
    ],
)
def test_bad_observations(arguments, message):
    with pytest.raises(ValueError, match=message):
        tr.RowTracker(5).observe(*arguments)


def test_many_classes_take_a_fixed_space_a_row(monkeypatch):
    monkeypatch.setattr("torch_robust._judges.network.sample._ROWS", 1200)
    monkeypatch.setattr("torch_robust._judges.network.sample._ROWS_PER_CLASS", 0)
    x, y, truth, bad = classes(20_000, 100, 100, gap=8.0)
    tracker = tr.RowTracker(len(y))
    with Largest() as largest:
        for rows in torch.arange(len(y)).split(500):
            tracker.observe(rows, 6.0 * F.one_hot(truth[rows], 100), y[rows], x[rows, :20])
        tracker.update()
    assert f1(tracker.outliers, bad) > 0.97 and largest.size < 0.6 * 100 * len(y)
    assert tracker.state_dict()["running"].shape == (len(y), 32)


def test_rows_beyond_the_subsample_are_judged_by_their_features(monkeypatch):
    monkeypatch.setattr("torch_robust._judges.network.sample._ROWS", 400)
    x, y, _, bad = classes(2000, 10, 4)
    tracker = tr.RowTracker(len(y))
    tracker.observe(range(len(y)), torch.zeros(len(y), 4), y, x)
    tracker.update()
    assert f1(tracker.outliers, bad) > 0.9
