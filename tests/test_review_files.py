"""Writing a review page, and reading answers. ``in_browser.py`` uses the page itself."""

import base64
import importlib
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from planted import classes
from test_checks import faulty_rule
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_robust as tr
from torch_robust.review import read_answers, write_page

X, Y, *_ = classes(120, 4, 3, share=0.1, gap=8.0)
TEXTS = [f"item {row}" for row in range(120)]
CONTENT = r'type="application/json">(.*?)</script>'


@pytest.fixture(scope="module")
def fit():
    return tr.fit(X, Y, "cross_entropy")


def content(folder, *arguments):
    write_page(folder / "page.html", *arguments)
    page = (folder / "page.html").read_text()
    assert not re.search(r"https?:|src=\"|href=\"", page) and page.count("</script") == 2
    return json.loads(re.search(CONTENT, page)[1])


def saved(folder, fit, answers, /, name="answers.json", **changes):
    """The file that a page would save."""
    file = content(folder, fit, [*answers], TEXTS)["file"] | {"answers": [*answers.items()]}
    (folder / name).write_text(json.dumps(file | changes))
    return folder / name


def test_items_are_by_position_or_one_for_each_pick(fit, tmp_path):
    for items in (TEXTS, np.array(TEXTS), ["item 9", "item 4"], {4: "item 4", 9: "item 9"}):
        items = content(tmp_path, fit, torch.tensor([9, 4]), items)["items"]
        assert [item["shown"] for item in items] == [{"text": "item 9"}, {"text": "item 4"}]
    assert content(tmp_path, fit, [0], ["</script>"])["items"][0]["shown"] == {"text": "</script>"}


def test_images_keep_their_pixels(fit, tmp_path):
    pixels = np.random.default_rng(0).integers(200, size=(5, 7, 3), dtype=np.uint8)
    Image.fromarray(pixels).save(tmp_path / "image.png")
    forms = [
        pixels,
        torch.tensor(pixels).permute(2, 0, 1) / 255,
        Image.fromarray(pixels),
        tmp_path / "image.png",
    ]
    for item in content(tmp_path, fit, range(4), forms)["items"]:
        image = Image.open(io.BytesIO(base64.b64decode(item["shown"]["image"].split(",")[1])))
        assert np.array_equal(image.convert("RGB"), pixels)


@pytest.mark.parametrize(
    ("rows", "items", "message"),
    [
        ([], TEXTS, "at least one"),
        ([120], TEXTS, "from 0 to 119"),
        (torch.ones(120, dtype=torch.bool), TEXTS, "positions"),
        ([1, 1], TEXTS, "twice"),
        ([1, 2], TEXTS[:50], "50 entries"),
        ([1], {2: "text"}, "no entry for row 1"),
        ([1], [b"no image"], "no PNG"),
    ],
)
def test_a_refused_page_leaves_the_old_one(fit, rows, items, message, tmp_path):
    (tmp_path / "page.html").write_text("old")
    with pytest.raises(ValueError, match=message):
        write_page(tmp_path / "page.html", fit, rows, items)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_rounds_are_merged_and_the_later_answer_counts(fit, tmp_path):
    files = saved(tmp_path, fit, {3: 0, 5: 1}), saved(tmp_path, fit, {5: 2, 8: 2}, "later.json")
    assert read_answers(*files) == {3: 0, 5: 2, 8: 2}
    loader = DataLoader(TensorDataset(X.float(), Y), 50)
    probe = tr.fit_probe(
        nn.Sequential(nn.Linear(4, 3)), "0", loader, checked=read_answers(*files), progress=False
    )
    assert probe.suggested_labels[probe.checked].tolist() == [0, 2, 2]


def test_answers_for_other_data_are_refused(fit, tmp_path):
    path = saved(tmp_path, fit, {30: 0})
    for x, y in ((X[1:], Y[1:]), (X, Y.roll(3))):
        with pytest.raises(ValueError, match="answers for other data"):
            tr.fit(x, y, "cross_entropy", checked=read_answers(path))
    other = saved(tmp_path, tr.fit(X, Y.roll(1), "cross_entropy"), {30: 0}, "other.json")
    with pytest.raises(ValueError, match="other data"):
        read_answers(path, other)


@pytest.mark.parametrize(
    "changes",
    [
        {"format": "else"},
        {"version": 2},
        {"rows": None},
        {"kind": []},
        {"given": None},
        {"answers": [[30]]},
        {"answers": [[500, 1]]},
        {"answers": [[30, 1], [30, 2]]},
        {"answers": [[30, None]]},
        {"answers": [[30, 1.5]]},
    ],
)
def test_a_damaged_file_is_refused(fit, changes, tmp_path):
    with pytest.raises(ValueError, match=r"answers\.json is damaged"):
        read_answers(saved(tmp_path, fit, {30: 0}, **changes))


@pytest.mark.parametrize("text", [b"", b'{"format": "torch_robust.rev', b"\xff\xfe\x00", b"[]"])
def test_a_file_that_is_no_answers_is_refused(text, tmp_path):
    (tmp_path / "answers.json").write_bytes(text)
    with pytest.raises(ValueError, match="is damaged"):
        read_answers(tmp_path / "answers.json")


def test_the_example_goes_from_a_csv_through_a_page_to_a_better_model(tmp_path, monkeypatch):
    """The encoder would be a download, so each text is the number of a row of features."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    monkeypatch.chdir(tmp_path)
    (x, y, true), example = faulty_rule(), importlib.import_module("review_text")
    monkeypatch.setattr(example, "embed", lambda texts: x[[*map(int, texts)]])
    pd.DataFrame({"text": range(len(x)), "label": y, "true": true}).to_csv("rows.csv")
    accuracies = example.main(["rows.csv", "--truth", "true"])
    assert accuracies[0] < 0.8 and accuracies[-1] > 0.93
    example.main(["rows.csv"])
    page = json.loads(re.search(CONTENT, Path("review/round-1.html").read_text())[1])
    answers = [[item["row"], str(true[item["row"]].item())] for item in page["items"]]
    Path("review/round-1-answers.json").write_text(json.dumps(page["file"] | {"answers": answers}))
    assert example.main(["rows.csv"]).checked.sum() == 50 and Path("review/round-2.html").exists()
