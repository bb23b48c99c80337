"""Compare a GPU's results and speed with the CPU's, on data that comes with scikit-learn."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from functools import partial

import torch
from sklearn import datasets
from torch import Tensor

import torch_robust as tr

from .harness import best_seconds

_CLOSE, _SAME_FLAGS = 0.02, 0.99  # difference of the predictions over their spread; share of rows


def cases(batch: int) -> Iterator[tuple[str, str, Tensor, Tensor]]:
    """Names, losses and float32 data, with a fifth of the targets corrupt."""
    generator = torch.Generator().manual_seed(0)
    for table, loss, problems, n in (
        ("diabetes", "squared", batch, 200),
        ("diabetes", "poisson", batch, 200),
        ("breast_cancer", "logistic", batch, 400),
        ("digits", "cross_entropy", 1, 1500),
    ):
        x, y = map(torch.tensor, getattr(datasets, f"load_{table}")(return_X_y=True))
        rows = torch.rand(problems, len(y), generator=generator).argsort()[:, :n]
        wrong = 10 * y if table == "diabetes" else (y + 1) % (y.max() + 1)
        y = torch.where(torch.arange(n) < n // 5, wrong[rows], y[rows])
        yield f"{table}, {loss}, {problems} of {n} rows", loss, x[rows].float(), y.float()


def compare(loss: str, x: Tensor, y: Tensor, device: str, runs: int) -> tuple[float, ...]:
    """The mean difference of the predictions, the share of equal flags, and both times."""
    fits: dict[str, tr.Fit] = {}

    def run(where: str, x: Tensor, y: Tensor) -> None:
        fits[where] = tr.fit(x, y, loss)

    works = (partial(run, where, x.to(where), y.to(where)) for where in ("cpu", device))
    seconds = best_seconds(torch.device(device), *works, runs=runs)
    ours, theirs = (fits[where].predict_mean(x.to(where)).cpu() for where in ("cpu", device))
    same = (fits["cpu"].outliers == fits[device].outliers.cpu()).float().mean()
    return float((ours - theirs).abs().mean() / ours.std()), float(same), *seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", help="such as cuda or mps; by default the one that torch finds")
    parser.add_argument("--batch", type=int, default=500, help="problems in one call")
    parser.add_argument("--runs", type=int, default=3, help="the best counts; the first warms up")
    args = parser.parse_args()
    if args.device is None and not torch.accelerator.is_available():
        parser.error("torch finds no GPU; install a build of torch for yours, or pass --device")
    device, differing = args.device or str(torch.accelerator.current_accelerator()), []
    print(f"{'':<44}{'difference':>11}{'same flags':>11}{'CPU':>9}{device:>9}")
    for name, loss, x, y in cases(args.batch):
        difference, same, cpu, gpu = compare(loss, x, y, device, args.runs)
        print(f"{name:<44}{difference:>11.1e}{same:>11.2%}{cpu:>8.2f}s{gpu:>8.2f}s", flush=True)
        if not (difference < _CLOSE and same > _SAME_FLAGS):
            differing.append(name)
    if differing:
        raise SystemExit(f"Results differ by more than rounding explains: {'; '.join(differing)}")
    print("All results agree.")


if __name__ == "__main__":
    main()
