"""Rerun the comparisons, and write their tables and plots into the docs."""

from __future__ import annotations

import argparse
import importlib
import inspect
import warnings
from pathlib import Path

import matplotlib
import torch

from .harness import MissingError, Report

SUITES = (
    "field",
    "judge",
    "poison",
    "speed",
    "labels",
    "review",
    "sparse",
    "tables",
    "regression",
    "features",
    "methods",
    "probes",
    "deep",
    "training",
    "fine_tuning",
    "language",
    "series",
    "inference",
    "scale",
)
UNPUBLISHED = ("terms",)  # these run only by name, and write no page
ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--device", default="cpu", help="for torch_robust; peers run on the CPU")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    parser.add_argument("--fashion", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--out", type=Path, default=ROOT / "docs" / "benchmarks")
    parser.add_argument("--seed", type=int, default=2026)
    args = parser.parse_args()
    if unknown := set(args.suites) - {*SUITES, *UNPUBLISHED}:
        parser.error(f"unknown suites: {', '.join(sorted(unknown))}")
    matplotlib.use("Agg")
    warnings.filterwarnings("ignore", module="sklearn|statsmodels|cleanlab|lightning")
    warnings.filterwarnings("ignore", message=".*(rank-deficient|own place in the features)")
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.suites or SUITES:
        suite = importlib.import_module(f"benchmarks.{name}")
        report = Report(torch.device(args.device), args.data, args.fashion, args.out, args.seed)
        report.say(f"# {inspect.getdoc(suite)}\n")
        command = f"python -m benchmarks {name} --device {args.device} --seed {args.seed}"
        report.say(f"Written by `{command}` on {report.machine()}.")
        for section in suite.SECTIONS:
            report.say(f"\n## {inspect.getdoc(section)}")
            try:
                section(report)
            except MissingError as error:
                report.say(f"\nSkipped: {error}.")
        if name in SUITES:
            (args.out / f"{name}.md").write_text("\n".join(report.lines) + "\n")


if __name__ == "__main__":
    main()
