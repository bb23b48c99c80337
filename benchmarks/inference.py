"""Confidence intervals

The share of 95% intervals that cover the truth, over 5 coefficients and 600 simulated problems.
The target is 93% to 97%.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import torch_robust as tr

from . import planted
from .harness import Report, array


def simulate(report: Report, loss: str, n: int, kind: str) -> planted.Planted:
    rng, shape, share = report.rng(n), (600, n, 5), 0.2 * (kind in ("targets", "cluster"))
    if kind == "unequal":
        data = planted.regression(rng, shape, "shift", 0, noise=0)
        return data._replace(y=data.y + np.exp(data.x[..., 0] / 2) * rng.normal(size=shape[:2]))
    if loss == "squared":
        return planted.regression(rng, shape, "leverage" if kind == "cluster" else "shift", share)
    if loss == "logistic":
        data = planted.classification(rng, shape, share * (kind == "cluster"), 10, norm=3)
        data.y[:, : int(n * share)] ^= kind == "targets"
        return data
    x, truth = rng.normal(size=shape), 0.5 * planted.unit(rng.normal(size=(600, 5)))
    mixing = rng.gamma(1, 1, shape[:2]) if kind == "overdispersed" else 1
    y = rng.poisson(mixing * np.exp(1 + (x @ truth[..., None])[..., 0]))
    y[:, : int(n * share)] += 100
    return planted.Planted(x, y, truth, int(n * share))


def coverage(report: Report) -> None:
    """Coverage

    Corruption is 20% of the rows. "targets" is a gross shift, or for two classes a flipped label.
    "cluster" is a far group of rows with a contradicting target. The other two are clean: "unequal"
    noise has a log-normal scale that follows a column, and "overdispersed" counts are geometric.
    """
    cases: list[tuple[str, int, str, dict[str, Any]]] = [
        *(("squared", n, kind, {}) for n in (60, 500) for kind in ("none", "targets")),
        *(("squared", 500, kind, {}) for kind in ("cluster", "unequal")),
        ("squared", 500, "targets", {"method": "torrent_fc", "contamination": 0.25}),
        *(("logistic", 1000, kind, {}) for kind in ("none", "cluster", "targets")),
        *(("poisson", 500, kind, {}) for kind in ("none", "targets", "overdispersed")),
    ]

    def rows() -> Iterator[list[Any]]:
        for loss, n, kind, options in cases:
            data = simulate(report, loss, n, kind)
            low, high = array(tr.fit(*report.tensors(data.x, data.y), loss, **options).conf_int()).T
            covered = np.mean((low <= data.truth.T) & (high >= data.truth.T))
            verdict = "" if 0.93 <= covered <= 0.97 else " **missed**"
            method = "torrent_fc, trimming 25%" if options else "auto"
            yield [loss, method, n, kind, f"{covered:.1%}{verdict}"]

    report.table(["loss", "method", "n", "corruption", "coverage"], rows())


SECTIONS = (coverage,)
