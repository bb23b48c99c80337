"""The final fit of class labels, hard or soft, under any of the three losses."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numeric import positive
from .._core.problem import Problem
from .._input.options import Options
from .._ops.softmax import Labels
from .least_squares import column_variances
from .losses import loss_of
from .penalty import Penalty
from .plain import Model, minimise
from .probe import Probe, fit_probes
from .wide_hinge import solve_wide_hinge

# Two classes' logits are each half of the logistic margin, and so, roughly, is the hinge's.
_PRECISION = {"cross_entropy": 1.0, "logistic": 0.5, "hinge": 2.0}


class Lesson(NamedTuple):
    """What a classifier is to learn, and what is known of the answer.

    Attributes:
        targets: ``(B, k, n)`` weighted soft labels.
        penalty: the automatic one, for a softmax.
        theta: ``(B, k, p)`` near the answer.
        moment: the second moment of the rows.
    """

    targets: Tensor
    penalty: Penalty
    theta: Tensor
    moment: Tensor


def fit_classifier(
    problem: Problem, options: Options, lesson: Lesson, rough: bool = False
) -> Model:
    """With ``rough``, only to near the optimum."""
    targets, penalty, theta, moment = lesson
    weights = targets.sum(1)
    final, one = problem.with_weights(weights), torch.ones_like(theta[..., 0])
    if options.l2 is None:
        variances = column_variances(problem, weights)
        ridge = penalty.on(variances, problem.bias) * _PRECISION[options.loss]
        final = replace(final, l2=ridge / final.total[:, None])
    chances = targets / positive(weights)[:, None]
    # An automatic penalty is itself known only roughly; a given one asks for its exact optimum.
    tol = 2e-3 if rough else 1e-4 if options.l2 is None else 1e-11

    def softmax(scale: float) -> Probe:
        labels, ridge = Labels(chances, weights[:, None]), scale * final.ridge(weights)
        return fit_probes(final, labels, ridge, moment, theta, tol)

    if options.loss == "cross_entropy":
        theta, *ending = softmax(1)
        return Model(theta - theta.mean(1, keepdim=True), weights, final.l2, one, *ending)
    shares = chances[:, 1:]
    if options.loss == "hinge":  # it has no soft labels, so a row counts as far as its class leads
        final = final.with_weights(weights * (2 * shares[:, 0] - 1).abs())
        shares = shares.round()
    binary, start = replace(final, y=shares), theta.diff(dim=1)
    if not problem.wide:
        theta, *ending = minimise(binary, loss_of(options), start, rough)
    elif options.loss == "hinge":
        theta, *ending = solve_wide_hinge(binary, start / 2, max(tol * 10, 1e-4))
    else:
        theta, *ending = softmax(1 / _PRECISION["logistic"])
        theta = theta.diff(dim=1)
    model = Model(theta, final.weights, final.l2, one[:, :1], *ending)
    return model._replace(labels=shares, pooled=penalty.pooled)
