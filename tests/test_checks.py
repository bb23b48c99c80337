"""What a fit learns from checked rows, and which rows it asks for."""

import copy
import pickle

import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from planted import (
    LOSSES,
    METHODS,
    Largest,
    classes,
    f1,
    for_loss,
    rand,
    randn,
    regression,
    reloaded,
)
from torch.testing import assert_close

import torch_robust as tr
from torch_robust._judges import stages
from torch_robust._judges.checks import picks, truth


def faulty_rule(n=1500, k=3, seed=0):
    """A rule gives class 0 to every row that is high in a column without any signal."""
    x, _, true, _ = classes(n, 10, k, share=0, gap=4.0, seed=seed)
    noise = randn(n, 1, seed=seed + 5)
    return torch.cat([x, noise], 1).float(), true.masked_fill(noise[:, 0] > 0.25, 0), true


def reviewed(x, y, true, loss, k, rounds=3, **options):
    fit, checked = tr.fit(x, y, loss, **options), {}
    for _ in range(rounds):
        checked |= {row: true[row] for row in fit.to_check(k).tolist()}
        fit = tr.fit(x, y, loss, checked=checked, start=fit, **options)
    assert len(checked) == k * rounds
    return fit


def accuracy(fit, x, true):
    return float((fit.predict_label(x) == true).float().mean())


@pytest.mark.parametrize(("loss", "k"), [("cross_entropy", 3), ("logistic", 2), ("hinge", 2)])
def test_checks_undo_a_faulty_rule(loss, k, path):
    (x, y, true), (fresh, _, fresh_true) = faulty_rule(k=k), faulty_rule(k=k, seed=1)
    fit = reviewed(x, y, true, loss, 25)
    assert (
        accuracy(tr.fit(x, y, loss), fresh, fresh_true)
        < 0.85
        < 0.95
        < accuracy(fit, fresh, fresh_true)
    )
    rest = ~fit.checked
    assert f1(fit.outliers[rest], (y != true)[rest]) > 0.85
    assert (fit.suggested_labels == true).float().mean() > 0.93
    assert torch.equal(fit.outliers, fit.scores > fit.cutoff) and fit.found == "wrong targets"


def test_rows_beyond_the_sample_learn_too_and_no_matrix_is_n_by_n():
    x, y, true = faulty_rule(30_000)
    fit = tr.fit(x, y, "cross_entropy")
    with Largest() as largest:
        rows = fit.to_check(100)
        fit = tr.fit(
            x, y, "cross_entropy", checked=dict(zip(rows, true[rows], strict=True)), start=fit
        )
    assert accuracy(fit, x, true) > 0.93 and largest.size < 50 * len(x)


@pytest.mark.parametrize("form", ["sparse", "loader"])
def test_sparse_and_streamed_features(form):
    x, y, true = faulty_rule()
    if form == "sparse":
        words = scipy.sparse.random_array((len(x), 2000), density=0.002, dtype="float32", rng=0)
        x = scipy.sparse.hstack([scipy.sparse.csr_array(x.numpy()), words], "csr")
    data = (x, y) if form == "sparse" else ([*zip(x.split(400), y.split(400), strict=True)], None)
    fit = reviewed(*data, true, "cross_entropy", 30, progress=False)
    assert accuracy(fit, x, true) > 0.9
    assert torch.equal(copy.copy(fit).to_check(5, data[0]), fit.to_check(5))


@pytest.mark.parametrize("loss", LOSSES)
def test_checks_that_agree_with_clean_data_change_nothing(loss):
    x, y, _, bad = for_loss(loss, 500)
    x, y = x[~bad], y[~bad]
    first, fit = tr.fit(x, y, loss), reviewed(x, y, y, loss, 10)
    assert_close(fit.coef, first.coef, atol=1e-6, rtol=1e-6)
    assert fit.found == "nothing" and fit.distance == 0


