"""Garbage answers in a language model's fine-tuning

`distilbert/distilgpt2`, with its vocabulary cut to the tokens in use and 2,000 others, is
fine-tuned with Hugging Face's Trainer on 320 instructions. Each gives the first words of an item of
NoisyAG-News (hhf-hd/NoisyAG-News) and asks for 3 to 24 more, and only those count in the loss. Ours
is `callbacks=[RobustFilter()]`. A tenth of the answers are replaced by random tokens, by their own
tokens shuffled, or by another item's answer.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
import transformers as hf
from sklearn.metrics import roc_auc_score

from torch_robust.transformers import RobustFilter

from .fine_tuning import cut_vocabulary, tokenizer_of, train
from .harness import Report, array, at_least, at_most
from .memory import in_fresh_process, peak_during

_MODEL, _ROWS = "distilbert/distilgpt2", 320


class Watched(RobustFilter):
    """Also records which rows were ever dropped."""

    ever: Any = False

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        super().on_step_end(*args, **kwargs)
        self.ever = self.ever | array(self.outliers)


def _instructions(report: Report, kind: str) -> tuple[list[dict[str, Any]], np.ndarray]:
    rng, tokenizer = report.rng(), tokenizer_of(_MODEL)
    texts = pd.read_csv(report.file("text/noisy_ag_news_med.csv.gz"), nrows=_ROWS).text
    tokens, ask = tokenizer([*texts]).input_ids, tokenizer("Go on:").input_ids
    answers = [ids[10 : 10 + rng.integers(3, 25)] for ids in tokens]
    bad, rows = (rng.random(_ROWS) < 0.1) & (kind != "clean"), []
    for row, (ids, answer) in enumerate(zip(tokens, answers, strict=True)):
        if bad[row]:
            answer = {
                "random": rng.integers(len(tokenizer), size=len(answer)).tolist(),
                "shuffled": rng.permutation(answer).tolist(),
                "mismatched": answers[row - 1],
            }[kind]
        prompt = ask + ids[:10]
        rows.append({"input_ids": prompt + answer, "labels": [-100] * len(prompt) + answer})
    return rows, bad


def _tuned(rows: list[Any], epochs: int, callback: Any) -> tuple[np.ndarray, float]:
    """Each row's loss under the final model, and the seconds of training."""
    used = {token for row in rows for token in row["input_ids"]}
    tokens = sorted(used | {*range(0, 50_000, 25)})
    places = {token: place for place, token in enumerate(tokens)} | {-100: -100}
    rows = [{name: [places[token] for token in row[name]] for name in row} for row in rows]
    model = hf.AutoModelForCausalLM.from_pretrained(_MODEL)
    cut_vocabulary(model, tokens)
    tokenizer = tokenizer_of(_MODEL)
    tokenizer.pad_token = tokenizer.convert_ids_to_tokens(0)
    collator = hf.DataCollatorForSeq2Seq(tokenizer)
    options = {"learning_rate": 1e-4, "per_device_train_batch_size": 16, "num_train_epochs": epochs}
    seconds, losses = train(model, rows, collator, callback, **options), []
    for start in range(0, len(rows), 20):
        batch = collator(rows[start : start + 20]).to(model.device)
        labels = batch.pop("labels")[:, 1:]
        with torch.no_grad():
            logits = model.eval()(**batch).logits[:, :-1].flatten(0, 1)
        each = torch.nn.functional.cross_entropy(logits, labels.flatten(), reduction="none")
        losses.append(array(each.view_as(labels).sum(1) / (labels >= 0).sum(1)))
    return np.concatenate(losses), seconds


def answers(report: Report) -> None:
    """What is found

    The AUROC is that of our scores, and that of each row's loss after plain training.
    """

    def rows() -> Iterator[list[Any]]:
        for epochs, limit in ((1, 1.4), (3, 1.1)):
            for kind in ("clean", "random", "shuffled", "mismatched"):
                data, bad = _instructions(report, kind)
                seconds = _tuned(data, epochs, callback := Watched())[1]
                found, ours, theirs, cost = "", "", "", ""
                if bad.any():
                    share = array(callback.outliers)[bad].mean()
                    found = at_least(share, 0.8) if kind == "random" else share
                    ours = roc_auc_score(bad, array(callback.scores))
                if kind == "mismatched":
                    losses, plain = _tuned(data, epochs, None)
                    theirs, cost = roc_auc_score(bad, losses), at_most(seconds / plain, limit)
                    ours = at_least(ours, round(theirs, 3))
                dropped = 100 * callback.ever[~bad].mean()
                yield [epochs, kind, at_most(dropped, 1), found, ours, theirs, cost]

    header = ["% of clean rows ever dropped", "share found", "our AUROC", "the loss's"]
    report.table(["epochs", "answers", *header, "time over plain training's"], rows())


def _peak_in_logits(watched: bool) -> float:
    torch.manual_seed(0)
    config = hf.GPT2Config(n_embd=32, n_layer=1, n_head=2)

    def run(batch: int, length: int) -> None:
        tokens = torch.randint(config.vocab_size, (4 * batch, length)).tolist()
        rows = [{"input_ids": row, "labels": row} for row in tokens]
        options = {"per_device_train_batch_size": batch, "num_train_epochs": 2, "use_cpu": True}
        callback = RobustFilter() if watched else None
        train(hf.GPT2LMHeadModel(config), rows, None, callback, **options)

    run(2, 8)  # loads the libraries
    return peak_during(partial(run, 8, 128)) / (8 * 128 * config.vocab_size * 4)


def memory(report: Report) -> None:
    """Peak memory

    A GPT-2 of one thin layer, so that its logits are nearly all of its memory, trains on the CPU
    for two epochs. A batch of logits is 8 by 128 by 50,257 floats, or 206 MB. The peak is that of a
    fresh process, beyond what it held before.
    """
    plain, ours = (in_fresh_process(_peak_in_logits, watched) for watched in (False, True))
    header = ["plain, in batches of logits", "ours", "ours over plain"]
    report.table(header, [[plain, ours, at_most(ours / plain, 2)]])


SECTIONS = (answers, memory)
