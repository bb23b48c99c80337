"""An epoch's observations, taken to the judge that suits their form."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from .._core.numeric import positive, signs
from .._core.shards import LOCAL
from .._fit import fit_data
from .._input.data import read
from .._input.options import Options, RobustWarning
from .._input.tag_lists import RowLists
from .._judges.network.chances import rows_per_block, unpacked
from .._judges.network.labels import judge_labels
from .._judges.network.mismatch import judge_agreement
from .._judges.network.sample import Finding, leading_components, subsample
from .._judges.network.text import judge_text
from .._judges.network.values import CUTOFF, judge_residuals
from .._results.fit import Fit
from .summaries import Form

_OF_VALUES = Options("squared", "auto", None, None, None, True, None)  # the defaults of ``fit``
_LEAST_ROWS = 10
_COMPONENTS = 12  # of the features, for values
_MOST_SLOPES = 32  # with more classes, as many random mixtures stand in for them


class Rows(NamedTuple):
    """The rows to judge: their summaries, any features, and ``(n,)`` weights of 0 or 1.

    ``answers`` are ``(n, c)`` checked targets, with NaN in the other rows.
    """

    form: Form
    running: Tensor
    targets: Tensor
    features: Tensor | None
    weights: Tensor
    answers: Tensor | None = None

    @property
    def labels(self) -> Tensor:
        return self.targets[:, 0].long()

    def slopes(self) -> Tensor:
        """The loss's gradient at the head's output, up to its sign."""
        if self.form.judge == "values":
            return self.targets - self.running
        k, like = self.form.classes, self.running
        mix = (
            torch.eye(k, dtype=like.dtype, device=like.device)
            if k <= _MOST_SLOPES
            else signs((k, _MOST_SLOPES), 0, like)
        )
        blocks = like.split(rows_per_block(k, like.device))
        return torch.cat([unpacked(block, k) @ mix for block in blocks]) - mix[self.labels]


def _fit(rows: Rows, columns: Tensor, targets: Tensor, options: Options) -> Fit:
    with warnings.catch_warnings(), tqdm(disable=True) as bar:
        warnings.simplefilter("ignore", RobustWarning)  # those are about a fit that nobody uses
        data = read(columns, targets, {"sample_weight": rows.weights}, options, bar, LOCAL)
        return fit_data(data, options, LOCAL, RowLists(), rows.answers, None, 0)


def _judge_checked_labels(rows: Rows) -> Finding:
    """A rule's errors may well form a cluster. The checks say what that is, so it is no poison."""
    assert rows.features is not None
    options = replace(
        _OF_VALUES, loss="cross_entropy", classes=rows.form.classes, seeks_poison=False
    )
    result = _fit(rows, rows.features, rows.labels, options)
    return Finding(
        result.scores.nan_to_num(0, 0, 0), bool(result.outliers.any()), result.suggested_labels
    )


def _judge_values(rows: Rows) -> Finding:
    """What a network has not learned yet leaves large residuals. So its predictions are only
    columns for ``fit``, beside the features' leading components."""
    if rows.features is None:
        scores = judge_residuals(rows.targets - rows.running, rows.weights)
        return Finding(scores, bool((scores * rows.weights > 0).any()))
    components = leading_components(rows.features, subsample(rows.weights), _COMPONENTS)
    columns = torch.cat([rows.running, components], 1)
    result = _fit(rows, columns, rows.targets, _OF_VALUES)
    flagged = result.poison | (result.outliers & (result.scores > CUTOFF))
    sizes = positive(result.scores / CUTOFF).log().abs().nan_to_num(0).clamp_min(1e-6)
    return Finding(torch.where(flagged, sizes, -sizes), bool(flagged.any()), poison=result.poison)


def judge(rows: Rows, presumed: bool) -> Finding:
    """``presumed`` says that noise was found before."""
    if rows.weights.sum() < _LEAST_ROWS:
        return Finding(-torch.ones_like(rows.weights), presumed)
    if rows.form.judge == "values":
        return _judge_values(rows)
    if rows.form.judge == "agreement":
        return judge_agreement(rows.running[:, 0], rows.running[:, 1], rows.weights, presumed)
    if rows.form.judge == "text":
        return judge_text(rows.running, rows.weights)
    if rows.answers is not None:
        return _judge_checked_labels(rows)
    k = rows.form.classes
    return judge_labels(rows.running, rows.features, rows.labels, rows.weights, k, presumed)
