"""Stages 2 to 4 of ``fit``: the start, the judge and the solver of each loss and method."""

from __future__ import annotations

from typing import NamedTuple

import torch

from .._core.problem import Problem
from .._input.options import TRIMMING, Options
from .._input.screen import Screened
from .._solvers.plain import Model, fit_plain
from ..functional._solution import Estimate
from ..functional._torrent_hd import expand
from . import filtered, trimming
from .labels import binary, multiclass
from .targets import counts, proposal, shares, values
from .targets.judge import judge_targets
from .targets.noise import Noise
from .verdict import Verdict, all_clean


class Start(NamedTuple):
    """What a judge begins with, if any row is to be judged, and a named method's own answer."""

    proposal: proposal.Proposal | binary.Proposal | multiclass.Proposal | None = None
    estimate: Estimate | None = None
    support: torch.Tensor | None = None


def _noise(problem: Problem, loss: str) -> Noise | None:
    """The model of the clean targets, unless they are labels."""
    if loss == "logistic" and problem.exposure is not None:
        return shares
    families: dict[str, Noise] = {"squared": values, "poisson": counts}
    return families.get(loss)


def _as_judged(problem: Problem, noise: Noise) -> Problem:
    return counts.in_whole_units(problem) if noise is counts else problem


def _trimmed_start(screened: Screened, options: Options) -> Start:
    estimate, support = trimming.trim(screened.problem, options)
    if options.contamination is not None:
        return Start(None, estimate, support)
    rows = proposal.subsample(values, trimming.narrowed(screened, support)[0])
    rows = rows if support is None else rows._replace(most=trimming.MOST_SPARSE)
    return Start(proposal.starting_at(rows, estimate.theta), estimate, support)


def _filtered_start(screened: Screened, options: Options, automatic: Start) -> Start:
    """The filters need constants, which the automatic fit supplies."""
    problem, bound, first = screened.problem, options.contamination, automatic.proposal
    model = solve(screened, options, judge(screened, options, automatic))
    pilot = filtered.Pilot(model.theta, model.weights, model.variance, model.l2)
    if options.method == "fast_regression":
        estimate = filtered.fast_regression(problem, pilot, bound)
    else:
        estimate = filtered.accelerate(problem, options.loss, pilot, bound)
    if isinstance(first, binary.Proposal):
        return Start(binary.starting_at(first, estimate.theta), estimate)
    assert isinstance(first, proposal.Proposal)
    return Start(proposal.starting_at(first, estimate.theta), estimate)


def start(screened: Screened, options: Options) -> Start:
    problem = screened.problem
    if options.contamination == 0 and options.sparsity is None:
        return Start()
    if options.method in TRIMMING:
        return _trimmed_start(screened, options)
    if noise := _noise(problem, options.loss):
        automatic = Start(proposal.propose(noise, _as_judged(problem, noise)))
    else:
        labels = multiclass if options.loss == "cross_entropy" else binary
        automatic = Start(labels.propose(problem, options))
    return automatic if options.method == "auto" else _filtered_start(screened, options, automatic)


def judge(screened: Screened, options: Options, start: Start) -> Verdict:
    (problem, units), bound = trimming.narrowed(screened, start.support), options.contamination
    if isinstance(start.proposal, multiclass.Proposal):
        verdict = multiclass.judge(problem, start.proposal, options)
    elif isinstance(start.proposal, binary.Proposal):
        verdict = binary.judge(problem, start.proposal, bound)
    elif start.proposal is not None and (noise := _noise(problem, options.loss)):
        verdict = judge_targets(noise, _as_judged(problem, noise), start.proposal, units, bound)
    elif start.estimate is not None:
        verdict = trimming.judge_quota(problem, units, start.estimate)
    elif options.loss == "cross_entropy":
        verdict = multiclass.unjudged(problem, options)
    else:
        verdict = all_clean(problem.weights)
    if start.estimate is None:
        return verdict
    # Without a given rate, trimming is only a start, and need not have converged.
    converged = start.estimate.converged if start.proposal is None else None
    return verdict._replace(
        support=start.support, n_iter=start.estimate.n_iter, converged=converged
    )


def solve(screened: Screened, options: Options, verdict: Verdict) -> Model:
    if verdict.probe is not None and verdict.soft_labels is not None:
        # An automatic penalty is itself known only roughly; a given one asks for its exact optimum.
        solver, probe = verdict.probe
        probe = solver.solve(
            verdict.soft_labels, probe, 1e-4 if options.l2 is None else 1e-11, 1000
        )
        theta = probe.theta - probe.theta.mean(1, keepdim=True)
        one = torch.ones_like(theta[..., 0])
        return Model(theta, verdict.weights, probe.l2, one, probe.converged, probe.n_iter)
    problem, units = trimming.narrowed(screened, verdict.support)
    model = fit_plain(problem, options, verdict.weights, verdict.theta)
    variance = model.variance if verdict.variance is None else verdict.variance
    model = model._replace(variance=variance.maximum(units.rounding(model.theta)))
    if verdict.support is None:
        return model
    theta = expand(screened.problem, verdict.support, model.theta)
    return model._replace(theta=theta, l2=screened.problem.l2)