def test_checks_do_not_undo_what_the_judge_knew_of_random_flips():
    x, y, true, bad = classes(1500, 10, 5, share=0.4, gap=5.0)
    first, fit = tr.fit(x, y, "cross_entropy"), reviewed(x, y, true, "cross_entropy", 10)
    assert f1(fit.outliers, bad) >= f1(first.outliers, bad) > 0.97


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        *((loss, {}) for loss in LOSSES),
        *((loss, {"contamination": 0}) for loss in LOSSES),
        *(("squared", {"method": method}) for method in METHODS[1:]),
        ("squared", {"method": "torrent_fc", "contamination": 0.3}),
        ("squared", {"sparsity": 2}),
        ("logistic", {"method": "robust_accel"}),
    ],
)
def test_a_checked_row_is_an_outlier_exactly_if_it_was_wrong(loss, options):
    x, y, *_ = for_loss(loss)
    other = y + 1 if loss in ("squared", "poisson") else (y == 0).to(y.dtype)
    answers = {0: y[0], 1: other[1], 200: y[200], 201: other[201]}  # the first two look corrupt
    fit, rows = tr.fit(x, y, loss, checked=answers, **options), [*answers]
    assert fit.outliers[rows].tolist() == (fit.scores > fit.cutoff)[rows].tolist() == [0, 1, 0, 1]
    assert fit.weights[rows].eq(1).all() and fit.checked.nonzero()[:, 0].tolist() == rows
    if fit.suggested_labels is not None:
        assert fit.suggested_labels[rows].tolist() == [*answers.values()]
    mended = y.index_put((torch.tensor(rows),), torch.stack([*answers.values()]))
    assert_close(fit.plain.coef, tr.fit(x, mended, loss, **options | {"contamination": 0}).coef)


@pytest.mark.parametrize("loss", LOSSES)
def test_checking_every_row_gives_the_plain_fit_of_the_answers(loss):
    x, y, *_ = for_loss(loss)
    fit = tr.fit(x, y.flip(0), loss, checked=y, l2=0.01)
    expected = tr.fit(x, y, loss, contamination=0, l2=0.01)
    assert_close(fit.coef, expected.coef, atol=1e-4, rtol=1e-4)
    assert torch.equal(fit.outliers, y != y.flip(0)) and fit.to_check(5).shape == (0,)


def group_of(kind):
    """Features, targets, the targets without the group's shift, the group, and the loss."""
    x, group = randn(1000, 3), rand(1000, seed=1) < {"half": 0.49, "mode": 0.25}.get(kind, 0.12)
    if kind == "counts":
        rates, seed = (2 + x.sum(1) / 4).exp(), torch.Generator().manual_seed(0)
        usual = torch.poisson(rates, seed)
        return x, torch.poisson(8 * rates, seed).where(group, usual), usual, group, "poisson"
    x[:, 0] += group * {"far": 10, "bent": 30}.get(kind, 0)
    usual = x @ x.new_tensor([1, 2, 3]) + randn(1000, seed=2)
    return x, usual - group * {"far": 40, "bent": 8}.get(kind, 15), usual, group, "squared"


@pytest.mark.parametrize("kind", ["mode", "far", "counts"])
def test_a_group_that_checks_confirm_is_kept_whole(kind):
    x, y, _, group, loss = group_of(kind)
    y[:3], group[:3] = 1e5, False
    assert tr.fit(x, y, loss).outliers[group].float().mean() > 0.95
    fit = reviewed(x, y, {**dict(enumerate(y)), 0: 0, 1: 0, 2: 0}, loss, 12, rounds=1)
    assert (fit.weights[3:] == 1).float().mean() > 0.99 and fit.outliers[:3].all()
    assert torch.equal(fit.outliers, fit.scores > fit.cutoff)


@pytest.mark.parametrize("kind", ["half", "bent"])
def test_a_group_that_checks_refute_goes(kind):
    x, y, usual, group, _ = group_of(kind)
    assert tr.fit(x, y).found == "nothing"
    fit = reviewed(x, y, usual, "squared", 12, rounds=1)
    assert f1(fit.outliers, group) > 0.98
    assert_close(fit.coef, x.new_tensor([1, 2, 3]), atol=0.15, rtol=0)
    assert reviewed(x, y, usual, "squared", 12, 1, contamination=0.05).contamination < 0.065


