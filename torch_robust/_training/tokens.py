"""Summaries of rows with a class at each of many positions, which never copy all the logits."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numeric import positive

_MOST_NUMBERS, _LEAST_PIECES = 2**22, 4


class Tokens(NamedTuple):
    """``u`` positions, whose ``(u, k)`` logits come a slice at a time.

    Attributes:
        labels: ``(u,)`` classes.
        given: ``(u,)`` bool, whether a position has a label.
        owners: ``(u,)``, the row that it belongs to, out of ``rows``.
    """

    logits: Callable[[slice], Tensor]
    k: int
    labels: Tensor
    given: Tensor
    owners: Tensor
    rows: int

    def by_row(self, values: Tensor) -> Tensor:
        """``(u, c)`` values summed to ``(rows, c)``."""
        return values.new_zeros(self.rows, values.shape[1]).index_add_(0, self.owners, values)


def log_chances(tokens: Tokens, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For ``(u, c)`` classes: their log-probabilities at their positions, and the logs of their
    mean probabilities over the labelled positions. Then whether each row's logits are finite."""
    count, given = len(labels), tokens.given.float()
    step = max(min(_MOST_NUMBERS // tokens.k, count // _LEAST_PIECES), 1)
    chosen, total = given.new_zeros(labels.shape), given.new_zeros(tokens.k)
    for start in range(0, count, step):
        some = slice(start, start + step)
        chances = tokens.logits(some).softmax(1, dtype=torch.float32)
        chosen[some] = chances.gather(1, labels[some])
        total += given[some] @ chances.nan_to_num_(0)
    finite = tokens.by_row(chosen[:, :1].isnan().float())[:, 0] == 0
    average = (total / given.sum().clamp_min(1))[labels]
    return positive(chosen.nan_to_num(0)).log(), positive(average).log(), finite


def losses_of_text(tokens: Tokens) -> tuple[Tensor, Tensor]:
    """``(rows, 4)``: each row's mean loss, its mean gain from the context, the sampling variance of
    that loss, and room for the time. Then whether its logits are finite."""
    logs, average, finite = log_chances(tokens, tokens.labels[:, None])
    terms = torch.cat([torch.ones_like(logs), -logs, logs - average, logs.square()], 1)
    lengths, loss, gain, squares = tokens.by_row(terms * tokens.given[:, None]).unbind(1)
    lengths = lengths.clamp_min(1)
    within = (squares - loss.square() / lengths).clamp_min(0)
    variance = within.sum() / (lengths - 1).sum().clamp_min(1)
    return torch.stack([loss, gain, variance.expand_as(loss), loss * 0], 1) / lengths[
        :, None
    ], finite


def checksum(tokens: Tokens) -> Tensor:
    """``(rows, 1)``, which changes with a row's labels, and not with its padding."""
    terms = ((tokens.labels + 1) ** 2 % 65521) * tokens.given
    return (tokens.by_row(terms[:, None]) % 2**23).float()
