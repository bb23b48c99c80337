"""A batch's outputs and targets, reduced to a few numbers for each row."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .._core.numeric import positive, uniform
from .._input.text import UNLABELLED
from .._judges.network.chances import packed
from .tokens import Tokens, checksum, log_chances, losses_of_text

TASKS = ("auto", "classification", "regression")
_MOST_CLASSES = 2048  # for a judge that holds a rate for each pair of them
_MOST_VALUES = 8  # of a row, that are judged one by one
_WORST_SURPRISE = -6.0  # nats, so that one label cannot condemn a row of many
_ABSURD = 1e15
_ROUNDING = 1e-2


class Form(NamedTuple):
    """How a head's outputs meet the targets.

    Attributes:
        targets: ``"classes"`` under a softmax, ``"text"`` for a language model's, ``"tags"``
            under sigmoids, or ``"values"``.
        outputs: how many the head has.
        positions: whether a row has outputs at several positions.
        masked: whether the loss leaves out values that are NaN.
    """

    targets: str
    outputs: int
    positions: bool
    masked: bool = False

    @property
    def judge(self) -> str:
        """``"labels"`` for one a row, ``"agreement"`` for many, ``"text"`` or ``"values"``."""
        if self.targets in ("values", "text"):
            return self.targets
        most = _MOST_CLASSES if self.targets == "classes" else 1
        return "agreement" if self.positions or self.outputs > most else "labels"

    @property
    def classes(self) -> int:
        return max(self.outputs, 2)

    @property
    def has_targets(self) -> bool:
        """Whether a summary holds the row's own targets, and not only how well they are met."""
        few = self.outputs <= _MOST_VALUES and not (self.positions or self.masked)
        return few if self.judge == "values" else self.judge == "labels"

    def as_text(self, certain: bool = False) -> Form:
        """Many classes at each position are a language model's words."""
        words = self.targets == "classes" and self.positions
        return (
            self._replace(targets="text")
            if words and (certain or self.outputs > _MOST_CLASSES)
            else self
        )


class Summary(NamedTuple):
    """For each row: what is averaged over the epochs, its targets, whether it has any, and whether
    its numbers are finite.

    Labels have packed probabilities and the label, values the outputs and the values, and rows of
    many labels their agreement and that of a mismatched pair, and a checksum of their labels. Text
    has the columns of :func:`losses_of_text`, and such a checksum.
    """

    running: Tensor
    targets: Tensor
    labelled: Tensor
    finite: Tensor


