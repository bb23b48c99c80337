"""The squared loss: choose the penalty, run the method, and judge the rows."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._core import loop
from .._core.numeric import choose, positive
from .._core.problem import Problem
from .._core.select import quantile
from .._input.options import Options
from .._input.screen import Screened
from .._solvers import least_squares as ls
from ..functional._crr import run_crr
from ..functional._solution import Estimate
from ..functional._torrent import multistart_torrent, switch_for
from ..functional._torrent_hd import expand, largest, restrict, run_torrent_hd
from .filtered import accelerate, fast_regression
from .outcome import Outcome
from .poison.halfspace import offsets
from .readmit import (
    Regression,
    assess,
    has_few_rows,
    inliers_of,
    readmit,
    rescue,
    spare_rows,
    trimmed_variance,
)
from .regression import fit_regression
from .starts import random_starts


def _task(screened: Screened, options: Options, precision: float) -> Regression:
    grain = precision * (8 + screened.y_centre.abs() / screened.y_scale)
    columns = torch.nn.functional.pad(precision * screened.centre.abs(), (0, int(options.bias)))
    return Regression(screened.problem, grain, columns, options.contamination)


def needs_ridge(problem: Problem, options: Options) -> Tensor:
    """Where ``l2="auto"`` is a penalty: too few rows to determine the fit and spare some."""
    least = problem.p if options.contamination == 0 else 2 * problem.p
    return (problem.total < least) & (options.l2 is None and options.sparsity is None)


def _with_ridge(task: Regression, needed: Tensor, kept: Tensor) -> Regression:
    problem = task.problem
    l2 = ls.ridge_by_cross_validation(problem, kept)[:, None] * ls.column_variances(problem, kept)
    return replace(task, problem=replace(problem, l2=choose(needed, l2, problem.l2)))


def _choose_ridge(task: Regression, needed: Tensor) -> Regression:
    """A penalty chosen on rows that look ordinary, then on those that its fit keeps."""
    problem = task.problem
    if task.bound == 0:
        return _with_ridge(task, needed, problem.weights)
    sample = problem.sample(problem.n)
    far_y, far_x = offsets(sample.y, sample.weights), sample.rows.norms()
    usual = far_x <= 3 * quantile(far_x, sample.weights, 0.5)[:, None]
    usual = sample.weights * usual * (far_y <= 9 * problem.y.shape[1])
    first = _with_ridge(replace(task, problem=sample), needed, usual).problem.l2
    kept = fit_regression(replace(task, problem=replace(problem, l2=first))).kept
    return _with_ridge(task, needed, kept)


def _outcome(task: Regression, estimate: Estimate, residuals: Tensor, inliers: Tensor) -> Outcome:
    """``inliers`` are the rows that look clean; a fixed quota may have trimmed some of them."""
    problem, (theta, weights, converged, n_iter) = task.problem, estimate
    variance, scores, cutoff, seen = assess(task, theta, residuals, inliers)
    if inliers is not weights:
        shown = problem.shards.sum(scores.square() * weights) / spare_rows(problem, weights)
        seen = positive(shown).minimum(seen)
    outliers = (inliers == 0) & (weights == 0) & (problem.weights > 0)
    return Outcome(
        theta, weights, outliers, scores, cutoff, variance, problem.l2, converged, n_iter, seen
    )


def _plain(task: Regression) -> Outcome:
    problem = task.problem
    theta = ls.solve(problem, problem.weights, steps=4)
    done = torch.ones_like(problem.total, dtype=torch.bool)
    estimate = Estimate(theta, problem.weights, done, done.long())
    return _outcome(task, estimate, problem.residuals(theta), problem.weights)


def _as_trimmed(task: Regression, estimate: Estimate) -> Outcome:
    """The paper's own answer, with flags on the trimmed rows that are really far out."""
    residuals = task.problem.residuals(estimate.theta)
    inliers = inliers_of(replace(task, bound=None), estimate.theta, residuals, estimate.weights)
    return _outcome(task, estimate, residuals, inliers)


