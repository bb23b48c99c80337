"""Stages 2 to 4 of ``fit``: the start, the judge and the solver of each loss and method."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch

from .._core.problem import Problem
from .._input.options import CLASSIFYING, TRIMMING, Options
from .._input.screen import Screened
from .._solvers.classifier import fit_classifier
from .._solvers.losses import loss_of
from .._solvers.plain import Model, fit_plain, minimise, uses_row_space
from ..functional._solution import Estimate
from ..functional._torrent_hd import expand
from . import filtered, trimming
from .checks.labels import learn_labels
from .checks.rows import Review
from .checks.values import learn_values
from .labels import proposal as labels
from .labels.judge import judge_labels, unjudged
from .values import proposal
from .values.judge import judge_values
from .values.wide import judge_wide
from .verdict import Verdict, all_clean


class Start(NamedTuple):
    """What a judge begins with, if any row is to be judged, and a named method's own answer.

    A filter comes with the verdict of the ``automatic`` fit that gave its constants.
    """

    proposal: proposal.Proposal | labels.Proposal | None = None
    estimate: Estimate | None = None
    support: torch.Tensor | None = None
    automatic: Verdict | None = None


def _has_labels(problem: Problem, loss: str) -> bool:
    """Under the logistic loss, targets with an exposure are shares of that many trials."""
    return loss in CLASSIFYING and problem.exposure is None


def _trimmed_start(screened: Screened, options: Options) -> Start:
    estimate, support = trimming.trim(screened.problem, options)
    if options.contamination is not None:
        return Start(None, estimate, support)
    problem = trimming.narrowed(screened, support)[0]
    rows = proposal.propose(problem, options.loss, estimate.theta)
    rows = rows if support is None else rows._replace(most=trimming.MOST_SPARSE)
    return Start(rows, estimate, support)


def _filtered_start(screened: Screened, options: Options, first: Start) -> Start:
    """The filters need constants, which the automatic fit supplies."""
    problem, automatic = screened.problem, judge(screened, options, first)
    pilot = filtered.pilot_of(
        problem, options, automatic.weights, solve(screened, options, automatic)
    )
    if options.method == "fast_regression":
        return Start(estimate=filtered.fast_regression(problem, pilot), automatic=automatic)
    estimate = filtered.accelerate(problem, options.loss, pilot, options.contamination is not None)
    return Start(estimate=estimate, automatic=automatic)


def start(screened: Screened, options: Options) -> Start:
    problem = screened.problem
    if options.contamination == 0 and options.sparsity is None:
        return Start()
    if options.method in TRIMMING:
        return _trimmed_start(screened, options)
    if _has_labels(problem, options.loss):
        automatic = Start(labels.propose(problem, options))
    elif problem.wide:
        automatic = Start()
    else:
        automatic = Start(proposal.propose(problem, options.loss))
    return automatic if options.method == "auto" else _filtered_start(screened, options, automatic)


def judge(screened: Screened, options: Options, start: Start) -> Verdict:
    if start.estimate is not None and start.automatic is not None:
        return filtered.verdict_of(screened, options, start.estimate, start.automatic)
    (problem, units), bound = trimming.narrowed(screened, start.support), options.contamination
    if isinstance(start.proposal, labels.Proposal):
        verdict = judge_labels(screened, options, start.proposal)
    elif _has_labels(problem, options.loss):
        verdict = unjudged(screened, options)
    elif isinstance(start.proposal, proposal.Proposal):
        verdict = judge_values(problem, options.loss, start.proposal, units, bound)
    elif problem.wide and bound != 0:
        verdict = judge_wide(problem, options.loss, units, bound)
    elif start.estimate is not None:
        verdict = trimming.judge_quota(problem, units, start.estimate)
    else:
        verdict = all_clean(problem.weights)
    if start.estimate is None:
        return verdict
    # Without a given rate, trimming is only a start, and need not have converged.
    converged = start.estimate.converged if start.proposal is None else verdict.converged
    return verdict._replace(
        support=start.support, n_iter=start.estimate.n_iter, converged=converged
    )


def learn(review: Review, options: Options, verdict: Verdict) -> Verdict:
    """The verdict on the mended data, from that on the given data."""
    if verdict.lesson is not None:
        return learn_labels(review, options, verdict)
    problem, first = (
        review.mended.problem,
        solve(review.mended, options, verdict._replace(theta=None)),
    )

    def refit(weights: torch.Tensor) -> torch.Tensor:
        """The votes need several rough fits, and one choice of the penalty serves them all."""
        if options.sparsity is not None or uses_row_space(problem, options):
            return solve(
                review.mended, options, verdict._replace(weights=weights, theta=None)
            ).theta
        weighted = replace(problem.with_weights(problem.exposed(weights)), l2=first.l2)
        return minimise(weighted, loss_of(options), first.theta, rough=True)[0]

    return learn_values(review, options, verdict, refit)


def solve(screened: Screened, options: Options, verdict: Verdict) -> Model:
    if verdict.lesson is not None:
        return fit_classifier(screened.problem, options, verdict.lesson)
    problem, units = trimming.narrowed(screened, verdict.support)
    model = fit_plain(problem, options, verdict.weights, verdict.theta)
    variance = model.variance if verdict.variance is None else verdict.variance
    model = model._replace(variance=variance.maximum(units.rounding(model.theta)))
    if verdict.support is None:
        return model
    theta = expand(screened.problem, verdict.support, model.theta)
    return model._replace(theta=theta, l2=screened.problem.l2)
