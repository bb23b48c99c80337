"""Safe in any training run

Fashion-MNIST (Zalando, MIT licence), default arguments, and the mean of 3 seeds. Accuracy is on the
test images. The pretrained networks learned the five even classes from the last 30,000 training
images, and get a new head. All train on the first 3,000, with Adam in batches of 64.
"""

from __future__ import annotations

import copy
import itertools
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor, nn

import torch_robust as tr
from torch_robust.lightning import RobustFilter

from .harness import Report, array, at_least, at_most, f1
from .memory import in_fresh_process, status
from .networks import cnn, fashion, mlp, train, transformer
from .planted import move_labels

SEEDS, ROWS, BATCH = 3, 3000, 64
EPOCHS, RATES = (2, 5, 20), (1e-4, 1e-3)
LABELS = ("clean", "long tail", "30% wrong")
TAIL = 20  # the largest class over the smallest


def _in_parallel(work: Callable[..., Any], jobs: Iterable[Any]) -> list[Any]:
    """Networks this small train faster side by side, on one thread each."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(os.cpu_count(), context, torch.set_num_threads, (1,)) as pool:
        return list(pool.map(work, jobs))


def _data(report: Report, labels: str, seed: int) -> tuple[Tensor, ...]:
    """Images, given labels, which are right, test images, test labels, and the classes' shares."""
    (x, y, x_test, y_test), rng = fashion(report), report.rng(seed)
    x, y, shares = x[:ROWS].clone(), y[:ROWS], torch.ones(10)
    if labels == "long tail":
        shares = torch.tensor(TAIL ** (-rng.permutation(10) / 9))
        kept = torch.tensor(rng.random(ROWS)) < shares[y]
        x, y = x[kept], y[kept]
    rate = {"30% wrong": 0.3, "40% wrong": 0.4}.get(labels, 0)
    given = torch.tensor(move_labels(rng, y.numpy(), rate, "random"))
    return x, given, given == y, x_test, y_test, shares / shares.sum()


def _accuracies(net: nn.Module, x: Tensor, y: Tensor, shares: Tensor) -> list[float]:
    """In points: for classes as common as in training, and balanced."""
    with torch.no_grad():
        right = copy.deepcopy(net).cpu().eval()(x).argmax(1) == y
    recalls = y[right].bincount(minlength=10) / y.bincount()
    return [100 * float((recalls * shares).sum()), 100 * float(recalls.mean())]


def _pretrained(report: Report, make: Callable[[], nn.Sequential]) -> nn.Sequential:
    x, y = (part[30_000:] for part in fashion(report)[:2])
    torch.manual_seed(report.seed)
    train(report, net := make(), x[y % 2 == 0], y[y % 2 == 0], 3)
    return net


def _grid_runs(report: Report, job: tuple[nn.Sequential | None, float, str, int]) -> np.ndarray:
    """By way of training and epochs: the two accuracies, and the share of the rows dropped."""
    start, lr, labels, seed = job
    x, y, right, *test = _data(report, labels, seed)

    def run(rows: Any, callback: RobustFilter | None) -> list[list[float]]:
        torch.manual_seed(report.seed + seed)
        net, results = mlp(784, 128, 10) if start is None else copy.deepcopy(start), []
        net[-1].reset_parameters()

        class Test(lightning.Callback):
            def on_train_epoch_end(self, trainer: Any, _: Any) -> None:
                if trainer.current_epoch + 1 in EPOCHS:
                    dropped = float(callback.outliers.float().mean()) if callback else 0.0
                    results.append([*_accuracies(net, *test), dropped])

        callbacks = [callback, Test()] if callback else [Test()]
        train(report, net, x[rows], y[rows], EPOCHS[-1], *callbacks, lr=lr, batch=BATCH)
        return results

    plain = run(slice(None), None)
    clean_rows = plain if right.all() else run(right, None)
    return np.array([plain, clean_rows, run(slice(None), RobustFilter())])


def grid(report: Report) -> None:
    """The callback, in short and slow runs

    The long tail is clean, with classes from 300 rows down to 15. Its accuracy weighs the classes
    as training does, and its balanced accuracy weighs them alike. Cells give the accuracy of plain
    training, and the points that the callback adds; then that of the clean rows alone, for as many
    epochs. The rate is constant, so the shorter runs are the starts of the longest.
    """
    pretrained = _in_parallel(partial(_pretrained, report), (cnn, transformer))
    nets = dict(zip(("MLP", "CNN", "transformer"), (None, *pretrained), strict=True))
    cases = [*itertools.product(nets, RATES, LABELS)]
    jobs = [(nets[net], lr, labels, seed) for net, lr, labels in cases for seed in range(SEEDS)]
    runs = np.array(_in_parallel(partial(_grid_runs, report), jobs))
    plain, best, ours = runs.reshape(len(cases), SEEDS, *runs.shape[1:]).mean(1).swapaxes(0, 1)
    gains, gaps = (ours - plain)[..., :2], (best - plain)[..., 0]
    noisy = np.array([labels == LABELS[2] for *_, labels in cases])

    def cell(i: int, j: int) -> str:
        text = f"{plain[i, j, 0]:.1f} {gains[i, j, 0]:+.1f}"
        return f"{text}; {best[i, j, 0]:.1f}" if noisy[i] else text

    report.table(
        ["network", "rate", "labels", *(f"{count} epochs" for count in EPOCHS)],
        ([*case, *(cell(i, j) for j in range(len(EPOCHS)))] for i, case in enumerate(cases)),
    )
    recovered = gains[..., 0][gaps > 3] / gaps[gaps > 3]
    report.table(
        ["worst cell, points in either accuracy", f"gap recovered in the {len(recovered)} cells "
         "where it is over 3 points", "most % dropped in a clean cell"],
        [[at_least(gains.min(), -1), at_least(recovered.mean(), 0.75),
          at_most(100 * ours[~noisy, :, 2].max(), 1)]],
    )  # fmt: skip


