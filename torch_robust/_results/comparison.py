"""The answer beside the plain fit: how far apart they are, and scores where no row was judged."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._core.numeric import positive
from .._core.problem import Problem
from .._input.options import Options
from .._input.screen import Screened
from .._judges import scale
from .._judges.labels import noise
from .._judges.labels.judge import given_targets
from .._judges.verdict import Verdict
from .._solvers.classifier import fit_classifier
from .._solvers.losses import loss_of, signed
from .._solvers.plain import Model, constant_rate, minimise, spare_rows, uses_row_space
from .._solvers.row_space import penalty_scales, row_space

_BACKGROUND = 0.01  # wrong labels expected in data that shows no sign of any


def _plain_fit(screened: Screened, options: Options, verdict: Verdict, model: Model) -> Tensor:
    """A rough fit of all usable labels, counts or shares, with the answer's penalty."""
    problem = screened.problem
    if verdict.lesson is not None:
        targets = given_targets(screened, problem.weights, verdict.lesson.targets.shape[1])
        return fit_classifier(
            problem, options, verdict.lesson._replace(targets=targets), True
        ).theta
    everything = replace(problem.with_weights(problem.exposed(problem.weights)), l2=model.l2)

    def optimum(problem: Problem, near: Tensor) -> Tensor:
        theta = constant_rate(problem, options.power) if options.power else near
        return minimise(problem, loss_of(options), theta, rough=True)[0]

    if not uses_row_space(problem, options):
        return optimum(everything, model.theta)
    space = row_space(everything, penalty_scales(problem, model.weights, options.l2 is None))
    return space.lift(optimum(space.problem, space.problem.zeros()))


def distance(screened: Screened, options: Options, verdict: Verdict, model: Model) -> Tensor:
    """See ``Fit.distance``. It is exactly 0 where every row kept its weight."""
    problem, shards = screened.problem, screened.problem.shards
    changed = shards.sum(verdict.weights != problem.weights) > 0
    if model.moved is not None:
        total = (model.moved / model.variance).mean(1)
    elif bool(changed.any()):
        shift = _plain_fit(screened, options, verdict, model) - model.theta
        squares = problem.rows.forward(shift).square().mean(1)
        total = shards.sum(torch.where(verdict.weights > 0, squares * verdict.weights, 0))
    else:
        return torch.zeros_like(problem.total)
    mean = (total / positive(shards.sum(verdict.weights))).nan_to_num(torch.inf, torch.inf)
    return torch.where(changed, positive(mean).sqrt(), 0)


def plain_scores(screened: Screened, options: Options, model: Model) -> tuple[Tensor, Tensor]:
    """Scores and their cut-off from an ordinary fit: deviance residuals, or log-odds for labels."""
    problem, loss = screened.problem, options.loss
    if model.residuals is not None:
        return _scores_of(problem, model.residuals.square(), model)
    margins, zero = problem.margins(model.theta), torch.zeros_like(problem.total)
    if loss == "cross_entropy":
        return noise.wrong_odds(
            margins.softmax(1), noise.labels_of(problem, margins.shape[1])
        ), zero
    if loss in ("logistic", "hinge") and problem.exposure is None:
        return (_BACKGROUND / problem.total).log()[:, None] - signed(margins, problem.y)[:, 0], zero
    deviances = loss_of(options).value(margins, problem.y)
    if loss == "logistic":
        deviances += torch.xlogy(problem.y, problem.y) + torch.xlogy(1 - problem.y, 1 - problem.y)
    return _scores_of(problem, 2 * deviances.clamp_min(0), model)


def _scores_of(problem: Problem, deviances: Tensor, model: Model) -> tuple[Tensor, Tensor]:
    squares = problem.exposed(scale.mean_square(deviances, model.variance))
    return squares.sqrt(), scale.cutoff(problem.total, spare_rows(problem, problem.weights))
