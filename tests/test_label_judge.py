"""The judge of labels: clean classes of every shape stand, and noise is found where it shows."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import default_rng
from planted import binary, classes, f1, rand, randn
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from torch.testing import assert_close

import torch_robust as tr
from torch_robust._judges.labels.prototypes import prototype_scores
from torch_robust._solvers.folds import FOLDS


def ordered(rng):
    x = rng.normal(size=(1500, 3))
    return x, np.digitize(x[:, 0], [0, 1])


def weak_and_rare(rng):
    x, y = rng.normal(size=(6000, 8)), rng.random(6000) < 0.02
    return x + 1.5 * y[:, None] * np.eye(8)[0], y


def rare_and_far(rng):
    x, y = rng.normal(size=(5000, 6)), rng.random(5000) < 0.02
    x[:, :3] += 8 * rng.exponential(size=(5000, 1)) * (y & (rng.random(5000) < 0.75))[:, None]
    return x, y


def many_parts(rng, k):
    part = rng.choice(8, 2000, p=[0.16] * 6 + [0.02] * 2)
    return rng.normal(size=(2000, 40)) + 6 * np.eye(40)[part], part % k


def sparse_columns(rng):
    x = np.maximum(rng.normal(size=(1500, 40)) - 1.5, 0) + 1e-4 * rng.random((1500, 40))
    return x, x[:, :20].sum(1) + 0.2 * rng.normal(size=1500) > x[:, 20:].sum(1)


@pytest.mark.parametrize(
    ("make", "loss"),
    [
        (ordered, "cross_entropy"),
        (weak_and_rare, "cross_entropy"),
        (weak_and_rare, "logistic"),
        (rare_and_far, "logistic"),
        (rare_and_far, "hinge"),
        (lambda rng: many_parts(rng, 2), "logistic"),
        (lambda rng: many_parts(rng, 6), "cross_entropy"),
        (sparse_columns, "logistic"),
    ],
)
def test_clean_classes_come_back_as_the_plain_fit(make, loss):
    x, y = make(default_rng(0))
    fit = tr.fit(x, y, loss)
    assert fit.found == "nothing"
    assert_close(fit.coef, tr.fit(x, y, loss, contamination=0).coef, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("loss", ["logistic", "hinge", "cross_entropy"])
@pytest.mark.parametrize(("n", "d"), [(2000, 10), (400, 200)])
def test_flips_between_two_classes_are_found(loss, n, d):
    x, y, truth, bad = classes(n, d, 2, gap=6.0)
    fit = tr.fit(x, y, loss)
    assert f1(fit.outliers, bad) > 0.95 and (fit.suggested_labels == truth).float().mean() > 0.98
    assert torch.equal(fit.outliers, fit.scores > fit.cutoff)


def test_prototypes_find_a_rare_class_whose_labels_are_mostly_flips():
    truth, x = rand(8, 1000) < 0.05, randn(8, 1000, 200, seed=1)
    x[..., 0] += 3 * truth
    labels = (truth ^ (rand(8, 1000, seed=2) < 0.1)).long()
    folds = (torch.arange(1000) % FOLDS).expand(8, -1)
    logits = prototype_scores(x, labels, torch.ones_like(x[..., 0]), folds, 2)
    areas = [roc_auc_score(t, z[1] - z[0]) for t, z in zip(truth, logits, strict=True)]
    assert np.mean(areas) > 0.775  # 0.75 if the flips are trusted like the other rows


def test_a_few_flips_among_distinct_classes_are_found():
    data = classes(2000, 10, 4, share=0.03, gap=6.0)
    assert f1(tr.fit(data.x, data.y, "cross_entropy").outliers, data.bad) > 0.95


def test_intervals_cover_under_flips():
    data = binary(60, 3000, 4, share=0)
    low, high = (
        tr.fit(data.x, (data.y - 1.0 * (rand(3000) < 0.15)).abs(), "logistic").conf_int().unbind(-1)
    )
    assert 0.85 <= ((low < data.truth) & (high > data.truth)).float().mean() <= 0.99


@given(st.integers(0, 100), st.sampled_from([2, 4]))
def test_row_order_changes_nothing(seed, k):
    (x, y, *_), order = classes(300, 6, k, gap=3.0, seed=seed), rand(300, seed=seed + 7).argsort()
    loss = "logistic" if k == 2 else "cross_entropy"
    fit, shuffled = tr.fit(x, y, loss), tr.fit(x[order], y[order], loss)
    assert torch.equal(fit.outliers[order], shuffled.outliers)
    assert_close(fit.predict_mean(x), shuffled.predict_mean(x), rtol=0, atol=0.01)


def test_scores_rank_where_nothing_is_flagged():
    data = classes(600, 6, 3, share=0.02, gap=2.0)
    fit = tr.fit(data.x, data.y, "cross_entropy")
    assert fit.found == "nothing" and roc_auc_score(data.bad, fit.scores) > 0.8


def test_few_shots_give_honest_confidence():
    means, y, test = 0.5 * randn(20, 128, seed=9), torch.arange(320) % 20, torch.arange(1000) % 20
    fit = tr.fit(means[y] + randn(320, 128), y, "cross_entropy")
    chances = fit.predict_mean(means[test] + randn(1000, 128, seed=1))
    assert abs(chances.amax(1).mean() - (chances.argmax(1) == test).float().mean()) < 0.05


@pytest.mark.parametrize("signal", ["large", "small"])
def test_the_columns_are_scaled_as_the_held_out_rows_ask(signal):
    """With the signal in the large columns one scale for all is best, and else standardising."""
    scales, y = torch.logspace(0, -2, 100).double(), torch.arange(2080) % 4
    means = 2.5 * torch.eye(4, 100).double()
    x = (randn(2080, 100) + (means if signal == "large" else means.flip(1))[y]) * scales
    z = x if signal == "large" else x / x[:80].std(0)
    best = max(LogisticRegression(C=c).fit(z[:80], y[:80]).score(z[80:], y[80:]) for c in (0.1, 1))
    fit = tr.fit(x[:80], y[:80], "cross_entropy")
    assert (fit.predict_label(x[80:]) == y[80:]).float().mean() > best - 0.03


def test_soft_labels_are_learned_as_they_are():
    x = randn(500, 4)
    chances = (x @ randn(4, 3, seed=1)).softmax(1)
    assert_close(
        tr.fit(x, chances, "cross_entropy", l2=0).predict_mean(x), chances, rtol=0, atol=1e-3
    )


def test_a_faint_backdoor_in_real_features(data_folder):
    data = np.load(data_folder / "probes" / "fmnist_cnn.npz")
    poison = np.flatnonzero(data["y_train"][:1000])[:90]
    x = np.r_[data["x_train"][1000:4000], data["x_train_trigger"][poison]]
    y, attacked = (
        np.r_[data["y_train"][1000:4000], 0 * poison],
        data["x_test_trigger"][data["y_test"][:1000] > 0],
    )
    plain, fit = (tr.fit(x, y, "cross_entropy", contamination=rate) for rate in (0, "auto"))
    assert (plain.predict_label(attacked) == 0).float().mean() > 0.3
    assert (fit.predict_label(attacked) == 0).float().mean() < 0.06


@pytest.mark.parametrize("counted", [False, True])
def test_cells_of_discrete_features_are_learned(counted):
    """The same table as single rows, and as one weighted row for each cell and class."""
    counts = np.array([[240, 45, 15], [30, 210, 60], [15, 30, 255]])
    x, y, weights = np.eye(3).repeat(3, 0), np.arange(9) % 3, counts.ravel()
    if not counted:
        x, y, weights = x.repeat(weights, 0), y.repeat(weights), None
    fit = tr.fit(x, y, "cross_entropy", sample_weight=weights, contamination=0)
    assert_close(fit.predict_mean(np.eye(3)), torch.tensor(counts / 300), rtol=0, atol=0.05)


def test_flips_beside_many_identical_rows():
    x, y, truth, bad = classes(3000, 5, 2, share=0.2, gap=4.0)
    x[(truth == 0) & (rand(3000, seed=5) < 0.7)] = x[truth == 0].mean(0)
    assert f1(tr.fit(x, y, "logistic").outliers, bad) > 0.9


def test_flips_are_told_from_a_bent_boundary():
    x = randn(3000, 2)
    truth = x[:, 0] + 1.5 * (2 * x[:, 1]).sin() > 0
    bad = rand(3000, seed=1) < 0.2
    fit = tr.fit(x, truth ^ bad, "logistic")
    assert f1(fit.outliers, bad) > 0.8 and tr.fit(x, truth, "logistic").found == "nothing"


def test_one_fold_chooses_the_penalty_for_many_rows():
    x, y, *_ = classes(12_000, 300, 3, share=0, gap=1.0)
    fit = tr.fit(x[:8000], y[:8000], "cross_entropy", contamination=0)
    free = tr.fit(x[:8000], y[:8000], "cross_entropy", contamination=0, l2=0)
    tuned, untuned = (log_loss(y[8000:], f.predict_mean(x[8000:])) for f in (fit, free))
    assert tuned < untuned - 0.005


def test_many_dummy_columns_make_no_gap_between_classes(data_folder):
    table = np.load(data_folder / "tables" / "bin_bank.npz")["x"].astype(float)
    for column in (46, 47, 48):  # days of the week, each predicted from all other columns
        x, y = np.delete(table, column, 1), table[:, column] > 0
        assert tr.fit(x[:5800], y[:5800], "logistic").found == "nothing"


def test_flips_beside_a_rare_class_seldom_cost_more_than_the_plain_fit(data_folder):
    data, rng = np.load(data_folder / "tables" / "bin_hmda.npz"), default_rng(1)
    ratios = []
    for rows in (rng.permutation(len(data["y"])) for _ in range(20)):
        x, truth = data["x"][rows], data["y"][rows].astype(int)
        fit = tr.fit(x[:600], truth[:600] ^ (rng.random(600) < 0.15), "logistic")
        ours, plain = (log_loss(truth[600:], f.predict_mean(x[600:])) for f in (fit, fit.plain))
        ratios.append(ours / plain)
    assert np.mean(ratios) < 1 and np.quantile(ratios, 0.9) < 1.1


def test_flips_to_the_next_class_in_a_small_table():
    x, truth = load_wine(return_X_y=True)
    bad = default_rng(0).random(len(truth)) < 0.2
    fit = tr.fit(x, (truth + bad) % 3, "cross_entropy")
    assert f1(fit.outliers, torch.tensor(bad)) > 0.85
    assert log_loss(truth, fit.predict_mean(x)) < 0.5 * log_loss(truth, fit.plain.predict_mean(x))


def test_a_softmax_learns_flips_to_the_next_class_and_prototypes_do_not():
    x, _, truth, bad = classes(3000, 64, 10, share=0.3, gap=5.0)
    fit = tr.fit(x, (truth + bad) % 10, "cross_entropy")
    assert f1(fit.outliers, bad) > 0.95


def test_near_copies_do_not_vouch_for_each_other():
    clips, y, truth, bad = classes(300, 64, 5, gap=5.0)
    frames = clips.repeat_interleave(6, 0) + 0.1 * randn(1800, 64, seed=7)
    fit = tr.fit(frames, y.repeat_interleave(6), "cross_entropy")
    assert f1(fit.outliers, bad.repeat_interleave(6)) > 0.9
    assert (fit.predict_label(classes(300, 64, 5, seed=3).x) == truth).float().mean() > 0.95


def test_a_small_second_part_of_a_class_is_kept():
    part = torch.arange(2000) % 5
    part[:40] = 5
    x = randn(2000, 50) + 6 * torch.eye(6, 50)[part]
    assert tr.fit(x, part % 5, "cross_entropy").found == "nothing"


def test_a_heavy_tail_stays_and_a_lone_far_row_goes():
    x, y, *_ = binary(2000, 3, share=0)
    x[:, 2] = (2 * x[:, 2]).exp()
    assert x[:, 2].max() > 200 and tr.fit(x, y, "logistic").found == "nothing"
    x, y, *_ = binary(2000, 3, share=0)
    x[0, 0] = 500
    with pytest.warns(tr.RobustWarning, match="own place in the features"):
        assert tr.fit(x, y, "logistic").poison.nonzero().tolist() == [[0]]


def test_flips_beyond_the_sample_are_found(monkeypatch):
    monkeypatch.setattr("torch_robust._judges.labels.proposal._SAMPLE", 1000)
    x, y, _, bad = classes(5000, 8, 4, gap=5.0)
    assert f1(tr.fit(x, y, "cross_entropy").outliers, bad) > 0.97


def test_labels_without_signal_are_not_called_wrong():
    flagged = tr.fit(randn(40, 200, 40), rand(40, 200, seed=1) < 0.5, "logistic").outliers
    assert not flagged.any()


def test_one_heavy_row_neither_hides_flips_nor_makes_poison():
    (x, y, truth, bad), weights = classes(500, 8, 4), torch.ones(500)
    weights[-1] = 1e5
    assert not tr.fit(x, truth, "cross_entropy", sample_weight=weights).outliers.any()
    assert f1(tr.fit(x, y, "cross_entropy", sample_weight=weights).outliers, bad) > 0.95


def test_a_few_labels_among_many_rows_get_their_own_penalty():
    x, y, *_ = classes(21_000, 8, 4, share=0, gap=4.0)
    fit = tr.fit(x, y.where(torch.arange(len(y)) < 300, -100), "cross_entropy")
    assert_close(fit.l2, tr.fit(x[:300], y[:300], "cross_entropy").l2, rtol=2.1, atol=0)


def test_a_class_that_only_a_neighbour_has_hides_no_flips():
    three, four = classes(300, 6, 3, share=0.15, gap=3.5), classes(300, 6, 4)
    fit = tr.fit(torch.stack([three.x, four.x]), torch.stack([three.y, four.y]), "cross_entropy")
    alone = tr.fit(three.x, three.y, "cross_entropy").outliers
    assert alone.sum() > 30 and (fit.outliers[0] != alone).sum() <= 3


def test_a_dummy_column_is_no_trigger(data_folder):
    data = np.load(data_folder / "tables" / "bin_bank.npz")
    rows = default_rng(0).permutation(len(data["y"]))[:6000].reshape(10, 600)
    y = data["y"][rows].astype(int) | (rand(10, 600) < 0.2).numpy()
    assert tr.fit(data["x"][rows], y, "cross_entropy").poison.sum(1).max() < 20


def test_rows_without_a_vote_hide_no_wrong_labels():
    (x, y, _, bad), voted = classes(1500, 8, 2, share=0.1, gap=3.0), rand(1500, seed=4) < 0.5
    soft = torch.where(voted[:, None], 0.8 * torch.eye(2)[y] + 0.1, 0.5)
    assert f1(tr.fit(x, soft, "cross_entropy").outliers[voted], bad[voted]) > 0.8


def test_clean_soft_labels_come_back_as_the_plain_fit():
    x = randn(400, 5)
    fit = tr.fit(x, (x @ randn(5, 3, seed=1) + randn(400, 3, seed=2)).softmax(1), "cross_entropy")
    assert fit.found == "nothing" and torch.equal(fit.coef, fit.plain.coef)


def test_flips_to_the_next_of_many_real_classes(data_folder):
    data = np.load(data_folder / "banking77.npz")
    truth, bad = data["y_train"].astype(int), rand(len(data["y_train"])) < 0.3
    fit = tr.fit(data["x_train"].astype("f"), (truth + bad.numpy()) % 77, "cross_entropy")
    assert f1(fit.outliers, bad) > 0.9
