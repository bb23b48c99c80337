"""From a CSV of texts with doubtful labels to a better classifier, a few checks at a time.

    python examples/review_text.py tickets.csv --text message --label topic

Each run learns from the answers so far, saves the classifier, and writes the next page. Open the
page, answer, save the file into the same folder, and run this again.

To see what a review would gain on data whose true labels you have, name their column as --truth.
It then answers three rounds in a person's place, and is scored on rows that it did not see.
"""

import argparse
import hashlib
import json
from pathlib import Path

import pandas as pd
import torch
from transformers import AutoModel, AutoTokenizer

import torch_robust as tr

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


@torch.no_grad()
def embed(texts: list[str]) -> torch.Tensor:
    """The mean of the tokens' states, at length 1. Texts of like length share a batch."""
    tokenizer, model = AutoTokenizer.from_pretrained(ENCODER), AutoModel.from_pretrained(ENCODER)
    order, sums = torch.tensor([len(text) for text in texts]).argsort(), []
    for rows in order.split(64):
        batch = [texts[row] for row in rows]
        tokens = tokenizer(
            batch, padding=True, truncation=True, max_length=256, return_tensors="pt"
        )
        sums.append((model(**tokens).last_hidden_state * tokens.attention_mask[..., None]).sum(1))
    return torch.nn.functional.normalize(torch.cat(sums))[order.argsort()]


def features(texts: list[str], folder: Path) -> torch.Tensor:
    """Embedding takes far longer than fitting, so it is done once."""
    name = hashlib.sha256(json.dumps([ENCODER, texts]).encode()).hexdigest()[:16]
    if not (path := folder / f"features-{name}.pt").exists():
        torch.save(embed(texts), path)
    return torch.load(path, weights_only=True)


def next_round(
    x: torch.Tensor, texts: pd.Series, labels: pd.Series, rows: int, folder: Path
) -> tr.Fit:
    files = sorted(folder.glob("*-answers*.json"), key=lambda path: path.stat().st_mtime)
    checked = tr.review.read_answers(*files) if files else None
    fit = tr.fit(x, labels, "cross_entropy", checked=checked)
    torch.save(fit.state_dict(), folder / "classifier.pt")
    frame = fit.to_frame().assign(text=texts)
    print(f"{frame.checked.sum()} rows are checked, and {frame.outlier.sum()} labels seem wrong.")
    print(frame[~frame.checked].nlargest(5, "score")[["given", "suggested", "text"]])
    if len(picks := fit.to_check(rows)):
        tr.review.write_page(page := folder / f"round-{len(files) + 1}.html", fit, picks, texts)
        print(f"Open {page}, save the answers into {folder}, and run this again.")
    return fit


def rehearse(x: torch.Tensor, labels: pd.Series, truth: pd.Series, rows: int) -> list[float]:
    """The accuracy on every fifth row, before any check and after each round."""
    test = torch.arange(len(x)).numpy() % 5 == 0
    fit, checked, accuracies = None, {}, []
    for _ in range(4):
        fit = tr.fit(x[~test], labels[~test], "cross_entropy", checked=checked, start=fit)
        guesses = [fit.classes[index] for index in fit.predict_label(x[test])]
        accuracies.append((truth[test] == guesses).mean())
        print(f"{len(checked):5} rows checked: accuracy {accuracies[-1]:.3f}")
        checked |= {row: truth[~test].iloc[row] for row in fit.to_check(rows).tolist()}
    return accuracies


def main(arguments: list[str] | None = None) -> tr.Fit | list[float]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("csv", type=Path)
    parser.add_argument("--text", default="text", help="the column of the texts")
    parser.add_argument("--label", default="label", help="the column of their labels")
    parser.add_argument("--truth", help="a column of true labels, to answer in a person's place")
    parser.add_argument("--rows", type=int, default=50, help="to check in a round")
    parser.add_argument("--folder", type=Path, default=Path("review"), help="for pages and answers")
    args = parser.parse_args(arguments)
    table = pd.read_csv(args.csv, dtype=str, keep_default_na=False)  # an empty label is no label
    if absent := {args.text, args.label, args.truth} - {*table.columns, None}:
        parser.error(f"{args.csv} has no column {absent.pop()!r}, only {[*table.columns]}")
    args.folder.mkdir(parents=True, exist_ok=True)
    x = features(table[args.text].tolist(), args.folder)
    if args.truth:
        return rehearse(x, table[args.label], table[args.truth], args.rows)
    return next_round(x, table[args.text], table[args.label], args.rows, args.folder)


if __name__ == "__main__":
    main()
