"""The forms of ``checked``, and a fit's verdicts as a frame."""

import numpy as np
import pandas as pd
import pytest
import torch
from planted import classes, randn, regression, reloaded
from test_checks import accuracy, faulty_rule
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torch_robust as tr

X, Y, TRUE, _ = classes(150, 4, 3, share=0.1, gap=6.0)
ROWS = [0, 1, 2, 70, 71]
CHECKED = torch.full((150,), -100).index_put((torch.tensor(ROWS),), TRUE[ROWS])
WORDS = np.array(["a", "b", "c"], dtype=object)
ONE_HOT = torch.eye(3).double()


def spread(answers, filler=None):
    return [answers[row] if row in ROWS else filler for row in range(150)]


FORMS = {
    "floats": (Y, CHECKED.double().masked_fill(CHECKED < 0, torch.nan).numpy()),
    "a column": (Y, CHECKED[:, None]),
    "a list": (Y.tolist(), spread(TRUE.tolist())),
    "nullable": (pd.Series(Y), pd.Series(spread(TRUE.tolist()), dtype="Int64")),
    "masked": (Y, np.ma.array(TRUE.numpy(), mask=CHECKED < 0)),
    "a mapping": (Y, dict(zip(torch.tensor(ROWS), TRUE[ROWS], strict=True)) | {9: None}),
    "text": (WORDS[Y], np.array(spread(WORDS[TRUE], -100), dtype=object)),
    "categories": (WORDS[Y].tolist(), pd.Series(spread(WORDS[TRUE]), dtype="category")),
    "one-hot answers": (Y, ONE_HOT[TRUE].masked_fill(CHECKED[:, None] < 0, -100)),
    "one-hot labels": (ONE_HOT[Y], CHECKED),
    "one-hot lists": (ONE_HOT[Y].tolist(), spread(ONE_HOT[TRUE].tolist())),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit(form):
    y, checked = FORMS[form]
    fit, expected = (
        tr.fit(X, a, "cross_entropy", checked=b) for a, b in ((y, checked), (Y, CHECKED))
    )
    assert_close(
        (fit.coef, fit.scores, fit.checked), (expected.coef, expected.scores, CHECKED >= 0)
    )


@pytest.mark.parametrize("nothing", [{}, [None] * 150, torch.full((150,), -100)])
def test_without_any_check_the_fit_is_the_usual_one(nothing):
    fit, usual = tr.fit(X, Y, "cross_entropy", checked=nothing), tr.fit(X, Y, "cross_entropy")
    assert torch.equal(fit.coef, usual.coef) and not fit.checked.any()


@pytest.mark.parametrize(
    ("low", "high", "answer"), [(-1, 1, -1), (-1, 1, 0), (1, 2, 1), (False, True, False)]
)
def test_two_classes_in_any_numbers(low, high, answer):
    y = [high if label else low for label in (Y > 0).tolist()]
    fit = tr.fit(X, y, "logistic", checked={100: answer})
    assert_close(fit.coef, tr.fit(X, Y > 0, "logistic", checked={100: 0}).coef)
    assert fit.outliers[100] and fit.suggested_labels[100] == max(answer, 0)


def test_a_soft_answer_is_learned_as_it_is():
    fit = tr.fit(X, Y, "cross_entropy", checked={70: [0.2, 0.5, 0.3]}, contamination=0, l2=0.1)
    soft = ONE_HOT[Y].index_put((torch.tensor(70),), X.new_tensor([0.2, 0.5, 0.3]))
    assert_close(fit.coef, tr.fit(X, soft, "cross_entropy", contamination=0, l2=0.1).coef)


def test_tags_as_a_matrix_or_as_lists():
    x, rule, true = faulty_rule(600, 2)
    y, true = (
        torch.stack([first, (x[:, 0] > 0).long(), (x[:, 1] > 0).long()], 1)
        for first in (rule, true)
    )
    rows = tr.fit(x, y, "logistic").to_check(60)
    matrix = torch.full_like(y, -100).index_put((rows,), true[rows])
    expected = tr.fit(x, y, "logistic", checked=matrix)
    assert accuracy(expected, x, true) > 0.96 > accuracy(tr.fit(x, y, "logistic"), x, true)
    assert torch.equal(expected.outliers[rows], (y != true).any(1)[rows])

    def listed(tags, names=range(3)):
        return [
            [name for name, has in zip(names, row, strict=True) if has] for row in tags.tolist()
        ]

    sets, words = (
        {row: set(listed(true, names)[row]) for row in rows.tolist()} for names in (range(3), "abc")
    )
    for given, checked in (
        (y, sets),
        (listed(y), matrix),
        (listed(y, "abc"), words),
        (listed(y, "abc"), matrix),
    ):
        assert_close(tr.fit(x, given, "logistic", checked=checked).coef, expected.coef)
    new = tr.fit(x, listed(y, "abc"), "logistic", checked={5: ["d"]})
    assert new.classes == [*"abcd"] and new.to_frame().suggested[5] == ("d",)


def test_a_missing_target_that_is_checked_is_fitted():
    y = Y.index_put((torch.tensor([70, 80]),), torch.tensor(-100))
    fit = tr.fit(X, y, "cross_entropy", checked={70: 1})
    assert fit.weights[[70, 80]].tolist() == [1, 0] and not fit.outliers[[70, 80]].any()
    x, values, *_ = regression(150, 3)
    fit = tr.fit(
        x, values.index_put((torch.tensor(70),), x[0, 0] * torch.nan), checked={70: values[70]}
    )
    assert fit.weights[70] == 1 and fit.outliers[70] and fit.scores[70].isfinite()


def test_values_with_an_offset_several_outputs_or_a_rounded_copy():
    x, y, _, bad = regression(150, 3)
    rounded = y.float().masked_fill(torch.arange(150) > 10, torch.nan)
    fit = tr.fit(x, y + x[:, 0], offset=x[:, 0], checked=(y + x[:, 0]).float() + 0 * rounded)
    assert fit.checked.sum() == 11 and not fit.outliers[bad].any()
    both = tr.fit(x, torch.stack([y, -y], 1), checked={100: [None, 9.0], 101: [y[101], -y[101]]})
    assert both.outliers[[100, 101]].tolist() == [True, False]


def test_pairs_that_list_the_winner_first():
    x = randn(300, 3)
    x = x * x.sum(1, keepdim=True).sign()
    fit = tr.fit(
        x, torch.ones(300), "logistic", bias=False, checked={row: int(row > 0) for row in range(8)}
    )
    assert fit.suggested_labels[:8].tolist() == (~fit.outliers[:8]).tolist() == [0] + [1] * 7
    assert fit.stderr.isfinite().all()


def test_gradients_reach_the_checked_rows_features_but_not_their_wrong_targets():
    x, y, *_ = regression(100, 3)
    tr.fit(x.requires_grad_(), y.requires_grad_(), checked={0: 0.5}).coef.sum().backward()
    assert x.grad[0].all() and y.grad[0] == 0 and not x.grad[1].any()


@pytest.mark.parametrize(
    ("y", "loss", "checked", "message"),
    [
        (Y, "cross_entropy", CHECKED[1:], r"checked has shape \(149,\)"),
        (Y, "cross_entropy", [1, 2], "checked has 2 entries"),
        (Y, "cross_entropy", 3, "checked has the value 3"),
        (Y, "cross_entropy", {150: 1}, "key 150"),
        (Y, "cross_entropy", {-1: 1}, "key -1"),
        (Y, "cross_entropy", {"a": 1}, "key 'a'"),
        (Y, "cross_entropy", {0: 1.5}, "checked has an answer .* 1.5"),
        (Y, "cross_entropy", {0: -1}, "checked has an answer .* -1"),
        (Y, "cross_entropy", {0: "b"}, "checked holds the answer 'b'"),
        (WORDS[Y], "cross_entropy", {0: 1}, "checked holds the answer 1, but .* text"),
        (Y > 0, "logistic", {0: 2}, "checked has an answer"),
        (Y + 0.5, "cross_entropy", {0: 1}, "^y contains"),
        (Y, "poisson", {0: -2}, "at least 0"),
        (Y, "squared", {0: torch.inf}, "finite"),
        (Y, "squared", {0: [1, 2]}, "1 columns"),
    ],
)
def test_bad_answers_are_refused(y, loss, checked, message):
    with pytest.raises(ValueError, match=message):
        tr.fit(X, y, loss, checked=checked)


def test_a_head_learns_from_checks_and_refuses_a_class_that_it_lacks():
    (x, y, true), head = faulty_rule(), tr.nn.RobustClassifier(11, 3)
    rows = head.fit(x, y).to_check(75)
    head.fit(x, y, checked=dict(zip(rows, true[rows], strict=True)))
    with pytest.raises(ValueError, match=r"checked .* from 0 to 2"):
        head.fit(x, y, checked={0: 3})
    assert (head(x).argmax(1) == true).float().mean() > 0.85  # 0.7 without checks


def test_a_probe_is_checked_by_dataset_index_and_reuses_its_features():
    (x, y, true), model, calls = (
        faulty_rule(),
        nn.Sequential(nn.Linear(11, 11), nn.Linear(11, 3)),
        [],
    )
    nn.init.eye_(model[0].weight)
    model[0].register_forward_hook(lambda *_: calls.append(1))
    loader = DataLoader(TensorDataset(x, y), 100, sampler=range(1499, 99, -1))
    first = tr.fit_probe(model, "1", loader, progress=False)
    rows = first.to_check(75)
    checked = torch.full_like(y, -100).index_put((rows,), true[rows])
    fit = tr.fit_probe(model, "1", loader, progress=False, checked=checked, start=first)
    assert len(calls) == 14 + 1 and rows.min() >= 100 and torch.equal(fit.checked, checked >= 0)
    assert (model(x).argmax(1) == true).float().mean() > 0.85  # 0.7 without checks
    assert fit.to_frame().given.tolist() == [pd.NA] * 100 + y[100:].tolist()
    nn.init.eye_(model[0].weight).data.neg_()
    tr.fit_probe(model, "1", loader, progress=False, checked=checked, start=fit)
    assert (model(x).argmax(1) == true).float().mean() > 0.85  # 0.7 without checks


def test_a_probe_of_tokens_is_checked_by_sample_and_position():
    loader = DataLoader(TensorDataset(X.view(30, 5, 4).float(), Y.view(30, 5)), 8)
    model = nn.Sequential(nn.Linear(4, 3))
    places = tr.fit_probe(model, "0", loader, progress=False).to_check(6)
    answers = {tuple(place): TRUE.view(30, 5)[tuple(place)] for place in places.tolist()}
    fit = tr.fit_probe(model, "0", loader, progress=False, checked=answers)
    assert sorted(fit.checked.nonzero().tolist()) == sorted(places.tolist())
    assert fit.to_frame().checked.sum() == 6 and "6 rows were checked" in fit.summary()


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(150),
        pd.Index(range(900, 750, -1), name="id"),
        pd.Index([f"r{row % 100}" for row in range(150)]),
        pd.date_range("2020-03-01", periods=150, tz="Europe/Paris"),
        pd.MultiIndex.from_product([["a", "b"], pd.period_range("2020-01", periods=75, freq="M")]),
    ],
)
def test_the_frame_is_on_the_callers_index(index, tmp_path):
    table = pd.DataFrame(X.numpy(), index=index)
    labels = pd.Series(WORDS[Y], index=index).mask(np.arange(150) == 149)
    fit = tr.fit(table, labels, "cross_entropy", checked={0: "a"})
    frame = fit.to_frame()
    assert frame.index.equals(index) and frame.given.equals(labels.astype(frame.given.dtype))
    assert frame.suggested.tolist() == WORDS[fit.suggested_labels].tolist()
    assert frame.checked.sum() == 1 and np.array_equal(frame.score, fit.scores)
    assert (
        table[frame.outlier].equals(table.iloc[fit.outliers.numpy()]) and frame.outlier.sum() > 10
    )
    loaded = tr.Fit.from_state_dict(reloaded(fit.state_dict(), tmp_path))
    pd.testing.assert_frame_equal(loaded.to_frame(), frame, check_freq=False)


