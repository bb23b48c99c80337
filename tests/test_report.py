"""The plain fit beside the answer, the warning of a removed group, and the process's settings."""

import copy
import pickle
import threading
import warnings

import pytest
import torch
from planted import LOSSES, METHODS, counts, for_loss, randn, regression
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torch_robust as tr
from torch_robust._core.numeric import full_precision
from torch_robust._judges import stages

GROUP = "with their own place in the features"


def assert_same_fit(fit, expected):
    for name in ("coef", "intercept", "outliers", "weights", "scores", "l2", "distance"):
        assert_close(getattr(fit, name), getattr(expected, name))


@pytest.mark.parametrize("loss", LOSSES)
def test_plain_is_the_fit_without_contamination(loss):
    x, y, *_ = for_loss(loss)
    weights = 1 + torch.arange(len(x)) % 2
    fit = tr.fit(x, y, loss, sample_weight=weights)
    assert fit.outliers.any() and fit.plain is fit.plain is fit.plain.plain
    assert_same_fit(fit.plain, tr.fit(x, y, loss, sample_weight=weights, contamination=0))


def test_plain_of_a_batch_of_tags_of_a_sparse_fit_and_of_a_stream():
    x, y, *_ = regression(3, 120, 4)
    batches = list(zip(x[0].split(50), y[0].split(50), strict=True))
    for arguments, options in [
        ((x, y), {}),
        ((x, x[..., :3] > 0, "logistic"), {}),
        ((x, y), {"sparsity": 2}),
        ((batches,), {"progress": False}),
    ]:
        expected = tr.fit(*arguments, contamination=0, **options)
        assert_same_fit(tr.fit(*arguments, **options).plain, expected)


def test_plain_of_a_probe_is_by_dataset_index():
    x, y, *_ = regression(120, 3)
    loader = DataLoader(TensorDataset(x, y), 32, sampler=range(100))
    fit = tr.fit_probe(nn.Sequential(nn.Linear(3, 1)).double(), "0", loader, progress=False)
    assert fit.plain.weights.tolist() == [1] * 100 + [0] * 20


def test_plain_does_not_repeat_a_warning():
    x, y, *_ = regression(100, 2)
    y[-1] = torch.nan
    with pytest.warns(tr.RobustWarning, match="non-finite"):
        fit = tr.fit(x, y)
    assert fit.plain.outliers.nonzero().tolist() == [[99]]


@pytest.mark.parametrize("wanted", ["plain", "stderr"])
@pytest.mark.parametrize(
    "change",
    [
        lambda x, y, w: x[:, 0].neg_(),
        lambda x, y, w: x[77, 1].add_(0.01),
        lambda x, y, w: y.neg_(),
        lambda x, y, w: y.copy_(y.flip(0)),
        lambda x, y, w: w[5].zero_(),
    ],
)
def test_changed_data_is_refused(change, wanted):
    x, y, *_ = regression(100, 2)
    weights = torch.ones_like(y)
    fit = tr.fit(x, y, sample_weight=weights, method="crr", contamination=0.3)
    change(x, y, weights)
    with pytest.raises(ValueError, match=f"changed after the fit, and fit.{wanted}"):
        getattr(fit, wanted)


def test_a_saved_fit_holds_no_data_for_plain():
    x, y, *_ = for_loss("hinge")
    fit = tr.fit([(x, y)], loss="hinge", progress=False)
    for saved in (tr.Fit.from_state_dict(fit.state_dict()), pickle.loads(pickle.dumps(fit))):
        with pytest.raises(ValueError, match="without its data"):
            _ = saved.plain
    assert_same_fit(fit.plain, copy.deepcopy(fit).plain)
    assert not any("plain" in name for name in fit.state_dict())


def test_a_removed_group_is_one_warning_with_its_size_its_effect_and_the_remedy():
    parts = [regression(500, 4, kind="leverage", seed=seed) for seed in (0, 1)]
    parts.append(regression(500, 4))
    x, y = (torch.stack([part[i] for part in parts]) for i in range(2))
    with pytest.warns(tr.RobustWarning) as caught:
        fit = tr.fit(x, y)
    (warning,) = caught
    assert str(warning.message).startswith(f"200 rows {GROUP}") and warning.filename == __file__
    for fact in ("2 of 3 problems", f"{fit.distance[:2].max():.3g} times the noise", "fit.plain"):
        assert fact in str(warning.message)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_outliers_that_a_judge_calls_a_group_are_warned_of(loss, monkeypatch):
    def grouping(*arguments):
        return judge(*arguments)._replace(grouped=torch.tensor([True]))

    x, y, *_ = for_loss(loss)
    with warnings.catch_warnings(action="error"):
        flagged = int(tr.fit(x, y, loss).outliers.sum())
    judge = stages.judge
    monkeypatch.setattr(stages, "judge", grouping)
    with pytest.warns(tr.RobustWarning, match=f"^{flagged} rows {GROUP}"):
        tr.fit(x, y, loss)


def test_poisoned_labels_are_a_warning_too():
    with pytest.warns(tr.RobustWarning, match=f"^30 rows {GROUP}"):
        assert tr.fit(*for_loss("logistic")[:2], "logistic").poison.any()


@pytest.mark.parametrize("contamination", ["auto", 0])
def test_negative_counts_are_unusable_rows(contamination):
    x, y, *_ = counts(200, 2, share=0)
    y[:60] = -1 - 99 * (torch.arange(60) % 2)
    fit = tr.fit(x, y, "poisson", contamination=contamination)
    assert fit.outliers[:60].all() and "unusable rows" in fit.found
    assert_close(fit.coef, tr.fit(x[60:], y[60:], "poisson", contamination=contamination).coef)


def test_centred_targets_are_no_counts():
    with pytest.raises(ValueError, match=r"negative in \d+ of 200 rows"):
        tr.fit(randn(200, 2), randn(200, seed=1), "poisson")


@pytest.mark.parametrize(
    "options",
    [*({"loss": loss} for loss in LOSSES), *({"method": method} for method in METHODS[1:])],
    ids=str,
)
def test_the_default_dtype_does_not_reach_float32_data(options):
    x, y, *_ = for_loss(options.get("loss", "squared"), n=150)
    expected = tr.fit(x.float(), y.float(), **options)
    torch.set_default_dtype(torch.float64)
    try:
        fit = tr.fit(x.float(), y.float(), **options)
    finally:
        torch.set_default_dtype(torch.float32)
    assert_same_fit(fit, expected)


def test_overlapping_threads_keep_full_precision_and_then_restore_the_callers():
    matmul, cpu = torch.backends.mkldnn.matmul, torch.device("cpu")
    entered, left, seen = threading.Event(), threading.Event(), []

    def second():
        with full_precision(cpu):
            entered.set()
            left.wait(10)
            seen.append(matmul.fp32_precision)

    before, matmul.fp32_precision = matmul.fp32_precision, "bf16"
    try:
        with full_precision(cpu):
            (thread := threading.Thread(target=second)).start()
            entered.wait(10)
        left.set()
        thread.join()
        assert (*seen, matmul.fp32_precision) == ("ieee", "bf16")
    finally:
        matmul.fp32_precision = before
