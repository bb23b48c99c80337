"""Gradients through a fit, from the optimality of its final weighted solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._core.numeric import positive
from .._core.problem import Problem
from .._core.rows import Rows
from .._input.data import Data
from .._input.options import Options
from .._input.screen import Screened, less_offset
from .._solvers import least_squares as ls
from .._solvers.least_squares import column_variances
from .._solvers.losses import loss_of
from .._solvers.penalty import prior_variances
from .._solvers.plain import Model, uses_row_space
from .._solvers.row_space import penalty_scales, row_space


def is_differentiable(data: Data, options: Options) -> bool:
    wanted = isinstance(data.x, Tensor) and (data.x.requires_grad or data.y.requires_grad)
    smooth = options.loss not in ("hinge", "cross_entropy") and options.sparsity is None
    return wanted and smooth and torch.is_grad_enabled()


def _inverse_hessian(
    problem: Problem, options: Options, weights: Tensor, curvature: Tensor
) -> Callable[[Tensor], Tensor]:
    if not uses_row_space(problem, options):
        return problem.factor(problem.rows.gram(curvature), problem.ridge(weights)).solve
    space = row_space(problem, penalty_scales(problem, weights, options.l2 is None))
    ridge = space.problem.ridge(weights)
    return partial(space.solve, problem.factor(space.problem.rows.gram(curvature), ridge), ridge)


def attach(
    data: Data, options: Options, screened: Screened, model: Model, flagged: Tensor
) -> Tensor:
    """``model.theta``, unchanged in value, as a function of the caller's ``x`` and ``y``.

    The gradient of the objective is zero at the fit, so a change of the data moves the fit by
    minus the inverse Hessian times the change of that gradient. No iteration is unrolled, and
    dropped rows are masked before any arithmetic, so even NaN rows get a gradient of exactly 0.
    """
    assert isinstance(data.x, Tensor)
    loss, theta, dtype = loss_of(options), model.theta, model.theta.dtype
    weights = model.weights
    dropped = (weights == 0) | screened.hopeless[:, None]
    x = (data.x.to(dtype) - screened.centre[:, None]).masked_fill(dropped[..., None], 0)
    x = torch.where(flagged[..., None], x.detach(), x)  # they may still teach their true class
    y = data.y
    if options.loss == "squared" and data.offset is not None:
        y = less_offset(y, data.offset)
    if options.loss == "poisson" and screened.exposure is not None:
        y = y * screened.exposure[:, None]
    y = (y.to(dtype) - screened.y_centre[..., None]) / screened.y_scale[..., None]
    if model.labels is not None:
        y = model.labels
    rows = Rows(x, dtype, ones=options.bias)
    problem = replace(screened.problem, rows=rows, l2=model.l2)
    if options.l2 is None:  # an automatic penalty follows the columns' variances
        pooled = torch.zeros_like(screened.hopeless) if model.pooled is None else model.pooled
        variances = prior_variances(column_variances(problem, weights), problem.bias, pooled)
        problem = replace(problem, l2=model.l2 / positive(variances.detach()) * variances)
    margins, ridge = problem.margins(theta), problem.ridge(weights)
    y = y.masked_fill(dropped[:, None], 0)
    slopes = loss.slope(margins, y)
    descent = ls.descent(problem, theta, -slopes, weights, ridge)
    with torch.no_grad():
        curvature = weights * loss.observed(margins, y)
        solve = _inverse_hessian(problem, options, weights, curvature)
    return theta + solve(descent - descent.detach())
