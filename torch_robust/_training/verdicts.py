"""From the judges' findings to each row's score, flag and weight."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._core.select import keep_smallest, kept_mass
from .._judges.labels.noise import CERTAIN, SMALL_CLASS
from .._judges.network.chances import rows_per_block, unpacked
from .._judges.network.poison import filter_gradients, find_poison
from .._judges.network.sample import leading_components, ranks_within, standard_of_rows, subsample
from .findings import Rows, judge
from .history import History
from .summaries import Form

_SHARPNESS = 4.0  # of a soft weight, so that only rows near the cut-off lose much
_SKETCH = 32  # columns
_SURE = 2.0  # log-odds from which a wrong label would only confuse the search for poison


def _sketch(features: Tensor, weights: Tensor) -> Tensor:
    index = subsample(weights)
    if not len(index):
        return features[:, :0].half()
    z = leading_components(features, index, _SKETCH)
    standard = standard_of_rows(z[index])
    return ((z - standard.centre[0]) / standard.scale[0] * weights[:, None]).clamp(-30, 30).half()


def reviewed(
    history: History, rows: Rows, presumed: bool, spectral: bool, search: bool | None
) -> tuple[History, bool]:
    """The history with new evidence on ``rows``, and whether they show corruption.

    ``search`` asks for the costly search for poison among labels, beside that for backdoors.
    With ``None`` there is neither: an untrained network's features are full of harmless clusters.
    """
    present, labelled = rows.weights > 0, rows.form.judge == "labels"
    rows = rows._replace(weights=rows.weights * ~history.poison)
    scores, corrupt, guess, poison = judge(rows, presumed)
    sketch = history.sketch if rows.features is None else _sketch(rows.features, rows.weights)
    if labelled and rows.features is not None and rows.answers is None and search is not None:
        sound = rows.weights * (scores < _SURE)
        poison = find_poison(rows.features, rows.labels, sound, rows.form.classes, search)
    if labelled and rows.answers is None and bool(history.inherited.any()):
        k = rows.form.classes
        blocks = rows.running.split(rows_per_block(k, scores.device))
        predicted = torch.cat([unpacked(block, k).argmax(1) for block in blocks])
        stands = (predicted != rows.labels) & (history.inherited > 0)
        scores = torch.where(stands, scores.maximum(history.inherited), scores)
        guess = (
            None
            if guess is None
            else torch.where(stands & (guess == rows.labels), predicted, guess)
        )
    if spectral and rows.features is not None:
        share = float(((scores > 0) * rows.weights).sum() / rows.weights.sum().clamp_min(1))
        scores = filter_gradients(rows.features, rows.slopes(), rows.weights, share)
    history = replace(
        history,
        sketch=sketch,
        judged=history.judged | present,
        evidence=scores.where(present, history.evidence),
        guess=history.guess if guess is None else guess.where(present, history.guess),
        poison=history.poison if poison is None else history.poison | (poison & present),
    )
    return history, corrupt


def decide(
    history: History, form: Form, bound: float | None, soft: bool, answers: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The scores, weights and flags, with at most a ``bound`` share flagged for their evidence.

    Each class keeps its most plausible rows. With ``soft``, doubt lowers an unflagged row's weight.
    With ``answers``, a checked row is flagged exactly if it was wrong, and rows whose true class is
    known or inferred keep their weight, since they train under that class.
    """
    known = (history.seen > 0) | (history.evidence != 0)
    scores = history.evidence.masked_fill(history.poison, CERTAIN).maximum(history.evidence)
    flagged = scores > 0
    if bound is not None:
        weights = known.float()
        flagged &= keep_smallest(scores, weights, kept_mass(weights.sum(), bound)) == 0
    if form.judge == "labels":
        labels = history.targets[:, 0].long().masked_fill(~known, -1)
        flagged &= ranks_within(labels, scores) >= SMALL_CLASS
    weights = (~flagged).float()
    if soft and bound != 0:
        weights = torch.where(scores < 0, torch.sigmoid(-_SHARPNESS * scores), weights)
    if answers is not None:
        checked = ~answers[:, 0].isnan()
        wrong = (history.seen > 0) & ~torch.isclose(answers, history.targets, 1e-6, 0).all(1)
        flagged = torch.where(checked, wrong, flagged)
        scores = torch.where(checked, torch.where(wrong, CERTAIN, -CERTAIN), scores)
        weights = weights.masked_fill(
            checked | (flagged & ~history.poison & (history.guess >= 0)), 1
        )
    broken = history.broken
    return scores.masked_fill(broken, torch.inf), weights * ~broken, flagged | broken