def _optimizer(name: str, net: nn.Sequential, rate: Any) -> torch.optim.Optimizer:
    """With a rate of 0, each is its plain kin."""
    if name == "Torrent":
        return tr.optim.Torrent(net.parameters(), 0.1, contamination=rate)
    if name == "RobustAccel":
        return tr.optim.RobustAccel(net.parameters(), net[-1], 0.05, contamination=rate, radius=50)
    return tr.optim.Filtered(torch.optim.Adam(net.parameters(), 1e-3), net[-1], rate)


def _optimizer_runs(report: Report, job: tuple[str, str, int]) -> list[float]:
    name, labels, seed = job
    x, y, right, *test = _data(report, labels, seed)

    def run(x: Tensor, y: Tensor, rate: Any) -> tuple[float, float]:
        torch.manual_seed(report.seed + seed)
        net, kept = mlp(784, 256, 256, 10).to(report.device), 0.0
        optimizer = _optimizer(name, net, rate)
        for _ in range(40):
            for rows in torch.randperm(len(y)).split(2 * BATCH):
                inputs, targets = report.tensors(x[rows], y[rows])
                losses = nn.functional.cross_entropy(net(inputs), targets, reduction="none")
                optimizer.zero_grad()
                (optimizer.trim(losses) if name == "Torrent" else losses.mean()).backward()
                optimizer.step()
                kept += float(optimizer.weights.sum()) / (40 * len(y))
        return _accuracies(net, *test)[1], 100 * max(1 - kept, 0)

    plain = run(x, y, 0)[0]
    return [plain, plain if right.all() else run(x[right], y[right], 0)[0], *run(x, y, "auto")]


def optimizers(report: Report) -> None:
    """The optimizers with `contamination="auto"`

    An MLP 784-256-256-10 for 40 epochs in batches of 128. `Filtered` wraps Adam at 1e-3, `Torrent`
    has a rate of 0.1, and `RobustAccel` one of 0.05 in a ball of radius 50. Plain is the same with
    `contamination=0`. Cells are balanced accuracies.
    """
    names = ("Filtered", "Torrent", "RobustAccel")
    cases = [*itertools.product(names, LABELS[:2]), ("Filtered", "40% wrong")]
    jobs = [(*case, seed) for case in cases for seed in range(SEEDS)]
    runs = np.reshape(_in_parallel(partial(_optimizer_runs, report), jobs), (len(cases), SEEDS, -1))

    def rows() -> Iterator[list[Any]]:
        for case, (plain, best, ours, dropped) in zip(cases, runs.mean(1), strict=True):
            verdict = "points lost: " + at_most(plain - ours, 1)
            if best != plain:
                verdict = "gap recovered: " + at_least((ours - plain) / (best - plain), 0.75)
            yield [*case, plain, best, ours, verdict, f"{dropped:.1f}"]

    header = ["optimizer", "labels", "plain", "clean rows", "auto", "result", "% of rows dropped"]
    report.table(header, rows())


def _track(n: int, classes: int, width: int) -> list[float]:
    """The peak's rise and the state's size in bytes, the F1 of the flags, and the seconds."""
    torch.manual_seed(0)
    centres, truth = 0.25 * torch.randn(classes, width), torch.randint(classes, (n,))
    given = truth.where(torch.rand(n) > 0.2, torch.randint(classes, (n,)))
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, tracker, start = status("VmRSS"), tr.RowTracker(n), time.perf_counter()
    for rows in torch.randperm(n).split(500):
        features = centres[truth[rows]] + torch.randn(len(rows), width)
        logits = 9 * nn.functional.one_hot(truth[rows], classes) + torch.randn(len(rows), classes)
        tracker.observe(rows, logits, given[rows], features)
    tracker.update()
    seconds, peak = time.perf_counter() - start, status("VmHWM") - before
    stored = sum(v.nbytes for v in tracker.state_dict().values() if isinstance(v, Tensor))
    return [peak, stored, f1(array(tracker.outliers), array(given != truth)), seconds]


def memory(report: Report) -> None:
    """The tracker's memory

    One judged epoch of synthetic outputs: 1,000 classes, 2,048 features and 20% wrong labels. The
    cost of a row is the difference between the peaks at 200,000 and at 50,000 rows. What remains
    is the subsample's.
    """
    sizes = (50_000, 200_000)
    small, (peak, stored, score, seconds) = (in_fresh_process(_track, n, 1000, 2048) for n in sizes)
    each = (peak - small[0]) / (sizes[1] - sizes[0])
    report.table(
        ["peak, kB a row", "subsample, MB", "state, kB a row", "F1 of the flags", "seconds"],
        [
            [
                at_most(each / 1e3, 2),
                (peak - each * sizes[1]) / 1e6,
                stored / sizes[1] / 1e3,
                score,
                seconds,
            ]
        ],
    )


SECTIONS = (grid, optimizers, memory)
