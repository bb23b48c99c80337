"""Short fine-tunes with Hugging Face's Trainer

Ours is `Trainer(..., callbacks=[RobustFilter()])` with default arguments. The texts are TREC's
questions (Li and Roth 2002), with the labels that the rules of Awasthi et al. (2020) give them, and
NoisyAG-News (hhf-hd/NoisyAG-News), with its crowd workers' labels. The first run downloads the
model. The method was developed on other draws of training rows from the same sets.
"""

from __future__ import annotations

import itertools
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import peft
import torch
import transformers as hf

from torch_robust.transformers import RobustFilter

from .harness import Report, array, at_least, at_most, f1
from .planted import move_labels

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_FILES = {"TREC": "trec_rules", "AG News": "noisy_ag_news_med"}
_SEEDS = 3  # each takes about an hour of one core
_ROWS, _TEST_ROWS, _TOKENS = 1200, 1000, 32
_RATES = {"full": 1e-4, "LoRA": 3e-3}


class Texts(NamedTuple):
    tokens: list[list[int]]
    given: np.ndarray
    truth: np.ndarray
    test: list[dict[str, Any]]
    vocabulary: list[int]


@cache
def tokenizer_of(name: str) -> Any:
    return hf.AutoTokenizer.from_pretrained(name)


def texts_of(report: Report, name: str, seed: int) -> Texts:
    table = pd.read_csv(report.file(f"text/{_FILES[name]}.csv.gz"))
    codes = {label: code for code, label in enumerate(sorted({*table.true_label}))}
    table["tokens"] = tokenizer_of(ENCODER)(
        [*table.text], truncation=True, max_length=_TOKENS
    ).input_ids
    train = table[table.split == "train"].sample(_ROWS, random_state=report.rng(seed))
    test = table[table.split == "test"][:_TEST_ROWS]
    vocabulary = sorted({0}.union(*train.tokens, *test.tokens))
    places = {token: place for place, token in enumerate(vocabulary)}
    rows = [
        {"input_ids": [*map(places.get, t)], "labels": codes[y]}
        for t, y in zip(test.tokens, test.true_label, strict=True)
    ]
    given, truth = (train[column].map(codes).to_numpy() for column in ("label", "true_label"))
    rows.sort(key=lambda row: len(row["input_ids"]))
    return Texts([[*map(places.get, t)] for t in train.tokens], given, truth, rows, vocabulary)


def cut_vocabulary(model: Any, tokens: list[int]) -> None:
    """Keep only these embeddings, which spares the optimizer those that get no gradient."""
    embeddings = model.get_input_embeddings().weight.detach()[tokens]
    model.resize_token_embeddings(len(tokens)).weight.data.copy_(embeddings)


def train(model: Any, rows: list[Any], collator: Any, callback: Any, **options: Any) -> float:
    """The seconds that it takes."""
    quiet = {"report_to": [], "save_strategy": "no", "logging_strategy": "no", "disable_tqdm": True}
    with tempfile.TemporaryDirectory() as folder:
        arguments = hf.TrainingArguments(folder, **quiet, **options)
        trainer = hf.Trainer(model, arguments, collator, rows, callbacks=callback and [callback])
        trainer.remove_callback(hf.PrinterCallback)
        start = time.perf_counter()
        trainer.train()
        return time.perf_counter() - start


class Setup(NamedTuple):
    texts: Texts
    tuning: str
    epochs: int
    seed: int

    def run(
        self, labels: np.ndarray, callback: Any = None, kept: Any = None
    ) -> tuple[float, float]:
        """The test accuracy in points, and the seconds of training."""
        torch.manual_seed(self.seed)
        model = hf.AutoModelForSequenceClassification.from_pretrained(
            ENCODER, num_labels=int(self.texts.truth.max()) + 1
        )
        cut_vocabulary(model, self.texts.vocabulary)
        if self.tuning == "LoRA":
            model = peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS", lora_alpha=32))
        rows = [
            {"input_ids": t, "labels": int(y)}
            for t, y in zip(self.texts.tokens, labels, strict=True)
        ]
        rows = rows if kept is None else [row for row, keep in zip(rows, kept, strict=True) if keep]
        collator, test = hf.DataCollatorWithPadding(tokenizer_of(ENCODER)), self.texts.test
        options = {"learning_rate": _RATES[self.tuning], "per_device_train_batch_size": 16}
        options |= {"bf16": True, "use_cpu": not torch.cuda.is_available()}
        seconds = train(
            model, rows, collator, callback, num_train_epochs=self.epochs, seed=self.seed, **options
        )
        with torch.no_grad():
            batches = (
                collator(test[i : i + 100]).to(model.device) for i in range(0, len(test), 100)
            )
            right = [model.eval()(**batch).logits.argmax(1) == batch["labels"] for batch in batches]
        return 100 * float(torch.cat(right).float().mean()), seconds


