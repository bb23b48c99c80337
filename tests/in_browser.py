"""The review page, as a person uses it. ``make test-page`` installs Chromium and runs this."""

import os
import shutil
import time

import pandas as pd
import pytest
import torch
from planted import classes, randn, regression
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

import torch_robust as tr
from torch_robust.review import read_answers, write_page

X, Y, *_ = classes(120, 4, 3, share=0.1, gap=8.0)
WORDS = [["cat", "dog", "eel"][label] for label in Y]
TEXTS = [f"item {row}" for row in range(120)]
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync disable-dev-shm-usage window-size=1000,760"
)


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in FLAGS.split() + ["no-sandbox"] * (os.geteuid() == 0):  # root has no sandbox
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        yield driver


class Page:
    def __init__(self, browser, folder):
        self.browser, self.folder = browser, folder
        settings = {"behavior": "allow", "downloadPath": str(folder)}
        browser.execute_cdp_cmd("Browser.setDownloadBehavior", settings)

    def open(self, *arguments, **options):
        write_page(self.folder / "round.html", *arguments, **options)
        self.browser.get((self.folder / "round.html").as_uri())

    def press(self, *keys):
        ActionChains(self.browser).send_keys(*keys).perform()

    def __getitem__(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def saved(self):
        self["#save"].click()
        path, deadline = self.folder / "round-answers.json", time.monotonic() + 20
        while not (path.exists() and path.stat().st_size) and time.monotonic() < deadline:
            time.sleep(0.05)
        return read_answers(path)


@pytest.fixture
def page(browser, tmp_path):
    yield Page(browser, tmp_path)
    browser.execute_script("localStorage.clear()")
    assert browser.get_log("browser") == []  # no script failed, and nothing was blocked


@pytest.fixture(scope="module")
def fit():
    return tr.fit(X, WORDS, "cross_entropy")


def test_keys_and_clicks_become_checks(page, fit):
    page.open(fit, [0, 50, 51, 52, 53], TEXTS)
    assert page["#item"].text == "item 0"
    assert page["#facts"].text.split() == ["Given", WORDS[0], "Suggested", "cat"]
    page.press("1", Keys.ENTER, Keys.ARROW_RIGHT)
    page["#choices button:nth-child(3)"].click()
    page.press("/", "fox", Keys.ENTER)
    assert page["#count"].text == "4 of 5 answered" and "skipped 1" in page["#tally"].text
    answers = page.saved()
    assert answers == {0: "cat", 50: WORDS[50], 52: "eel", 53: "fox"}
    again = tr.fit(X, WORDS, "cross_entropy", checked=answers)
    assert again.classes[-1] == "fox" and again.checked.nonzero()[:, 0].tolist() == [0, 50, 52, 53]


def test_undo_and_reload_lose_nothing(page, fit):
    page.open(fit, [20, 21, 22], TEXTS)
    page.press("1", "2", Keys.ARROW_LEFT, "3")
    page.browser.refresh()
    assert page["#count"].text == "2 of 3 answered" and page["#item"].text == "item 22"
    page.press("u")
    assert "Your answer\ndog" in page["#facts"].text
    page.press("u", "s")
    page["#undo"].click()
    page.open(fit, [20, 21, 22], TEXTS)  # the same page, written again
    assert page["#item"].text == "item 21" and page.saved() == {20: "cat"}
    page.open(fit, [20, 21, 23], TEXTS)
    assert page["#count"].text == "0 of 3 answered"


def test_enter_after_a_click_answers_the_next_row_as_given(page, fit):
    page.open(fit, [30, 31, 32], TEXTS)
    page["#skip"].click()
    page.press(Keys.ENTER)
    assert page.saved() == {31: WORDS[31]}


def test_text_stays_text(page):
    markup = (
        "</script><!--<script><img src=x onerror=\"document.title='ran'\"> $style &amp; \u2028 é 猫"
    )
    labels = [markup if word == "cat" else word for word in WORDS]
    frame = pd.DataFrame({markup: [markup] * 120, "n": range(120)}, index=range(500, 620))
    page.open(tr.fit(X, labels, "cross_entropy"), [33], frame)
    assert page["#item th"].get_property("textContent") == markup
    assert page["#item p"].get_property("textContent") == markup and page["#item"].text.endswith(
        "33"
    )
    assert not page.browser.find_elements(By.TAG_NAME, "img") and page.browser.title != "ran"
    page.press(Keys.ENTER)
    assert page.saved() == {33: markup}


def test_images_are_drawn(page):
    images = {7: torch.rand(3, 20, 30), 8: torch.rand(12, 9).numpy()}
    page.open(tr.fit(X, Y, "cross_entropy"), [7, 8], images, names=["cat", "dog", "eel"])
    for size in ([30, 20], [9, 12]):
        assert [page["img"].get_property(f"natural{side}") for side in ("Width", "Height")] == size
        assert "dog" in page["#choices"].text
        page.press("2")
    assert page.saved() == {7: 1, 8: 1}


def test_one_of_many_classes_is_found_by_typing(page):
    labels = [f"intent {row % 40}" for row in range(120)]
    page.open(tr.fit(X, labels, "cross_entropy"), [39, 5], TEXTS)
    assert "intent 39 given" in page["#choices button"].text and "10 more" in page["#choices"].text
    page.press("/", "intent 2", Keys.ENTER, "1")
    assert page.saved() == {39: "intent 2", 5: "intent 5"}


def test_tags_are_toggled(page):
    tags = [["big"] * int(a > 0) + ["red"] * int(b > 0) for a, b in randn(120, 2)]
    first, second = tags.index(["big"]), tags.index(["red"])
    page.open(tr.fit(X, tags, "logistic"), [first, second], TEXTS)
    page.press("2", Keys.ENTER, "2", Keys.ENTER)
    answers = page.saved()
    assert answers == {first: {"big", "red"}, second: set()}
    assert tr.fit(X, tags, "logistic", checked=answers).outliers[[first, second]].all()


def test_values_are_confirmed_or_typed(page):
    x, y, *_ = regression(120, 3).to(torch.float32)
    page.open(tr.fit(x, y), [0, 1, 2], x)
    page.press(Keys.ENTER, "-100", Keys.ENTER, "1,5", Keys.ENTER)
    assert "Type a number" in page["#error"].text
    answers = page.saved()
    assert answers == {0: y[0].item(), 1: -100}
    assert tr.fit(x, y, checked=answers).outliers[:2].tolist() == [False, True]