def test_one_check_or_a_small_slip_decides_for_no_other_row():
    x, y, _, group, _ = group_of("mode")
    inside, outside = group.nonzero()[0, 0].item(), (~group).nonzero()[:20, 0].tolist()
    answers = {inside: y[inside]} | {row: y[row] + 0.05 for row in outside}
    first, fit = tr.fit(x, y), tr.fit(x, y, checked=answers)
    assert torch.equal(fit.weights[~fit.checked], first.weights[~fit.checked])


@pytest.mark.filterwarnings("error::torch_robust.RobustWarning")
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_checks_settle_poison_either_way_and_end_its_warning(loss):
    x, y, _, bad = (
        regression(600, 4, share=0.1, kind="leverage") if loss == "squared" else for_loss(loss, 600)
    )
    with pytest.warns(tr.RobustWarning, match="to_check"):
        first = tr.fit(x, y, loss)
    rows = first.poison.nonzero()[:3, 0].tolist()
    confirmed = tr.fit(x, y, loss, checked={row: y[row] for row in rows})
    refuted = tr.fit(x, y, loss, checked={row: 5 if loss == "squared" else 1 for row in rows})
    assert (
        confirmed.weights[first.poison].eq(1).all() and refuted.outliers[bad].float().mean() > 0.95
    )


def test_a_class_that_only_the_checks_contain_is_learned():
    x, _, true, _ = classes(1200, 10, 3, share=0, gap=6.0)
    fit = reviewed(x, true.clamp_max(1), true, "cross_entropy", 15)
    assert fit.coef.shape == (3, 10) and accuracy(fit, x, true) > 0.93


@pytest.mark.parametrize("loss", ["squared", "cross_entropy"])
def test_a_batch_equals_its_problems_alone(loss):
    cases = [group_of(kind)[:3] for kind in ("mode", "half")]
    cases = cases if loss == "squared" else [faulty_rule(600, seed=seed) for seed in range(2)]
    x, y, true = map(torch.stack, zip(*cases, strict=True))
    rows = tr.fit(x, y, loss).to_check(20)
    checked = torch.full_like(y, -100).scatter(1, rows, true.gather(1, rows))
    checked[0, rows[0, 12:]] = -100
    batch = tr.fit(x, y, loss, checked=checked)
    for problem in range(2):
        alone = tr.fit(x[problem], y[problem], loss, checked=checked[problem])
        assert_close(batch.coef[problem], alone.coef, atol=0.03, rtol=0.03)
        assert (batch.outliers[problem] != alone.outliers).sum() <= 2


@pytest.mark.parametrize("loss", LOSSES)
def test_a_start_saves_the_judge_and_changes_nothing(loss, monkeypatch):
    x, y, *_ = for_loss(loss)
    first, answers = tr.fit(x, y, loss), {row: y[row + 1] for row in range(40, 50)}
    afresh, other = tr.fit(x, y, loss, checked=answers), tr.fit(x, y.flip(0), loss)
    assert torch.equal(tr.fit(x, y, loss, checked=answers, start=other).coef, afresh.coef)
    monkeypatch.delattr(stages, "judge")
    for _ in range(2):
        first = tr.fit(x, y, loss, checked=answers, start=first)
        assert torch.equal(first.coef, afresh.coef) and torch.equal(first.scores, afresh.scores)
    with pytest.raises(ValueError, match=r"start is a .* 300 rows"):
        tr.fit(x[1:], y[1:], loss, start=first)
    with pytest.raises(TypeError, match="start must be"):
        tr.fit(x, y, loss, start=first.coef)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_loaded_fit_picks_the_same_rows_from_its_features(loss, tmp_path):
    x, y, *_ = for_loss(loss)
    fit = reviewed(x, y, y, loss, 5, rounds=1)
    loaded = tr.Fit.from_state_dict(reloaded(fit.state_dict(), tmp_path))
    for again in (loaded, pickle.loads(pickle.dumps(fit))):
        assert torch.equal(again.to_check(20, x.numpy()), fit.to_check(20))
        with pytest.raises(ValueError, match=r"to_check\(k, x\)"):
            again.to_check(20)
    with pytest.raises(ValueError, match=r"x has shape \(299, 4\)"):
        loaded.to_check(20, x[1:])