def _line(setup: Setup, labels: np.ndarray, checks: bool = False) -> list[float]:
    """The accuracy of plain training, of the clean rows and of ours, and the F1 of our flags."""
    right = labels == setup.texts.truth
    plain, callback = setup.run(labels)[0], RobustFilter()
    clean = plain if right.all() else setup.run(labels, kept=right)[0]
    line = [plain, clean, setup.run(labels, callback)[0], f1(array(callback.outliers), ~right)]
    if checks:
        rows = callback.to_check(len(labels) // 20).tolist()
        callback = RobustFilter(checked={row: setup.texts.truth[row] for row in rows})
        line += [plain, clean, setup.run(labels, callback)[0], f1(array(callback.outliers), ~right)]
    return line


def _lines(report: Report, name: str, tuning: str, epochs: int, seed: int) -> np.ndarray:
    setup = Setup(texts := texts_of(report, name, seed), tuning, epochs, seed)
    planted = (move_labels(report.rng(seed), texts.truth, 0.3, way) for way in ("random", "next"))
    lines = [_line(setup, labels) for labels in (texts.truth, *planted)]
    return np.concatenate([*lines, _line(setup, texts.given, checks=True)]).reshape(-1, 4)


def encoder(report: Report) -> None:
    """A pretrained encoder

    `sentence-transformers/all-MiniLM-L6-v2` trains with `bf16=True` in batches of 16, in full at a
    rate of 1e-4 or with LoRA of rank 8 at 3e-3. "Clean rows" is plain training on the rows whose
    labels are right. The checks are one round of `to_check` after the run without them. Accuracy is
    in points on up to 1,000 test texts. The gap is that from plain training to the clean rows,
    where it is over 2.
    """
    report.say(f"\nMeans of {_SEEDS} seeds, each with {_ROWS:,} texts of at most {_TOKENS} tokens.")
    kinds = "clean", "30% random", "30% next", "real", "real, 5% checked"

    def rows() -> Iterator[list[Any]]:
        for name, tuning, epochs in itertools.product(_FILES, _RATES, (1, 3)):
            runs = [_lines(report, name, tuning, epochs, seed) for seed in range(_SEEDS)]
            for kind, (plain, clean, ours, flags) in zip(kinds, np.mean(runs, 0), strict=True):
                closed = (ours - plain) / (clean - plain) if clean > plain + 2 else ""
                closed = at_least(closed, 0.5) if closed != "" and kind != "real" else closed
                flags = at_least(flags, 0.7 if epochs == 1 else 0.8) if "30%" in kind else flags
                cells = [at_least(ours - plain, -1), closed, "" if kind == "clean" else flags]
                yield [f"{name}, {tuning}, {epochs}", kind, plain, clean, ours, *cells]

    accuracy = ["plain", "clean rows", "ours", "gain", "gap closed"]
    report.table(["texts, tuning, epochs", "labels", *accuracy, "F1 of flags"], rows())


def cost(report: Report) -> None:
    """Time

    One run each on TREC, with 30% of the labels flipped at random.
    """
    texts = texts_of(report, "TREC", 0)
    labels = move_labels(report.rng(), texts.truth, 0.3, "random")

    def rows() -> Iterator[list[Any]]:
        for tuning, epochs in itertools.product(_RATES, (1, 3)):
            setup = Setup(texts, tuning, epochs, 0)
            ratio = setup.run(labels, RobustFilter())[1] / setup.run(labels)[1]
            yield [tuning, epochs, at_most(ratio, 1.4 if epochs == 1 else 1.1)]

    report.table(["tuning", "epochs", "time over plain training's"], rows())


SECTIONS = (encoder, cost)
