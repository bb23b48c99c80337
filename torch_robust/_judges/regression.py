"""The automatic recipe for least squares.

On a subsample: Torrent, then readmission. Where the outcome looks like a Gaussian
cloud with Gaussian noise, that is the answer. Elsewhere more starts compete, and the filter holds
out any cluster that the other rows contradict. The winner is then settled on all rows.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch

from .._core import loop
from .._core.moments import mean_and_variance
from .._core.numeric import positive
from .._core.problem import Problem
from .._core.select import quantile
from .._solvers import least_squares as ls
from . import scale
from .curves import spare_curved_tails
from .poison.clusters import hold_out_clusters, in_doubt
from .poison.halfspace import remoteness_of
from .readmit import Inliers, Regression, has_few_rows, readmit, rescue
from .starts import better, compete, descend, search_trimming

_WILD = 5.0
_CURVE_TRUST = (6.0, 15.0)


def sample_size(problem: Problem) -> int:
    return max(2000, 10 * problem.p)


def _look_harder(task: Regression, fit: Inliers) -> Inliers:
    return rescue(task, hold_out_clusters(task, compete(task, fit), descend))


def _first_fit(task: Regression) -> Inliers:
    """A few steps from all rows but the wild ones, and more where they explain little.

    Responses are in units of their median deviation, about their median. Many that are exactly
    equal, yet no majority, are a code for "missing", and are left out of the start too.
    """
    problem = task.problem
    size = problem.y.abs().amax(1)
    tied = size.clone().eq_(0).mul_(problem.weights)
    share = (tied.sum(-1) / problem.total)[:, None]
    start = torch.where(
        (share > 0.2) & (share < 0.5), problem.weights - tied, size.le_(_WILD).mul_(problem.weights)
    )
    fit = descend(task, start, tol=0.3)

    def persist(task: Regression, fit: Inliers) -> Inliers:
        return better(task.problem, fit, descend(task, fit.kept, tol=0.01))

    return loop.revise(fit.variance.mean(-1) > 0.5, persist, task, fit)


def _search(task: Regression) -> Inliers:
    problem = task.problem
    sample = problem.sample(sample_size(problem))
    if sample.rows.rough and sample.n < problem.n:  # the search needs no more than float32 either
        sample = sample.in_float32()
    bound = task.bound if sample.n == problem.n else search_trimming(task)
    grains = (task.grain.to(sample.y), task.column_grain.to(sample.y))
    small = Regression(sample, *grains, bound, task.studentize)
    fit = _first_fit(small)
    remoteness = remoteness_of(sample, fit.factor)
    doubt = torch.ones_like(fit.converged) if task.studentize else in_doubt(sample, fit, remoteness)
    fit = loop.revise(doubt, _look_harder, small, fit)
    dropped = sample.weights - fit.kept
    far = ((remoteness * dropped).sum(-1) * fit.kept.sum(-1)) > 1.7 * (remoteness * fit.kept).sum(
        -1
    ) * dropped.sum(-1)
    curvable = (sample.total >= 20 * sample.p) & (dropped.sum(-1) >= 5) & (far | doubt)
    for trust in _CURVE_TRUST:
        before = fit.kept.sum(-1)
        fit = loop.revise(curvable, partial(spare_curved_tails, trust), small, fit)
        curvable = fit.kept.sum(-1) > before
    if sample is problem:
        return fit
    return rescue(task, readmit(task, fit.theta.to(problem.y), fit.variance.to(problem.y)))


def _reconsider_ties(task: Regression, fit: Inliers) -> Inliers:
    """Refit where the fit is one constant that most responses share exactly.

    That is rounding or censoring if the features predict the other responses, and else the truth.
    """
    problem = task.problem
    untied = problem.weights * (fit.kept == 0)
    step = quantile(fit.residuals.abs(), untied[:, None], 0.5, problem.shards)
    clipped = replace(problem, y=(fit.residuals / positive(step)[..., None]).clamp(-1, 1))
    weights = problem.weights[:, None]
    _, before = mean_and_variance(clipped.y, weights, problem.shards)
    rest = clipped.residuals(ls.solve(clipped, problem.weights))
    _, after = mean_and_variance(rest, weights, problem.shards)
    explained = (1 - after / positive(before)).mean(-1) * problem.total / problem.d
    predicted = explained > scale.mean_square_limit(4.0, explained * 0 + problem.d)
    coarse = replace(task, grain=task.grain.maximum(step / 2))
    return loop.revise(predicted, lambda task, _: _search(task), coarse, fit)


def fit_regression(task: Regression) -> Inliers:
    problem = task.problem
    task = replace(task, studentize=has_few_rows(problem))
    fit = _search(task)
    _, variation = mean_and_variance(problem.y, fit.kept[:, None], problem.shards)
    tied = (variation <= task.floor(fit.theta)).all(-1)
    tied = tied & (problem.shards.sum(problem.weights - fit.kept) > 0)
    return loop.revise(tied, _reconsider_ties, task, fit)
