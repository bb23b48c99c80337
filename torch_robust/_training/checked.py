"""A person's answers for the rows of a training run, and which rows to ask about next."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .._core.numeric import positive
from .._input.answers import answers_in
from .._input.text import is_missing
from .._judges.checks import picks
from .._judges.network.chances import unpacked
from .._judges.network.values import CUTOFF
from .history import History
from .summaries import Form


def answers_for(checked: Any, size: int) -> Tensor | None:
    """``(size, c)`` true classes or values, with NaN where there is none; ``None`` without any."""
    answers = {} if checked is None else answers_in(checked, (size,), labels=True)
    rows = [answer if isinstance(answer, list) else [answer] for answer in answers.values()]
    if not rows:
        return None
    try:
        cells = [[torch.nan if is_missing(cell) else cell for cell in row] for row in rows]
        values = torch.tensor(cells, dtype=torch.float32, device="cpu")
    except (TypeError, ValueError):
        values = torch.full((1, 1), torch.nan, device="cpu")
    if not bool(values.isfinite().all()):
        raise ValueError(
            "checked must hold finite numbers, as the loss gets them: a class index, or a value "
            "for every output"
        )
    table = values.new_full((size, values.shape[1]), torch.nan)
    return table.index_copy_(0, torch.tensor([*answers], device="cpu"), values)


def suited(answers: Tensor, form: Form) -> Tensor:
    """The answers as the ``form`` needs them, which for one-hot rows is as their classes."""
    known = ~answers[:, :1].isnan()
    if form.judge == "labels" and answers.shape[1] == form.outputs > 1:
        answers = answers.nan_to_num(0).argmax(1, keepdim=True).where(known, torch.nan)
    if not form.has_targets:
        raise ValueError(
            "checked needs one class, or up to 8 values, for each row, and this head has tags, "
            "tokens or missing targets; mend such rows in the dataset instead"
        )
    if answers.shape[1] != (wanted := form.outputs if form.judge == "values" else 1):
        raise ValueError(
            f"checked has {answers.shape[1]} numbers a row, but the head needs {wanted}"
        )
    wrong = known & ((answers != answers.round()) | (answers < 0) | (answers >= form.classes))
    if form.judge == "labels" and bool(wrong.any()):
        raise ValueError(
            f"checked holds {answers[wrong][0]:g}, but the head's classes are "
            f"0 to {form.classes - 1}"
        )
    return answers


def rows_to_check(history: History, form: Form, status: Tensor, count: int) -> Tensor:
    """As ``Fit.to_check``, on the sketch of the features. Without targets, the most suspect."""
    count = min(count, int((status == picks.CANDIDATE).sum()))
    if not form.has_targets or not count:
        scores = history.evidence.masked_fill(status != picks.CANDIDATE, -torch.inf)
        return scores.argsort(descending=True, stable=True)[:count]
    pool = picks.pool_of(status[None], count, int((status == picks.CHECKED).sum()))[0]
    z, status, scores = (
        history.sketch[None, pool].float(),
        status[None, pool],
        history.evidence[None, pool],
    )
    z = z / positive(z.square().sum(-1).mean()).sqrt()
    running, targets = history.running[pool], history.targets[pool]
    if form.judge == "values":
        residuals = (targets - running).sum(1).sign() * CUTOFF * scores.clamp_max(20).exp()
        g, v = picks.of_values(z, residuals)
    else:
        labels = F.one_hot(targets.long(), form.classes).float()[None]
        logits = positive(unpacked(running, form.classes)).log()[None, :, None]
        g, v = picks.of_labels(z, labels, logits, scores)
    return pool[picks.most_informative(g, v, status, count)[0]]
