"""Labels as people have them: rows of probabilities, tags, text, unlabelled rows and tokens."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from planted import binary, classes, f1, rand, randn, reloaded
from sklearn.linear_model import LogisticRegression
from stored import FOLDER
from torch import nn
from torch.nn.functional import one_hot
from torch.testing import assert_close
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

import torch_robust as tr
from torch_robust._input import job
from torch_robust._judges import stages

CLASSIFYING = ["logistic", "hinge", "cross_entropy"]
X, Y, TRUTH, BAD = classes(300, 4, 3, share=0.1, gap=8.0)
HOT = one_hot(Y).double()
TAGS = (X @ randn(4, 3, seed=5) + randn(300, 3, seed=6) > 1).long()
WORDS = np.array(["ant", "bee", "cat"])


def labelled(loss):
    x, y = (X, Y) if loss == "cross_entropy" else binary(300, 4)[:2]
    return x, y.long()


def assert_same(fit, expected):
    for name in ("coef", "intercept", "outliers", "weights", "suggested_labels"):
        assert_close(getattr(fit, name), getattr(expected, name))


def probe(x, y, outputs, **options):
    model = nn.Sequential(nn.Linear(x.shape[-1], outputs)).double()
    loader = DataLoader(list(zip(x, y, strict=True)), 64)
    return model[0], tr.fit_probe(model, "0", loader, progress=False, **options)


@pytest.mark.parametrize("loss", CLASSIFYING)
@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.half, torch.float64])
def test_one_hot_rows_are_their_indices(loss, dtype):
    x, y = labelled(loss)
    fit = tr.fit(x, one_hot(y).to(dtype), loss)
    assert_same(fit, tr.fit(x, y, loss))
    assert fit.classes is None


def test_the_columns_count_the_classes_in_each_problem_of_a_batch():
    both = torch.stack([Y, (Y + 1) % 3])
    fit = tr.fit(X, one_hot(both, 5), "cross_entropy")
    assert_same(fit, tr.fit(X, both, "cross_entropy", num_classes=5))


def test_soft_labels_reach_the_solver(monkeypatch):
    seen, solve = [], stages.solve
    monkeypatch.setattr(stages, "solve", lambda s, *rest: seen.append(s) or solve(s, *rest))
    soft = 0.7 * HOT + 0.1
    soft[-1], soft[-2, 0], soft[-3, 1] = -100, torch.nan, 1e30
    before = soft.clone()
    with pytest.warns(tr.RobustWarning, match="1 non-finite"):
        fit = tr.fit(X, soft, "cross_entropy")
    assert fit.outliers[-3:].tolist() == [True, True, False]
    assert_close(soft, before, equal_nan=True)
    assert_close(seen[0].soft[0].T[:-3], soft[:-3])
    assert_close(seen[0].soft.sum(1), torch.ones(1, 300).double())
    assert torch.equal(seen[0].problem.y[0, 0, :-3].long(), Y[:-3])
    tr.fit(X, HOT, "cross_entropy")
    tr.fit(X, 0.8 * one_hot(Y % 2).double() + 0.1, "logistic")
    assert seen[1].soft is None
    assert_close(seen[2].soft[0].T, 0.8 * one_hot(Y % 2).double() + 0.1)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("piece", [3, 2, 1])
def test_tags_are_separate_fits(loss, piece, monkeypatch, tmp_path):
    x, y, _, bad = binary(300, 4)
    tags = torch.stack([(x[:, 1] + randn(300, seed=3) > 0).double(), y, y], 1)
    tags[-20:, 2] = -100
    alone = [tr.fit(x, tag, loss) for tag in tags.T]
    monkeypatch.setattr(job, "_problems_per_piece", lambda *_: piece)
    fit = tr.fit(x, tags, loss)

    def stacked(read, dim=0):
        return torch.stack([read(one) for one in alone], dim)

    assert_close(fit.coef, stacked(lambda one: one.coef), rtol=0, atol=1e-3)
    assert torch.equal(fit.outliers, stacked(lambda one: one.outliers).any(0))
    assert torch.equal(fit.outliers, fit.scores > fit.cutoff) and fit.outliers[bad].all()
    assert torch.equal(fit.weights == 0, fit.outliers)
    assert_close(fit.contamination, fit.outliers.double().mean())
    assert torch.equal(fit.suggested_labels, stacked(lambda one: one.suggested_labels, 1))
    assert torch.equal(fit.predict_label(x), stacked(lambda one: one.predict_label(x), 1))
    if loss == "logistic":
        assert_close(fit.conf_int(), stacked(lambda one: one.conf_int()), rtol=0, atol=1e-3)
        assert fit.predict_mean(x).shape == (300, 3)
    loaded = tr.Fit.from_state_dict(reloaded(fit.state_dict(), tmp_path))
    assert loaded.summary() == fit.summary() and "output 2" in fit.summary()


def test_tags_in_a_batch_in_a_stream_and_with_gradients():
    x = torch.stack([X, X.flip(1)]).requires_grad_()
    fit, expected = tr.fit(x, TAGS[None], "logistic"), tr.fit(X, TAGS, "logistic")
    assert_close(fit.coef, torch.stack([expected.coef, expected.coef.flip(1)]), rtol=0, atol=1e-3)
    assert fit.suggested_labels.shape == (2, 300, 3) and fit.stderr.shape == (2, 3, 4)
    fit.coef[0].sum().backward()
    assert x.grad[0].any() and not x.grad[1].any()
    streamed = tr.fit([(X[:99], TAGS[:99]), (X[99:], TAGS[99:])], loss="logistic", progress=False)
    assert_close(streamed.coef, expected.coef, rtol=0, atol=1e-3)


def test_a_non_finite_row_of_tags_is_counted_once():
    with pytest.warns(tr.RobustWarning, match="^1 non-finite"):
        fit = tr.fit(X.index_fill(0, torch.tensor(7), torch.nan), TAGS, "logistic")
    assert fit.outliers[7] and fit.scores[7].isposinf()


TEXT = {
    "list": list,
    "array": np.asarray,
    "bytes": lambda words: words.astype("S"),
    "series": pd.Series,
    "string": lambda words: pd.Series(words, dtype="string"),
    "category": lambda words: pd.Categorical(words, ["unused", "cat", "bee", "ant"]),
}


@pytest.mark.parametrize("form", TEXT)
@pytest.mark.parametrize("loss", ["logistic", "cross_entropy"])
def test_text_is_its_sorted_indices(form, loss):
    x, y = labelled(loss)
    fit = tr.fit(x, TEXT[form](WORDS[y]), loss)
    assert_same(fit, tr.fit(x, y, loss))
    assert fit.classes == WORDS[: y.max() + 1].tolist() and type(fit.classes[0]) is str


@pytest.mark.parametrize("form", [list, pd.Series, lambda v: pd.Series(v, dtype="string")])
def test_missing_text_is_unlabelled(form):
    fit = tr.fit(X, form([*WORDS[Y[:-4]], None, np.nan, pd.NA, ""]), "cross_entropy")
    assert_same(fit, tr.fit(X, torch.cat([Y[:-4], torch.full((4,), -100)]), "cross_entropy"))


def test_text_from_a_loader_and_in_a_stored_state(tmp_path):
    loader = DataLoader(list(zip(X, WORDS[Y].tolist(), strict=True)), 64)
    fit = tr.fit(loader, loss="cross_entropy", progress=False)
    assert_close(fit.coef, tr.fit(X, Y, "cross_entropy").coef, rtol=0, atol=1e-3)
    loaded = tr.Fit.from_state_dict(reloaded(fit.state_dict(), tmp_path))
    assert loaded.classes == WORDS.tolist() and "2 = cat" in loaded.summary()
    for path in (FOLDER / "version-1.pt", FOLDER / "version-2.pt"):
        assert tr.Fit.from_state_dict(torch.load(path)["states"]["Fit"]).classes is None


@pytest.mark.parametrize("loss", CLASSIFYING)
@pytest.mark.parametrize("signs", [False, True])
def test_unlabelled_rows_are_left_out(loss, signs):
    x, y = labelled("logistic" if signs else loss)
    y = 2 * y - 1 if signs else y
    fit = tr.fit(x, y.masked_fill(torch.arange(300) >= 250, -100), loss)
    expected = tr.fit(x[:250], y[:250], loss)
    assert_close(fit.coef, expected.coef, rtol=0, atol=1e-3)
    assert_close(fit.contamination, expected.contamination)
    assert not fit.outliers[250:].any() and not fit.weights[250:].any()
    assert fit.scores[250:].isneginf().all()
    assert torch.equal(fit.suggested_labels[250:], fit.predict_label(x[250:]))


@pytest.mark.parametrize(
    ("y", "options", "error", "message"),
    [
        (TAGS, {}, ValueError, "probabilities.*loss='logistic'"),
        (2 * HOT - 1 / 3, {}, ValueError, "least value -0.33"),
        (HOT, {"num_classes": 4}, ValueError, "3 columns.*4 classes"),
        (0.7 * HOT + 0.1, {"loss": "logistic"}, ValueError, "cross_entropy"),
        (TAGS, {"loss": "poisson"}, ValueError, "one target per row"),
        (WORDS[Y], {"loss": "hinge"}, ValueError, "3 distinct.*cross_entropy"),
        (WORDS[Y], {"num_classes": 2}, ValueError, "room for 2"),
        (WORDS[Y], {"loss": "poisson"}, TypeError, "text"),
        (WORDS[TAGS], {}, ValueError, "3 columns of text"),
        (["ant"] * 300, {}, ValueError, "needs two"),
        (["ant", 1] * 150, {}, TypeError, "mixes text with 1"),
        (Y * 0 - 100, {}, ValueError, "0 usable"),
        (TAGS * 0 - 100, {"loss": "logistic"}, ValueError, "0 usable"),
    ],
)
def test_errors_name_the_cause(y, options, error, message):
    with pytest.raises(error, match=message):
        tr.fit(X, y, **{"loss": "cross_entropy"} | options)


TRIALS = (20 + 100 * rand(300)).round()
SHARES = (TRIALS * (0.2 * X[:, 0] + 0.1 * randn(300, seed=2)).sigmoid()).round() / TRIALS
HEADS = {
    "one-hot": (HOT, 3, "cross_entropy", {}),
    "soft": (0.7 * HOT + 0.1, 3, "cross_entropy", {}),
    "two columns": (one_hot(Y % 2), 2, "logistic", {}),
    "two columns, one logit": (one_hot(Y % 2), 1, "logistic", {}),
    "tags": (TAGS, 3, "logistic", {}),
    "two tags": (TAGS[:, :2].bool(), 2, "logistic", {}),
    "partial tags": (TAGS.masked_fill(rand(300, 3) < 0.1, -100), 3, "logistic", {}),
    "text": (WORDS[Y].tolist(), 3, "cross_entropy", {}),
    "two words": (WORDS[Y % 2].tolist(), 1, "logistic", {}),
    "unlabelled": ((Y % 2).masked_fill(BAD, -100), 1, "logistic", {}),
    "shares": (SHARES, 1, "logistic", {"var_weight": TRIALS}),
}


@pytest.mark.parametrize("form", HEADS)
def test_heads_and_probes_choose_the_loss(form):
    y, outputs, loss, options = HEADS[form]
    expected = tr.fit(X, y, loss, **options)
    head = tr.nn.RobustClassifier(4, outputs, dtype=X.dtype)
    for layer, fit in ((head, head.fit(X, y, **options)), probe(X, y, outputs, **options)):
        assert (fit.loss, fit.classes) == (loss, expected.classes)
        assert_same(fit, expected)
        logits = layer(X).diff() if form == "two columns" else layer(X)
        assert_close(logits.flatten(), expected.predict(X).flatten())


@pytest.mark.parametrize("y", [X[:, :3], X[:, :3].sigmoid(), X[:, :3].abs().round()])
def test_several_values_are_still_regression(y):
    assert probe(X, y, 3)[1].loss == "squared"


@pytest.mark.parametrize(
    "y",
    [
        2 * TAGS - 1,
        0.9 * TAGS + 0.05,
        TAGS.index_fill(0, torch.tensor(0), 2),
        (0.7 * HOT + 0.1).index_fill(0, torch.tensor(0), 0),
    ],
)
def test_a_probe_asks_for_a_loss_that_it_cannot_tell(y):
    model = nn.Sequential(nn.Linear(4, 3)).double()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="pass loss="):
        tr.fit_probe(model, "0", [(X, y)], progress=False)
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert tr.fit_probe(model, "0", [(X, y)], loss="squared", progress=False).loss == "squared"


def test_a_head_keeps_the_loss_that_it_was_given():
    assert tr.nn.RobustClassifier(4, 3, loss="hinge").fit(X, TAGS).loss == "hinge"
    with pytest.raises(ValueError, match="use loss='cross_entropy'"):
        tr.nn.RobustClassifier(4, 3, loss="hinge").fit(X, Y)
    model = nn.Sequential(tr.nn.RobustLinear(4, 3)).double()
    assert tr.fit_probe(model, "0", [(X, HOT)], progress=False).loss == "squared"


@pytest.mark.parametrize("y", [Y, HOT, TAGS])
def test_tokens_of_varying_length(y):
    lengths = [3] * 20 + [5, 7] * 20

    def pad(samples):
        return [nn.utils.rnn.pad_sequence(part, True, -100) for part in zip(*samples, strict=True)]

    loader = DataLoader(
        list(zip(X.split(lengths), y.split(lengths), strict=True)), 8, True, collate_fn=pad
    )
    fit = tr.fit_probe(nn.Sequential(nn.Linear(4, 3)).double(), "0", loader, progress=False)
    expected, real = tr.fit(X, y, fit.loss), torch.arange(7) < torch.tensor(lengths)[:, None]
    assert_close(fit.coef, expected.coef, rtol=0, atol=0.02)
    assert torch.equal(fit.outliers[real], expected.outliers)
    assert torch.equal(fit.suggested_labels[real], expected.suggested_labels)
    assert not fit.outliers[~real].any() and not fit.weights[~real].any()


def test_pixels_with_a_sampler_and_weights():
    rows, model = (
        TensorDataset(X.reshape(50, 2, 3, 4), Y.reshape(50, 2, 3)),
        nn.Linear(4, 3).double(),
    )
    loader = DataLoader(rows, 16, sampler=SubsetRandomSampler(range(1, 50)))
    for weights in (torch.arange(50) < 45, torch.arange(300).reshape(50, 2, 3) < 270):
        fit = tr.fit_probe(model, "", loader, sample_weight=weights, progress=False)
        assert fit.weights.shape == (50, 2, 3) and (fit.suggested_labels[0] == -1).all()
        assert not fit.weights[0].any() and not fit.weights[45:].any()
        assert f1(fit.outliers.flatten()[6:], BAD[6:]) > 0.95
    with pytest.raises(ValueError, match=r"not \(50,\) or \(50, 2, 3\)"):
        tr.fit_probe(model, "", loader, sample_weight=torch.ones(50, 6), progress=False)


def batches(x, y, size=64):
    return [(x[start : start + size], y[start : start + size]) for start in range(0, len(x), size)]


def streamed(x, y, loss, size=64, **options):
    return tr.fit(batches(x, y, size), loss=loss, progress=False, **options)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("pair", [(1, 2), (2, 4), (-1, 0), (0, 255), (20_240_100, 20_240_101)])
def test_two_classes_keep_their_numbers(loss, pair, tmp_path):
    x, y = labelled(loss)
    numbers, expected = torch.tensor(pair), tr.fit(x, y, loss)
    fit = tr.fit(x, numbers[y], loss)
    assert torch.equal(fit.coef, expected.coef) and fit.classes is None
    assert torch.equal(fit.suggested_labels, numbers[expected.suggested_labels])
    assert torch.equal(fit.plain.suggested_labels, numbers[y])
    loaded = tr.Fit.from_state_dict(reloaded(fit.state_dict(), tmp_path))
    assert torch.equal(loaded.predict_label(x), numbers[expected.predict_label(x)])
    assert loaded.predict_label(x[0]) == loaded.predict_label(x)[0]
    assert f"{pair[1]} is positive" in loaded.summary()


def test_released_codes_of_two_classes_still_come_back_as_indices():
    x, y = labelled("logistic")
    fit = tr.fit(x, 2 * y - 1, "logistic")
    assert set(fit.predict_label(x).tolist()) == {0, 1}
    assert "numbers" not in fit.state_dict()


def test_two_numbers_among_rows_that_are_not_read():
    x, y = labelled("logistic")
    given, weights = y.double() + 1, torch.ones(300).index_fill(0, torch.tensor(297), 0)
    given[-3:] = torch.tensor([7, -100, torch.nan])
    with pytest.warns(tr.RobustWarning, match="1 non-finite"):
        fit = tr.fit(x, given, "logistic", sample_weight=weights)
    assert_close(fit.coef, tr.fit(x[:-3], y[:-3], "logistic").coef, rtol=0, atol=1e-2)
    assert fit.outliers[-3:].tolist() == [False, False, True]


def test_two_numbers_in_a_batch_a_stream_and_a_head():
    x, y = labelled("logistic")
    expected = tr.fit(x, y + 1, "logistic")
    both = tr.fit(x, torch.stack([y + 1, 2 - y]), "logistic")
    assert torch.equal(both.predict_label(x)[0], expected.predict_label(x))
    assert torch.equal(streamed(x, y + 1, "logistic").suggested_labels, expected.suggested_labels)
    model = nn.Sequential(tr.nn.RobustClassifier(4, 1, dtype=x.dtype))
    assert_same(model[0].fit(x, y + 1), expected)
    assert_same(tr.fit_probe(model, "0", [(x, y + 1)], progress=False), expected)
    assert_same(probe(x, y + 1, 2)[1], expected)
    assert probe(x, y + 1, 1)[1].loss == "squared"


LISTS = [row.nonzero()[:, 0].tolist() for row in TAGS]
NAMED = [WORDS[row].tolist() for row in LISTS]
ROWS = {
    "lists": list,
    "tuples": lambda rows: tuple(map(tuple, rows)),
    "sets": lambda rows: [set(row) for row in rows],
    "arrays": lambda rows: [np.array(row) for row in rows],
    "objects": lambda rows: np.array(rows, dtype=object),
    "series": pd.Series,
}


@pytest.mark.parametrize("form", ROWS)
@pytest.mark.parametrize("rows", [LISTS, NAMED], ids=["indices", "names"])
def test_lists_of_tags_are_their_matrix(form, rows):
    assert [] in rows
    fit = tr.fit(X, ROWS[form](rows), "logistic")
    assert_same(fit, tr.fit(X, TAGS, "logistic"))
    assert fit.classes == (WORDS.tolist() if rows is NAMED else None)


@pytest.mark.parametrize("form", ["lists", "sets", "arrays", "series"])
@pytest.mark.parametrize("length", [1, 2])
@pytest.mark.parametrize("named", [False, True])
def test_equally_long_lists_of_tags(form, length, named):
    top = X[:, :3].topk(length).indices
    fit = tr.fit(X, ROWS[form]((WORDS[top] if named else top).tolist()), "hinge")
    assert_same(fit, tr.fit(X, one_hot(top).sum(1), "hinge"))


@pytest.mark.parametrize(
    ("y", "loss"),
    [
        (TAGS, "logistic"),
        (2 * TAGS - 1, "logistic"),
        (TAGS.bool(), "logistic"),
        (TAGS.masked_fill(rand(300, 3) < 0.1, -100), "logistic"),
        (one_hot(Y % 2), "logistic"),
        (Y[:, None] % 2, "logistic"),
        (TAGS.T, "logistic"),
        (Y[:, None], "cross_entropy"),
        (0.7 * HOT + 0.1, "cross_entropy"),
        (WORDS[Y[:, None] % 2], "logistic"),
    ],
)
def test_nested_lists_that_are_a_matrix_stay_one(y, loss):
    fit, expected = tr.fit(X, y.tolist(), loss), tr.fit(X, y, loss)
    assert_same(fit, expected)
    assert fit.classes == expected.classes
    assert_same(tr.fit(X, pd.Series(list(np.asarray(y))), loss) if len(y) == 300 else fit, expected)


def test_a_row_of_weight_zero_does_not_turn_a_matrix_into_lists():
    y, weights = (Y[:, None] % 2).index_fill(0, torch.tensor(0), 7), torch.arange(300) > 0
    fit = tr.fit(X, y.tolist(), "logistic", sample_weight=weights)
    assert_same(fit, tr.fit(X, y, "logistic", sample_weight=weights))


def test_lists_of_tags_in_a_batch_and_in_a_loader():
    rows, tags = [None, None, *LISTS[2:]], TAGS.index_fill(0, torch.arange(2), -100)
    expected = tr.fit(X, torch.stack([tags, TAGS]), "logistic")
    assert_same(tr.fit(X, [rows, LISTS], "logistic"), expected)
    tensors = [row and torch.tensor(row) for row in rows]
    for fit in (
        streamed(X, rows, "logistic", size=2),
        tr.fit(X, tensors, "logistic"),
        tr.fit_probe(nn.Linear(4, 3).double(), "", batches(X, rows, 2), progress=False),
    ):
        assert_close(fit.coef, expected.coef[0], rtol=0, atol=1e-3)


@pytest.mark.parametrize("rows", [LISTS, NAMED, X[:, :3].topk(2).indices.tolist()])
def test_heads_and_probes_take_lists_of_tags(rows):
    def collate(samples):
        return torch.stack([x for x, _ in samples]), [tags for _, tags in samples]

    expected, head = tr.fit(X, rows, "logistic"), tr.nn.RobustClassifier(4, 3, dtype=X.dtype)
    loader = DataLoader(list(zip(X, rows, strict=True)), 13, shuffle=True, collate_fn=collate)
    for fit in (
        head.fit(X, rows),
        head.fit(X, pd.Series(rows)),
        tr.fit_probe(nn.Linear(4, 3).double(), "", loader, progress=False),
        head.fit(loader, loss="logistic", progress=False),
    ):
        assert_close(fit.coef, expected.coef, rtol=0, atol=1e-3)
        assert (fit.loss, fit.classes) == ("logistic", expected.classes)


def test_lists_of_classes_or_values_keep_their_loss_in_a_head():
    assert tr.nn.RobustClassifier(4, 3).fit(X, Y[:, None].tolist()).loss == "cross_entropy"
    values = (X[:, :2] * 10 + randn(300, 2) + torch.tensor([200, 600])).long().tolist()
    assert tr.fit_probe(nn.Linear(4, 2).double(), "", [(X, values)]).loss == "squared"
    with pytest.raises(ValueError, match="one for each row"):
        tr.nn.RobustClassifier(4, 2).fit(X, TAGS.T[:2].tolist())


def test_tags_without_rows_are_not_fitted():
    expected, places = tr.fit(X, TAGS, "logistic"), [1, 5, 2000]
    fit = tr.fit(X, [[places[tag] for tag in row] for row in LISTS], "logistic")
    assert fit.coef.shape == fit.l2.shape == fit.stderr.shape == (2001, 4)
    assert_close(fit.stderr[places], expected.stderr)
    assert torch.equal(fit.suggested_labels[:, places], expected.suggested_labels)
    assert fit.suggested_labels.sum() == expected.suggested_labels.sum()
    assert fit.predict_label(X).sum() == expected.predict_label(X).sum()
    head = tr.nn.RobustClassifier(4, 5, dtype=X.dtype)
    assert_close(head.fit(X, LISTS).predict(X), head(X))
    assert tr.fit(X, [[2] * int(tag) for tag in TAGS[:, 0]], "hinge").coef.shape == (3, 4)


@pytest.mark.parametrize(
    ("y", "options", "error", "message"),
    [
        (Y + 1, {}, ValueError, "contains .*cross_entropy"),
        (Y[:, None], {}, ValueError, "contains 2"),
        (Y * 0 + 2, {}, ValueError, "contains 2"),
        (Y * 0.7, {}, ValueError, "probabilities"),
        (Y % 2, {"num_classes": 3}, ValueError, "3 classes.*cross_entropy"),
        (LISTS, {"loss": "cross_entropy"}, ValueError, "lists each row's tags"),
        (LISTS, {"var_weight": torch.ones(300)}, ValueError, "without var_weight"),
        (LISTS, {"num_classes": 2}, ValueError, "the tag 2.*room for 2"),
        (LISTS[1:], {}, ValueError, "one target per row"),
        ([[]] * 300, {}, ValueError, "no tag in any row"),
        ([[-1], *LISTS[1:]], {}, ValueError, "the tag -1"),
        ([[0.5], *LISTS[1:]], {}, ValueError, "the tag 0.5"),
        ([["ant"], *LISTS[1:]], {}, TypeError, "mixes names and numbers"),
        (["ant", *NAMED[1:]], {}, ValueError, "'ant' for another"),
        ([[{}], *LISTS[1:]], {}, TypeError, "neither numbers nor text"),
        ([[0, 1], *TAGS[1:].tolist()], {}, ValueError, "differ in length"),
        ([[0, 1, 2], *TAGS[1:].tolist()], {}, ValueError, "contains 2"),
    ],
)
def test_errors_of_two_classes_and_of_lists(y, options, error, message):
    with pytest.raises(error, match=message):
        tr.fit(X, y, **{"loss": "logistic"} | options)


CHANCE = (X[:, 0] / 2).sigmoid()


@pytest.mark.parametrize("columns", [1, 2])
def test_soft_labels_of_two_classes_are_learned(columns):
    y = CHANCE if columns == 1 else torch.stack([1 - CHANCE, CHANCE], 1)
    options = {"contamination": 0, "l2": 0}
    for fit in (tr.fit(X, y, "logistic", **options), streamed(X, y, "logistic", **options)):
        assert_close(fit.predict_mean(X), CHANCE, rtol=0, atol=1e-4)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_tie_is_no_vote_for_class_zero(loss):
    x, truth = randn(600, 3), (randn(600, 3)[:, 0] > 0).double()
    chance = torch.where(rand(600, seed=3) < 0.5, 0.5, 0.1 + 0.8 * truth)
    chance[:5] = -100
    fit = tr.fit(x, chance, loss)
    assert (fit.predict_label(x) == truth).double().mean() > 0.93 and not fit.weights[:5].any()
    assert_same(tr.nn.RobustClassifier(3, 1, loss=loss).fit(x, chance), fit)


def pairs(n=1500, share=0.15):
    """Winner minus loser, the true coefficients, and the pairs that were then reversed."""
    truth, x, bad = 3 * randn(8, seed=1), randn(n, 8, seed=2), rand(n, seed=3) < share
    right = (rand(n, seed=4) < (x @ truth).sigmoid()) ^ bad
    return x * torch.where(right, 1, -1)[:, None], truth, bad


PAIRS, UTILITY, REVERSED = pairs()
WINS = torch.ones(1500)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("label", [1, 0, -1, 0.9])
def test_reversed_pairs_are_found(loss, label):
    x, given = PAIRS if label > 0 else -PAIRS, int(label > 0)
    fit = tr.fit(x, label * WINS, loss, bias=False)
    assert f1(fit.outliers, REVERSED) > 0.75
    assert torch.equal(fit.suggested_labels != given, fit.outliers)
    assert torch.cosine_similarity(fit.coef, UTILITY, 0) > 0.98
    assert (fit.plain.suggested_labels == given).all()


def test_right_pairs_are_left_alone():
    x = pairs(share=0)[0]
    assert tr.fit(x, WINS, "logistic", bias=False).contamination < 0.01


def test_the_plain_fit_of_pairs_is_the_textbook_one():
    x, offset = PAIRS[:300], randn(300, seed=7)
    fit = tr.fit(x, WINS[:300], "logistic", bias=False, l2=0, offset=offset).plain
    chance = (x @ fit.coef + offset).sigmoid()
    assert ((1 - chance) @ x).abs().max() < 1e-5
    information = (x.T * chance * (1 - chance)) @ x
    assert_close(fit.stderr, information.inverse().diagonal().sqrt(), rtol=1e-3, atol=0)
    peer = LogisticRegression(C=1 / 6, fit_intercept=False, tol=1e-12)
    peer.fit(torch.cat([x, -x]), torch.arange(600) < 300)
    ridged = tr.fit(x, WINS[:300], "logistic", bias=False, l2=0.01, contamination=0)
    assert_close(ridged.coef, torch.tensor(peer.coef_[0]), rtol=0, atol=1e-5)


def test_gradients_of_pairs():
    def coef(x):
        return tr.fit(x, WINS[:20], "logistic", bias=False, l2=0.1, contamination=0).coef

    assert torch.autograd.gradcheck(coef, PAIRS[:20, :2].clone().requires_grad_(), atol=1e-4)


def test_a_pair_is_mirrored_wherever_it_stands():
    def fitted(x, y=WINS, **options):
        return tr.fit(x, y, "logistic", bias=False, **options)

    before, order = PAIRS.clone(), rand(1500, seed=8).argsort()
    fit, shuffled = fitted(PAIRS), fitted(PAIRS[order])
    assert f1(shuffled.outliers, fit.outliers[order]) > 0.97 and torch.equal(PAIRS, before)
    stream = streamed(PAIRS, WINS, "logistic", size=400, bias=False)
    assert torch.equal(stream.suggested_labels, fit.suggested_labels)
    assert_close(stream.stderr, fit.stderr, rtol=1e-3, atol=0)
    twice = fitted(torch.cat([PAIRS, PAIRS[:500]]), torch.ones(2000))
    weighted = fitted(PAIRS, sample_weight=1 + (torch.arange(1500) < 500))
    assert f1(twice.outliers[:1500], weighted.outliers) > 0.97
    labels = (PAIRS[:, 0] > 0).float()
    both = fitted(PAIRS, torch.stack([WINS, labels]))
    assert_close(both.coef, torch.stack([fit.coef, fitted(PAIRS, labels).coef]), rtol=0, atol=1e-3)
    head = tr.nn.RobustClassifier(8, 1, bias=False)
    assert torch.equal(head.fit(PAIRS, WINS).outliers, fit.outliers)


def test_a_fit_of_pairs_refers_to_the_callers_data():
    x = PAIRS.clone()
    fit = tr.fit(x, WINS, "logistic", bias=False)
    assert pickle.loads(pickle.dumps(fit)).stderr.isfinite().all()
    x[0] *= 2
    with pytest.raises(ValueError, match="changed after the fit"):
        fit.summary()


def test_a_stray_label_adds_one_class_to_the_fit(monkeypatch, tmp_path):
    expected = tr.fit(X, Y.index_fill(0, torch.tensor(299), 3), "cross_entropy")
    seen, solve, numbers = [], stages.solve, torch.tensor([0, 1, 2, 9999])
    monkeypatch.setattr(stages, "solve", lambda s, o, v: seen.append(o.classes) or solve(s, o, v))
    y = Y.index_fill(0, torch.tensor(299), 9999)
    fit = tr.fit(X, y, "cross_entropy")
    assert fit.coef.shape == fit.plain.coef.shape == (10_000, 4) and seen == [4, 4]
    assert torch.equal(fit.coef[numbers], expected.coef) and not fit.coef[3:-1].any()
    assert torch.equal(fit.suggested_labels, numbers[expected.suggested_labels])
    assert_close(fit.predict_mean(X)[:, numbers], expected.predict_mean(X))
    loaded = tr.Fit.from_state_dict(reloaded(fit.state_dict(), tmp_path))
    assert torch.equal(loaded.predict_label(X), fit.predict(X).argmax(1))
    assert "output 9999" in loaded.summary() and "9996 of 10000 classes" in loaded.summary()
    assert_close(streamed(X, y, "cross_entropy").coef, fit.coef, rtol=0, atol=1e-3)


def test_classes_without_rows_in_a_batch_and_among_soft_labels():
    fit = tr.fit(X, torch.stack([2 * Y + 1, 2 * (Y % 2) + 1]), "cross_entropy", num_classes=7)
    assert fit.coef.shape == (2, 7, 4) and not fit.coef[:, ::2].any()
    assert torch.equal(fit.predict_label(X), fit.predict(X).argmax(-1))
    soft = 0.7 * HOT + 0.1
    padded = tr.fit(X, torch.cat([0 * soft[:, :1], soft], 1), "cross_entropy")
    assert_close(padded.coef[1:], tr.fit(X, soft, "cross_entropy").coef)


def test_a_class_whose_rows_have_no_weight_has_no_rows():
    y, weights = (Y + 1).index_fill(0, torch.arange(5), 0), torch.arange(300) >= 5
    fit = tr.fit(X, y, "cross_entropy", sample_weight=weights)
    assert not fit.coef[0].any() and not fit.outliers[:5].any()
    assert torch.equal(fit.suggested_labels[:5], fit.predict_label(X[:5]))


def test_one_class_alone_and_a_head_without_a_bias():
    alone = tr.fit(X, Y * 0 + 4, "cross_entropy")
    assert (alone.predict_label(X) == 4).all() and alone.predict_mean(X)[:, 4].min() > 0.99
    head, x = tr.nn.RobustClassifier(4, 8, bias=False, dtype=X.dtype), X + 10
    fit = head.fit(x, Y)
    assert head(x).softmax(1)[:, 3:].sum(1).mean() < 0.05
    assert fit.predict_mean(x)[:, 3:].max() < 1e-9
