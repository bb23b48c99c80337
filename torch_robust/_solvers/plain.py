"""The ordinary weighted fit, of values, counts, amounts and shares."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numeric import choose, positive
from .._core.problem import Problem
from .._input.options import AMOUNTS, Options
from .._ops.final_fit import final_fit
from .._ops.newton import newton
from . import least_squares as ls
from .hinge import solve_hinge
from .losses import LOSSES, Loss, loss_of
from .newton_cg import newton_cg
from .penalty import WEAK_PRIOR, choose_prior, may_need_ridge, ridge_on, with_prior
from .row_space import penalty_scales, row_space
from .sparse_penalty import cross_validate

_FAINT_PRIOR = 2.0**-16  # of one row's information
_WIDE_ROUGH, _WIDE_EXACT = 1e-7, 1e-18  # relative squared errors of a wide fit's margins


class Model(NamedTuple):
    """A fit on the flat batch, in the screened units.

    Attributes:
        theta: ``(B, k, p)``.
        weights: ``(B, n)`` that it was fitted with.
        l2: ``(B, p)`` penalty.
        variance: ``(B, k)`` of the noise, or the dispersion; 1 for labels.
        converged: ``(B,)``.
        n_iter: ``(B,)``.
        labels: ``(B, 1, n)`` soft labels that a two-class fit learned from.
        pooled: ``(B,)``, whether its automatic penalty gives all columns one scale.
        residuals: ``(B, k, n)`` of least squares.
        moved: ``(B, k)`` for least squares: the sum, by ``weights``, of the squared differences
            from the predictions of the fit of all rows.
    """

    theta: Tensor
    weights: Tensor
    l2: Tensor
    variance: Tensor
    converged: Tensor
    n_iter: Tensor
    labels: Tensor | None = None
    pooled: Tensor | None = None
    residuals: Tensor | None = None
    moved: Tensor | None = None


def spare_rows(problem: Problem, kept: Tensor) -> Tensor:
    """The residual degrees of freedom; a penalised wide fit is taken to leave half its rows."""
    mass = problem.shards.sum(kept)
    penalised = (problem.l2[:, 0] > 0) | (problem.total < problem.p) | problem.rotated
    return (mass - problem.p).maximum(torch.where(penalised, mass / 2, 1))


def constant_rate(problem: Problem, power: float = 1) -> Tensor:
    """The fit under the log link with an intercept alone, if there is one."""
    theta = problem.zeros()
    if problem.bias:
        offset = torch.zeros_like(problem.weights) if problem.offset is None else problem.offset
        seen = problem.shards.sum(problem.weights * problem.y[:, 0] * ((1 - power) * offset).exp())
        expected = problem.shards.sum(problem.weights * ((2 - power) * offset).exp())
        theta[:, 0, -1] = (torch.where(seen > 0, seen, 1e-3) / positive(expected)).log()
    return theta


def weakest_prior(problem: Problem, loss: Loss) -> Tensor:
    """The ``(B,)`` precision of the automatic prior where the rows are plenty.

    For amounts it only keeps finite the coefficient of a category whose targets are all zero.
    """
    if loss.name not in AMOUNTS:
        return torch.full_like(problem.total, 0 if loss.name == "squared" else WEAK_PRIOR)
    rows = positive(problem.shards.sum(problem.weights.sign()))
    return _FAINT_PRIOR * positive(loss.size(problem)) / rows


def _prior_of_amounts(final: Problem, loss: Loss, kept: Tensor, theta: Tensor) -> Tensor:
    """With under two rows a parameter, the evidence chooses. The deviance is a log-likelihood only
    once it is divided by the dispersion, for which that of the constant ``theta`` stands in."""
    scarce, weakest = final.shards.sum(kept) < 2 * final.p, weakest_prior(final, loss)
    if not bool(scarce.any()):
        return weakest
    noise = positive(dispersion(final, loss, kept, theta, 1)[:, 0])
    in_nats = final.with_weights(final.weights / noise[:, None])
    return torch.where(scarce, noise * choose_prior(in_nats, loss, theta, scarce), weakest)


def _penalised(problem: Problem, options: Options, kept: Tensor, theta: Tensor) -> Problem:
    """The problem on the ``kept`` rows, with the penalty that was asked for."""
    final = problem.with_weights(problem.exposed(kept))
    if options.l2 is not None or options.sparsity is not None:
        return final
    loss = loss_of(options)
    if problem.wide:
        return replace(final, l2=cross_validate(final, loss, theta).l2)
    if options.loss in AMOUNTS:
        return with_prior(final, _prior_of_amounts(final, loss, kept, theta), final.weights)
    if options.loss != "squared":
        return with_prior(final, choose_prior(final, loss, theta), final.weights)
    scarce = problem.total < problem.p * (1 if options.contamination == 0 else 2)
    doubtful = scarce | may_need_ridge(problem) | problem.rotated
    if not bool(doubtful.any()):
        return final
    return replace(final, l2=choose(doubtful, ridge_on(problem, kept, scarce), final.l2))


def minimise(
    problem: Problem, loss: Loss, theta: Tensor, rough: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """From ``theta`` to the optimum, or if ``rough`` to near it; ``converged``; ``n_iter``."""
    if loss.name == "hinge":
        return solve_hinge(problem)
    if problem.wide:
        return newton_cg(problem, loss, theta, _WIDE_ROUGH if rough else _WIDE_EXACT)
    if loss.name == "squared":
        theta = ls.solve(problem, problem.weights, steps=1 if rough else 3, theta=theta)
        done = torch.ones_like(problem.total, dtype=torch.bool)
        return theta, done, done.long()
    fit = newton(problem, loss, theta, tol=1e-4 if rough else 1e-10)
    return fit.theta, fit.converged, fit.n_iter


def dispersion(
    final: Problem, loss: Loss, kept: Tensor, theta: Tensor, fitted: int | None = None
) -> Tensor:
    """Pearson's, which for counts and shares is at least 1. By default all of ``theta`` was
    ``fitted``."""
    margins = final.margins(theta)
    squares = loss.slope(margins, final.y).square_() / positive(loss.curvature(margins))
    spare = spare_rows(final, kept) if fitted is None else final.shards.sum(kept) - fitted
    weights = final.weights[:, None]
    total = final.shards.sum(torch.where(weights > 0, squares * weights, 0))
    return (total / positive(spare)[:, None]).clamp_min(loss.name not in ("squared", *AMOUNTS))


def _moved(problem: Problem, final: Problem, theta: Tensor) -> Tensor:
    """``Model.moved`` of the least-squares fit ``theta`` of ``final``, from a rough second fit."""
    everything = final.with_weights(problem.exposed(problem.weights))
    plain = minimise(everything, LOSSES["squared"], theta, rough=True)[0]
    shift = problem.rows.forward(plain - theta)
    weights = final.weights[:, None]
    return problem.shards.sum(torch.where(weights > 0, weights * shift.square(), 0))


def uses_row_space(problem: Problem, options: Options) -> bool:
    shares = problem.exposure is not None
    return not problem.wide and options.uses_row_space(problem.n, problem.d, shares)


def fit_plain(problem: Problem, options: Options, kept: Tensor, theta: Tensor | None) -> Model:
    """The fit with row weights ``kept``; ``theta`` may be near it."""
    if uses_row_space(problem, options):
        scales = penalty_scales(problem, problem.exposed(kept), options.l2 is None)
        space = row_space(problem, scales)
        model = fit_plain(space.problem, options, kept, None)
        l2 = model.l2[:, :1] * scales if options.l2 is None else problem.l2
        return model._replace(theta=space.lift(model.theta), l2=l2)
    if options.power:
        theta = constant_rate(problem.with_weights(problem.exposed(kept)), options.power)
    theta = problem.zeros() if theta is None else theta
    final = _penalised(problem, options, kept, theta)
    if options.loss == "squared" and not problem.wide:
        theta, residuals, squares, moved = final_fit(final, problem.exposed(problem.weights))
        variance, done = (
            squares / spare_rows(final, kept)[:, None],
            kept.new_ones(len(kept), dtype=torch.bool),
        )
        model = Model(theta, final.weights, final.l2, variance, done, done.long())
        return model._replace(residuals=residuals, moved=moved)
    theta, converged, n_iter = minimise(final, loss_of(options), theta)
    variance = dispersion(final, loss_of(options), kept, theta)
    model = Model(theta, final.weights, final.l2, variance, converged, n_iter)
    return (
        model._replace(moved=_moved(problem, final, theta)) if options.loss == "squared" else model
    )