def _readmitted(task: Regression, estimate: Estimate, trimmed: float | None = None) -> Outcome:
    """The fit of all rows that agree with the paper's answer."""
    problem = task.problem
    residuals = problem.residuals(estimate.theta)
    best = problem.keep(ls.row_losses(residuals), trimmed)
    task = replace(task, studentize=has_few_rows(problem) and (trimmed or 0) <= 0.5)
    fit = readmit(task, estimate.theta, trimmed_variance(task, estimate.theta, residuals, best))
    fit = rescue(task, fit)
    final = Estimate(fit.theta, fit.kept, fit.converged, estimate.n_iter + fit.n_iter)
    return _outcome(task, final, fit.residuals, fit.kept)


def _sparse_at(task: Regression, sparsity: int, rate: float) -> Outcome:
    problem = task.problem
    estimate = run_torrent_hd(problem, rate, sparsity)
    support = largest(problem, estimate.theta, sparsity)
    columns = torch.nn.functional.pad(support, (0, int(problem.bias)), value=problem.d)
    narrow = replace(
        task, problem=restrict(problem, support), column_grain=task.column_grain.gather(-1, columns)
    )
    theta = estimate.theta.gather(-1, columns[:, None].expand(-1, problem.y.shape[1], -1))
    estimate = estimate._replace(theta=theta)
    outcome = (
        _readmitted(narrow, estimate, rate) if task.bound is None else _as_trimmed(narrow, estimate)
    )
    return outcome._replace(theta=expand(problem, support, outcome.theta), l2=problem.l2)


def _sparse(task: Regression, sparsity: int) -> Outcome:
    """Without a given rate: trim half, or most rows if a minority fits far better than that."""
    if task.bound is not None:
        return _sparse_at(task, sparsity, task.bound)
    half = _sparse_at(task, sparsity, 0.5)
    # Responses are in units of their spread, so this asks whether much is left unexplained.
    if task.problem.n < 15 * sparsity or not bool((half.variance > 1e-6).any()):
        return half
    most = _sparse_at(task, sparsity, 0.68)
    better = (half.variance > 1e-6).any(-1) & (16 * most.variance < half.variance).all(-1)
    return loop.merge(better, most, half)


def _trimming(task: Regression, method: str) -> Outcome:
    problem, rate = task.problem, task.bound
    if method == "crr":
        estimate = run_crr(problem, lambda part, losses: part.keep(losses, rate), tol=_tol(rate))
    else:
        # Small problems are where the start from all rows loses, and where more starts are cheap.
        starts = random_starts(problem, thorough=True) if problem.n <= 100 else 0
        switch = switch_for(method.removeprefix("torrent_"), p=problem.p)
        estimate = multistart_torrent(problem, rate, switch, starts, tol=_tol(rate) ** 1.5)
    if rate is None:
        return _readmitted(task, estimate)
    if method in ("crr", "torrent_gd"):  # their limit, which they only approach
        estimate = estimate._replace(theta=ls.solve(problem, estimate.weights))
    return _as_trimmed(task, estimate)


def _tol(rate: float | None) -> float:
    """Without a given rate the paper's answer is only a start."""
    return 1e-2 if rate is None else 1e-6


def fit_squared(screened: Screened, options: Options, precision: float) -> Outcome:
    task = _task(screened, options, precision)
    if options.sparsity is not None:
        return _sparse(task, options.sparsity)
    if bool((needed := needs_ridge(task.problem, options)).any()):
        task = _choose_ridge(task, needed)
    if options.method not in ("auto", "fast_regression", "robust_accel"):
        return _trimming(task, options.method)
    if task.bound == 0:
        return _plain(task)
    fit = fit_regression(task)
    estimate = Estimate(fit.theta, fit.kept, fit.converged, fit.n_iter)
    pilot = _outcome(task, estimate, fit.residuals, fit.kept)
    if options.method == "fast_regression":
        return _readmitted(task, fast_regression(task.problem, pilot, task.bound))
    if options.method == "robust_accel":
        return _readmitted(task, accelerate(task.problem, "squared", pilot, task.bound))
    return pilot
