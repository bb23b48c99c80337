"""Wrong values, counts and shares on a wide sparse design.

A fit of so many columns can follow any one row, so each row is predicted by a ridge fit of other
rows. Those held-out predictions stand in for the columns, and the judge of values sees an ordinary
narrow table. The predictions are then made again without the rows that it flagged.

Such predictions are poor for many clean rows, so the judge's verdict is checked in two ways.

1. An ordinary target that is far from its prediction may be the prediction's fault. Those rows go
   only if many of the removed targets are wild: outside the range of the kept ones.
2. Corruption does not depend on the features. Where the columns foretell which rows are flagged,
   those rows are a real group that the ridge has shrunk towards the others, and they are kept.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.moments import median_and_reach, weighted_mean
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._core.rows import Rows
from ..._core.select import quantile
from ..._input.options import POWERS
from ..._input.screen import Units
from ..._solvers.losses import LOSSES
from ..._solvers.sparse_penalty import cross_validate
from ..verdict import Verdict
from .families import less_offset, transformed
from .judge import judge_values
from .proposal import propose

_CLIP = 3.0  # spreads of the residuals; no target pulls a prediction harder than from there
_MOST_ROUNDS = 4
_SETTLED = 0.05  # share of the removed weight that may still change in the last round
_TAIL = 0.01  # share of the kept targets that lies beyond each end of their range
_WILD_SHARE = 1 / 3  # of the removed weight; false alarms on clean text have next to none
_GROUP_SHARE = 0.75  # of a real group's rows, that are flagged at least
_GROUP_NATS = 10.0  # of evidence for a group; flags at random reach it once in e^10 times


def _held_out(problem: Problem, y: Tensor, weights: Tensor) -> Tensor:
    """``(1, k, n)`` least-squares predictions of ``y``, each from a fit without its row."""
    fitted = replace(problem.with_weights(weights), y=y)
    return cross_validate(fitted, LOSSES["squared"], fitted.zeros()).margins


def _verdict_on(predictions: Tensor, problem: Problem, loss: str, units: Units) -> Verdict:
    """Of the judge of values, who is shown one column for each output, and an intercept."""
    k = predictions.shape[1]
    rows = Rows(pad(predictions.mT, (0, 1), value=1), predictions.dtype)
    narrow = replace(problem, rows=rows, l2=rows.zeros(k + 1), bias=True, wide=False)
    as_they_are = torch.eye(k, k + 1, dtype=rows.dtype, device=predictions.device)[None]
    units = units._replace(column_grain=rows.zeros(k + 1))
    return judge_values(narrow, loss, propose(narrow, loss, as_they_are), units, None)


def _mispredicted(linear: Problem, kept: Tensor, counted: Tensor, residuals: Tensor) -> Tensor:
    """The ``(1, n)`` rows whose targets are not wild, unless much of the removed weight is wild.

    The range of the ``kept`` targets is widened by the spread of their ``(1, k, n)`` ``residuals``.
    """
    spread = median_and_reach(residuals, (kept * counted)[:, None])[1][..., None]
    least = quantile(linear.y, kept[:, None], _TAIL)[..., None] - spread
    most = quantile(linear.y, (kept * counted)[:, None], 1 - _TAIL)[..., None] + spread
    wild = ((linear.y < least) | (linear.y > most)).any(1) & (kept == 0)
    return ~wild & (weighted_mean(wild, linear.weights - kept) <= _WILD_SHARE)


def _real_group(linear: Problem, flagged: Tensor) -> Tensor:
    """The ``(1, n)`` rows, if any, of which the columns foretell that they are ``flagged``.

    The rows are ranked by a held-out prediction of their flag. The group is the leading run in
    which the flags most exceed ``_GROUP_SHARE``. Its evidence is the log of the likelihood ratio
    of that share against the share among all rows.
    """
    flags, present = flagged.to(linear.weights), linear.weights.sign()
    rate = weighted_mean(flags, present)
    order = _held_out(linear, (flags - rate)[:, None], present)[:, 0].argsort(
        descending=True, stable=True
    )
    hits, misses = ((v * present).gather(1, order).cumsum(1) for v in (flags, 1 - flags))
    last = (hits - _GROUP_SHARE * (hits + misses)).argmax(1, keepdim=True)
    evidence = hits * (_GROUP_SHARE / positive(rate)).log()
    evidence = evidence + misses * ((1 - _GROUP_SHARE) / positive(1 - rate)).log()
    return (order.argsort() <= last) & (evidence.gather(1, last) > _GROUP_NATS)


def _keeping(verdict: Verdict, rows: Tensor, weights: Tensor) -> Verdict:
    """The verdict, with the ``(1, n)`` marked ``rows`` at their full ``weights``."""
    assert verdict.scores is not None and verdict.cutoff is not None
    under = verdict.scores.minimum(0.999 * verdict.cutoff[:, None])
    return verdict._replace(
        weights=torch.where(rows, weights, verdict.weights),
        outliers=verdict.outliers & ~rows,
        scores=torch.where(rows, under, verdict.scores),
    )


def judge_wide(problem: Problem, loss: str, units: Units, bound: float | None) -> Verdict:
    """As :func:`judge_values`, for one problem on sparse rows. No poison is sought."""
    linear = less_offset(transformed(problem, loss))
    # A count of zero has no logarithm, and the judge models the other counts alone.
    counted = problem.y[:, 0] > 0 if loss in POWERS else problem.weights > 0
    centre = median_and_reach(linear.y, (problem.weights * counted)[:, None])[0][..., None]
    centre = centre * problem.bias
    predictions, residuals = torch.zeros_like(linear.y), linear.y - centre
    weights, real = problem.weights, torch.zeros_like(counted)
    for _ in range(_MOST_ROUNDS):
        fitted = problem.exposed(weights * counted)
        reach = _CLIP * median_and_reach(residuals, fitted[:, None])[1][..., None]
        predictions = _held_out(linear, predictions + residuals.clamp(-reach, reach), fitted)
        residuals = linear.y - centre - predictions
        verdict = _verdict_on(centre + predictions, problem, loss, units)
        ordinary = _mispredicted(linear, verdict.weights, counted, residuals)
        verdict = _keeping(verdict, ordinary, problem.weights)
        if bool((verdict.outliers & ~real).any()):
            flagged, errors = verdict.outliers | real, residuals.abs().amax(1)
            group = _real_group(linear, flagged)
            # A wild target inside a real group is still wild.
            usual = quantile(errors, (group & flagged).to(errors), 0.5)[:, None]
            real = real | (group & (errors <= _CLIP * usual))
        verdict = _keeping(verdict, real, problem.weights)
        change, weights = (verdict.weights - weights).abs().sum(), verdict.weights
        if bool(change <= _SETTLED * (problem.weights - weights).sum()):
            break
    if bound is not None:
        assert verdict.scores is not None
        allowed = problem.keep(verdict.scores, bound)
        verdict = _keeping(verdict, allowed > verdict.weights, allowed)
    return verdict._replace(theta=None)
