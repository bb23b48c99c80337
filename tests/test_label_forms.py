"""Labels as people have them: rows of probabilities, tags, text, unlabelled rows and tokens."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from planted import binary, classes, f1, rand, randn, reloaded
from stored import FOLDER
from torch import nn
from torch.nn.functional import one_hot
from torch.testing import assert_close
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

import torch_robust as tr
from torch_robust import _fit
from torch_robust._input import job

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
    seen, solve = [], _fit.solve
    monkeypatch.setattr(_fit, "solve", lambda s, *rest: seen.append(s) or solve(s, *rest))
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
    tr.fit(X, 0.8 * one_hot(Y % 2) + 0.1, "logistic")
    assert seen[1].soft is None and seen[2].soft is None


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
        (TAGS, {"loss": "poisson"}, ValueError, "one count per row"),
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
