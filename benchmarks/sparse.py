"""Values and counts on wide sparse features

The targets are planted, as a linear function of the features, and half of the rows are the test
set. The test loss is our deviance over that of scikit-learn's `Ridge` or `PoissonRegressor`, fitted
to the clean targets with the best of four penalties on the test rows.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.feature_extraction.text import TfidfTransformer, TfidfVectorizer
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.metrics import mean_tweedie_deviance

import torch_robust as tr

from .harness import Report, array

_HEADER = ["loss", "targets", "seconds", "wrong rows found", "clean rows flagged", "test loss"]


def _rows(report: Report, x: Any, loss: str) -> Iterator[list[Any]]:
    rng, n, counts = report.rng(), x.shape[0] // 2, loss == "poisson"
    signal = x @ rng.normal(size=x.shape[1])
    signal = (signal - signal.mean()) / signal.std()
    y = rng.poisson(np.exp(3 + signal / 3)) if counts else rng.normal(10 + signal, 0.3)

    def deviance(means: np.ndarray) -> float:
        return mean_tweedie_deviance(y[n:], means, power=int(counts))

    peers = (PoissonRegressor(alpha=20 * a / n) if counts else Ridge(a) for a in (0.1, 0.3, 1, 3))
    best = min(deviance(peer.fit(x[:n], y[:n]).predict(x[n:])) for peer in peers)
    for name, share in (("clean", 0), ("10% times ten", 0.1)):
        bad, start = rng.random(n) < share, time.perf_counter()
        fit = tr.fit(x[:n], *report.tensors(np.where(bad, 10.0, 1) * y[:n]), loss)
        seconds, flagged = time.perf_counter() - start, array(fit.outliers)
        found = f"{flagged[bad].sum():,} of {bad.sum():,}" if share else ""
        ratio = deviance(array(fit.predict_mean(x[n:]))) / best
        yield [loss, name, seconds, found, flagged[~bad].sum(), ratio]


def news(report: Report) -> None:
    """News items

    The TF-IDF of 4,000 items of NoisyAG-News (hhf-hd/NoisyAG-News), for words in three or more.
    """
    items = pd.read_csv(report.file("text/noisy_ag_news_med.csv.gz"), nrows=4000)
    x = TfidfVectorizer(min_df=3).fit_transform(items.text)
    report.table(
        _HEADER, (row for loss in ("squared", "poisson") for row in _rows(report, x, loss))
    )


def zipf(report: Report) -> None:
    """100,000 columns

    The TF-IDF of 100,000 simulated documents of 40 words, which are drawn by Zipf's law.
    """
    n, length = 100_000, 40
    words = (n ** report.rng(1).random(length * n)).astype(int) - 1
    entries = np.ones(len(words)), (np.arange(len(words)) // length, words)
    x = TfidfTransformer().fit_transform(scipy.sparse.csr_array(entries, (n, n)))
    report.table(
        _HEADER, (row for loss in ("squared", "poisson") for row in _rows(report, x, loss))
    )


SECTIONS = (news, zipf)