def aligned(outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """``(m, ..., k)`` outputs, and targets of that shape or with 1 in place of ``k``."""
    given = targets.shape, outputs.shape
    outputs = outputs[:, None] if outputs.ndim == 1 else outputs
    targets = targets[..., None] if targets.ndim < outputs.ndim else targets
    if targets.shape not in (outputs.shape, (*outputs.shape[:-1], 1)):
        raise ValueError(
            f"targets of shape {tuple(given[0])} do not go with outputs of shape "
            f"{tuple(given[1])}; give one label, or one value per output, for each row"
        )
    return outputs, targets


def are_distributions(targets: Tensor) -> bool:
    sums = targets.sum(-1)
    return bool(((targets >= 0).all(-1) & ((sums - 1).abs() < _ROUNDING) | ~sums.isfinite()).all())


def guess_form(outputs: Tensor, targets: Tensor, task: str) -> Form:
    """Classes for a label a row or for distributions, and tags for two levels from 0 to 1."""
    k, kind = outputs.shape[-1], "values"
    if task != "regression" and k > 1 and (targets.shape[-1] == 1 or are_distributions(targets)):
        kind = "classes"
    elif task != "regression":
        known = targets.isfinite() & (targets != UNLABELLED)
        low, high = targets.where(known, 1).amin(), targets.where(known, 0).amax()
        levels = (~known | (targets == low) | (targets == high)).all() & (low >= 0) & (high <= 1)
        kind = "tags" if task == "classification" or bool(levels) else "values"
    return Form(kind, k, outputs.ndim > 2).as_text()


def labels_in(form: Form, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Class indices with a last dimension of 1, or tags as 0 and 1, and which of them are given.

    Labels outside the classes, such as an ignore index, are not ours to judge.
    """
    if form.targets == "tags":
        return (targets > 0.5).long(), targets != UNLABELLED
    if targets.shape[-1] > 1:
        return targets.argmax(-1, keepdim=True), targets.sum(-1, keepdim=True) > 0
    given = (targets >= 0) & (targets < form.outputs)
    return targets.long() * given, given


def _others(given: Tensor, rows: int) -> Tensor:
    """For each of ``(u,)`` positions, another one that is ``given``, drawn from the batch."""
    counts = given.cumsum(0)
    draws = (uniform((len(counts),), rows, given.float()) * counts[-1]).long()
    return torch.searchsorted(counts, draws, right=True).clamp_max_(len(counts) - 1)


def of_tokens(form: Form, tokens: Tokens) -> Summary:
    """The summary of classes at many positions, or of one among very many."""
    if form.judge == "text":
        running, finite = losses_of_text(tokens)
    else:
        others = _others(tokens.given, tokens.rows)
        logs, average, finite = log_chances(
            tokens, torch.stack([tokens.labels, tokens.labels[others]], 1)
        )
        known = torch.stack([tokens.given, tokens.given & tokens.given[others]], 1)
        running = tokens.by_row((logs - average).clamp_min(_WORST_SURPRISE) * known)
    labelled = tokens.by_row(tokens.given[:, None].float())[:, 0] > 0
    return Summary(running, checksum(tokens), labelled & finite, finite)


def _tokens_in(
    form: Form, outputs: Tensor, targets: Tensor, owners: Tensor | None, rows: int
) -> Tokens:
    labels, given = (part.flatten() for part in labels_in(form, targets.nan_to_num(UNLABELLED)))
    if owners is None:
        owners = torch.arange(rows, device=labels.device).repeat_interleave(len(labels) // rows)
    logits = outputs.flatten(0, -2)
    return Tokens(logits.__getitem__, form.outputs, labels, given, owners.flatten(), rows)


def _of_tags(form: Form, outputs: Tensor, labels: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
    """``(m, 2)`` agreements of each row's own tags and of tags drawn from the batch; a checksum."""
    m, (outputs, labels, given) = len(outputs), (v.flatten(0, -2) for v in (outputs, labels, given))
    others = _others(given.any(1), m)
    logs, shares = F.logsigmoid(torch.cat([-outputs, outputs], 1)), given.repeat(1, 2)
    labels = labels * form.outputs + torch.arange(form.outputs, device=labels.device)
    logs -= positive((logs.exp() * shares).sum(0) / shares.sum(0).clamp_min(1)).log()
    pairs = ((labels, given), (labels[others], given & given[others]))
    terms = [logs.gather(1, y).clamp_min_(_WORST_SURPRISE).mul_(known) for y, known in pairs]
    sums = ((labels + 1) ** 2 * given).view(m, -1).sum(1, keepdim=True) % 2**23
    return torch.stack([term.view(m, -1).sum(1) for term in terms], 1), sums.float()


def summarize(
    form: Form, outputs: Tensor, targets: Tensor, documents: tuple[Tensor, int] | None = None
) -> Summary:
    """From :func:`aligned` outputs and targets.

    Where text is packed, ``documents`` gives each position's row, and the number of those.
    """
    if form.targets in ("classes", "text") and form.judge != "labels":
        owners, rows = documents or (None, len(outputs))
        return of_tokens(form, _tokens_in(form, outputs, targets, owners, rows))
    outputs, targets, known = outputs.float(), targets.float(), torch.ones_like(targets)
    if form.masked:
        known, targets = ~targets.isnan(), torch.where(targets.isnan(), outputs, targets)
    sizes = (part.flatten(1).abs().amax(1) for part in (outputs, targets))
    finite = torch.maximum(*sizes) < _ABSURD
    broken = ~finite.view(-1, *[1] * (outputs.ndim - 1))
    outputs, targets = outputs.masked_fill(broken, 0), targets.masked_fill(broken, 0)
    if form.judge == "values":
        counts = known.expand_as(outputs).flatten(1).sum(1, keepdim=True)
        if not form.has_targets:
            squares = (targets - outputs).flatten(1).square().sum(1, keepdim=True)
            targets = (squares / counts.clamp_min(1)).sqrt()
            outputs = torch.zeros_like(targets)
        return Summary(outputs, targets.expand_as(outputs), finite & (counts[:, 0] > 0), finite)
    labels, given = labels_in(form, targets)
    given = given & ~broken
    labelled = given.flatten(1).any(1)
    if form.judge == "agreement":
        return Summary(*_of_tags(form, outputs, labels, given), labelled, finite)
    chances = F.pad(outputs, (int(form.outputs == 1), 0)).softmax(1)
    return Summary(packed(chances, labels[:, 0]), labels.to(chances), labelled, finite)
