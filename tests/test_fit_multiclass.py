import numpy as np
import pytest
import torch
from planted import classes, f1, randn, unit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from torch.testing import assert_close

import torch_robust as tr


def accuracy(fit, data):
    return (fit.predict_label(data.x) == data.truth).float().mean()


@pytest.mark.parametrize("kind", ["random", "next"])
def test_label_noise(kind, device):
    x, y, truth, bad = (part.to(device) for part in classes(2000, 20, 8, share=0.3))
    y = y if kind == "random" else (truth + bad) % 8
    fit = tr.fit(x, y, "cross_entropy")
    assert f1(fit.outliers, bad) > 0.97
    assert (fit.suggested_labels == truth).float().mean() > 0.98
    assert not fit.weights[fit.outliers].any()
    assert torch.equal(fit.outliers, fit.scores > fit.cutoff)


def test_overlapping_clean_classes_are_left_alone():
    x, y, *_ = classes(3000, 10, 5, share=0, gap=2.0)
    assert tr.fit(x, y, "cross_entropy").contamination < 0.02


def test_unequal_clean_classes_are_left_alone():
    truth = (torch.arange(3000) < 150).long() + (torch.arange(3000) < 30)
    x = randn(3000, 10) + 3 * torch.eye(10)[truth]
    fit = tr.fit(x, truth, "cross_entropy")
    assert fit.outliers[:150].float().mean() < 0.1 and fit.contamination < 0.01


@pytest.mark.parametrize("share", [0, 0.2])
def test_a_backdoor_is_removed(share):
    x, y, truth, _ = classes(4000, 60, 4, share=share)
    trigger, poison = 9 * unit(randn(60, seed=5)), truth.nonzero()[-100:, 0]
    x[poison], y[poison] = x[poison] + trigger, 0
    test = classes(1000, 60, 4, seed=3)
    attacked = test.x[test.truth > 0] + trigger
    plain, fit = (tr.fit(x, y, "cross_entropy", contamination=rate) for rate in (0, "auto"))
    assert (plain.predict_label(attacked) == 0).float().mean() > 0.7
    assert (fit.predict_label(attacked) == 0).float().mean() < 0.1
    assert fit.outliers[poison].all()


def test_a_far_cluster_with_a_wrong_label_is_removed():
    x, y, truth, _ = classes(2000, 20, 4, share=0)
    x[:100], y[:100] = 0.3 * x[:100] + 3 * x[truth == 1].mean(0), 0
    fit = tr.fit(x, y, "cross_entropy")
    assert f1(fit.outliers, torch.arange(2000) < 100) > 0.95


def test_rare_and_absent_classes():
    x, y, *_ = classes(600, 10, 3)
    x[-2:], y[-2:] = x[-2:] * 0.2 + 4, 4
    fit = tr.fit(x, y, "cross_entropy", num_classes=6)
    assert fit.coef.shape == (6, 10) and fit.coef.isfinite().all()
    assert not fit.outliers[-2:].any()
    assert fit.predict_label(x[-2:]).tolist() == [4, 4]
    assert fit.predict_mean(x)[:, [3, 5]].max() < 0.01


def test_more_columns_than_rows():
    data = classes(150, 300, 3, share=0.15, gap=9.0)
    fit = tr.fit(data.x, data.y, "cross_entropy")
    assert f1(fit.outliers, data.bad) > 0.9
    assert accuracy(fit, classes(600, 300, 3, gap=9.0, seed=4)) > 0.98


def test_rows_beyond_the_subsample_are_judged_too():
    data = classes(30_000, 8, 3)
    assert f1(tr.fit(data.x, data.y, "cross_entropy").outliers, data.bad) > 0.98


@pytest.mark.parametrize("bias", [True, False])
def test_without_contamination_it_is_scikit_learns_optimum(bias):
    x, y, *_ = classes(300, 5, 4)
    fit = tr.fit(x, y, "cross_entropy", contamination=0, l2=0.01, bias=bias)
    peer = LogisticRegression(C=1 / 3, tol=1e-12, max_iter=1000, fit_intercept=bias).fit(x, y)
    assert_close(fit.coef, torch.tensor(peer.coef_), rtol=0, atol=1e-4)


def test_contamination_is_an_upper_bound():
    x, y, _, bad = classes(500, 8, 3)
    flagged = tr.fit(x, y, "cross_entropy", contamination=0.1).outliers
    assert flagged.sum() == 50 and bad[flagged].all()


def test_a_batch_equals_its_problems_alone():
    parts = [classes(300, 6, 3, seed=seed) for seed in range(2)]
    together = tr.fit(
        torch.stack([p.x for p in parts]), torch.stack([p.y for p in parts]), "cross_entropy"
    )
    assert_close(together.coef[1], tr.fit(*parts[1][:2], "cross_entropy").coef)


def test_real_crowd_labels_are_ranked(data_folder):
    data = np.load(data_folder / "noisy_ag_news.npz")
    fit = tr.fit(data["x_train"], data["y_train"], "cross_entropy")
    assert roc_auc_score(data["y_train"] != data["y_train_clean"], fit.scores) > 0.83