def test_the_frame_of_a_batch_keeps_the_targets_as_they_were():
    x, y, *_ = regression(2, 40, 3)
    fit, before = tr.fit(x, y), y.clone()
    y.zero_()
    assert fit.to_frame().given[1].tolist() == before[1].tolist()


def test_the_summary_says_what_nothing_means():
    x, y, _ = faulty_rule()
    fit = tr.fit(x, y, "cross_entropy")
    text = " ".join(fit.summary().split())
    assert fit.found == "nothing" and "does not mean" in text and "to_check" in text
    assert "does not mean" not in " ".join(tr.fit(*regression(100, 3)[:2]).summary().split())


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bool])
def test_a_filler_that_the_dtype_cannot_hold_is_warned_of(dtype):
    with pytest.warns(tr.RobustWarning, match="filler"):
        tr.fit(X, Y, "cross_entropy", checked=CHECKED.to(dtype).where(CHECKED < 0, Y.to(dtype)))


def test_fillers_in_an_array_of_text_and_answers_in_another_order():
    words = np.array(spread(WORDS[TRUE], -100))
    assert tr.fit(X, WORDS[Y], "cross_entropy", checked=words).checked.sum() == len(ROWS)
    with pytest.warns(tr.RobustWarning, match="y and checked have different indexes"):
        tr.fit(X, pd.Series(Y), "cross_entropy", checked=pd.Series(Y)[::-1])


def test_answers_that_are_durations_or_were_rounded_in_y_agree():
    x, y, *_ = regression(150, 3, share=0)
    times, first = pd.Series(pd.to_timedelta(y.numpy(), unit="s")), dict(enumerate(y[:10]))
    for given, checked in (
        (times, times.where(times.index < 10)),
        (y.half(), first),
        (y.float().double(), first),
    ):
        fit = tr.fit(x, given, checked=checked)
        assert fit.checked.sum() == 10 and not fit.outliers.any()


def test_a_matrix_of_labels_makes_room_for_a_new_one():
    assert tr.fit(X, ONE_HOT[Y], "cross_entropy", checked={0: 3}).suggested_labels[0] == 3
    assert tr.fit(X, X[:, :3] > 1, "logistic", checked={0: {3}}).to_frame().suggested[0] == (3,)
    with pytest.raises(ValueError, match="sum to 1"):
        tr.fit(X, Y > 0, "logistic", checked={0: [0.9, 0.9]})