@given(st.sampled_from(LOSSES), st.integers(0, 70), st.integers(0, 99))
def test_picks_are_new_usable_rows(loss, k, seed):
    x, y, *_ = for_loss(loss, 60, seed=seed)
    weights, checked = rand(60, seed=seed) > 0.2, rand(60, seed=seed + 1) < 0.3
    fit = tr.fit(x, y, loss, sample_weight=weights, checked=y.masked_fill(~checked, -100))
    rows, free = fit.to_check(k), weights & ~checked
    assert len(rows) == len(rows.unique()) == min(k, free.sum()) and free[rows].all()


def test_each_pick_lowers_the_variance_most():
    g, v, known = randn(1, 40, 5), rand(1, 40, seed=1), torch.arange(40) < 3

    def variance(rows):
        precision = torch.eye(5) + (g[0, rows].T * v[0, rows] / 2) @ g[0, rows]
        return (v[0] * (g[0] @ precision.inverse() * g[0]).sum(1)).sum()

    rows = [0, 1, 2]
    for _ in range(12):
        rows.append(min({*range(40)} - {*rows}, key=lambda row: variance([*rows, row])))
    assert picks.most_informative(g, v, 1 - 2 * known[None].long(), 12)[0].tolist() == rows[3:]


def test_the_model_of_the_truth_is_the_posterior_mode():
    scores, regressors = randn(1, 2, 3, 30), randn(1, 4, 30, seed=1)
    answers = torch.eye(3).double()[scores[0].sum(0).argmax(0)].T[None]

    def objective(theta):
        a, slopes = torch.tensor(theta[:2]), torch.tensor(theta[2:]).view(3, 4)
        logs = ((a[:, None, None] * scores[0]).sum(0) + slopes @ regressors[0]).log_softmax(0)
        prior = (a[0] - 2) ** 2 + ((a[1] - 1) / 0.75) ** 2 + slopes.square().sum()
        return float(prior / 2 - (logs * answers[0]).sum())

    model, held_out = truth.fit_truth(scores, regressors, answers)
    found = torch.cat([model.weights.flatten(), model.slopes.flatten()]).numpy()
    assert objective(found) < scipy.optimize.minimize(objective, found * 0).fun + 0.02
    assert held_out < (model.logits(scores, regressors).log_softmax(2) * answers).sum()


@pytest.mark.parametrize("answers", [{0: 3}, {0: 1}, {0: 3, 1: 1, 2: 2}])
def test_one_correction_of_a_label_decides_for_no_other_row(answers):
    x, _, true, _ = classes(300, 5, 3, share=0, gap=3.0)
    assert tr.fit(x, true, "cross_entropy", checked=answers).outliers.sum() == 1


def test_a_careless_checker_does_not_spoil_clean_labels():
    x, _, true, _ = classes(1500, 10, 2, share=0, gap=2.0)
    fit = reviewed(x, true, true ^ (rand(1500, seed=3) < 0.1), "logistic", 25)
    assert not fit.outliers[~fit.checked].any() and fit.stderr.isfinite().all()


def test_corrections_alone_mend_only_their_own_rows():
    x, y, true, _ = classes(1000, 10, 2, share=0.02, gap=2.0)
    fit = tr.fit(x, y, "logistic", checked=dict(enumerate(true[:10])))
    assert not fit.outliers[10:].any() and "corrections alone" in fit.summary()


def test_inferred_classes_have_no_standard_errors():
    fit = reviewed(*faulty_rule(k=2), "logistic", 25)
    with pytest.raises(ValueError, match="inferred from the checks"):
        fit.conf_int()
    assert fit.plain.stderr.isfinite().all() and "No standard errors" in fit.summary()
