"""A model of the true class, which is fitted to the checked rows alone.

    q = softmax(sum_j a_j s_j + B u)

Each score ``s_j`` has a value for every class: the given label, and the held-out scores of the
judge of labels. The regressors ``u`` are the given label, the standardised features and a constant.
The priors are Gaussian, so the log-posterior is concave. Without any check, ``q`` leans to the
given label unless the scores are firmly against it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.linalg import Factor, diagonal_factor
from ..._ops.lbfgs import lbfgs
from ..._solvers.folds import FOLDS

# The prior mean and standard deviation of the given label's ``a``, and the same for each other
# score times their number: together they count once.
GIVEN, SCORES = (2.0, 1.0), (1.0, 0.75)
# ``B`` is standard normal, so the lengths of the parts of ``u`` are their prior effects in logits.
OF_LABEL, OF_FEATURES, OF_CONSTANT = 1.5, 2.5, 0.5
_TOLERANCE, _MOST_STEPS = 0.02, 300  # nats that a further step may promise; a guard only


class Truth(NamedTuple):
    """``(B, F, j)`` values of ``a`` and ``(B, F, k, r)`` of ``B``, for ``F`` fits."""

    weights: Tensor
    slopes: Tensor

    def logits(self, scores: Tensor, regressors: Tensor) -> Tensor:
        """``(B, F, k, m)``, from ``(B, j, k, m)`` scores and ``(B, r, m)`` regressors."""
        shared = (self.weights @ scores.flatten(2)).unflatten(2, scores.shape[2:])
        return shared + (self.slopes.flatten(1, 2) @ regressors).view_as(shared)


class _Checked(NamedTuple):
    scores: Tensor
    regressors: Tensor
    answers: Tensor  # (B, k, m)
    weights: Tensor  # (B, F, m)
    prior: Tensor  # (B, 2, j)
    factor: Factor

    def take(self, problems: Tensor) -> _Checked:
        return loop.take(self, problems)

    def model(self, theta: Tensor) -> Truth:
        """From ``(B, F, p)`` parameters whose prior is standard normal."""
        j, k = self.scores.shape[1:3]
        weights = self.prior[:, :1] + self.prior[:, 1:] * theta[..., :j]
        return Truth(weights, theta[..., j:].unflatten(-1, (k, -1)))


def _negative_log_posterior(rows: _Checked, theta: Tensor) -> tuple[Tensor, Tensor]:
    logs = rows.model(theta).logits(rows.scores, rows.regressors).log_softmax(2)
    answers, weights = rows.answers[:, None], rows.weights[:, :, None]
    slopes = (logs.exp() - answers) * weights
    by_scores = slopes.flatten(2) @ rows.scores.flatten(2).mT * rows.prior[:, 1:]
    by_regressors = (slopes.flatten(1, 2) @ rows.regressors.mT).view(*theta.shape[:2], -1)
    objective = theta.square().sum((1, 2)) / 2 - (logs * answers * weights).sum((1, 2, 3))
    return objective, theta + torch.cat([by_scores, by_regressors], -1)


def fit_truth(scores: Tensor, regressors: Tensor, answers: Tensor) -> tuple[Truth, Tensor]:
    """The posterior mode, and the ``(B,)`` log-likelihood of the answers by cross-validation.

    ``answers`` are ``(B, k, m)`` probabilities, which are all 0 in a place without a check.
    """
    (size, j, k, _), present = scores.shape, answers.sum(1, keepdim=True)
    folds = (present > 0).cumsum(-1) % FOLDS
    left_out = folds == torch.arange(FOLDS + 1, device=folds.device)[:, None]  # the last has all
    prior = scores.new_tensor([GIVEN, *[[value / (j - 1) for value in SCORES]] * (j - 1)])
    prior = prior.T.expand(size, 2, j)
    # A check's curvature in a logit is about 1 / 2k, which is good enough to precondition.
    centred = (scores - scores.mean(2, keepdim=True)) * prior[:, 1, :, None, None]
    squares = centred.square().sum((2, 3)), regressors.square().sum(-1).repeat(1, k)
    factor = diagonal_factor(1 + torch.cat(squares, -1) / (2 * k))
    rows = _Checked(scores, regressors, answers, present * ~left_out, prior, factor)
    start = scores.new_zeros(size, FOLDS + 1, factor.root.shape[-1])
    tolerance = scores.new_full((size,), _TOLERANCE)
    fits = rows.model(lbfgs(_negative_log_posterior, rows, start, tolerance, _MOST_STEPS)[0])
    logs = fits.logits(scores, regressors).log_softmax(2)
    held_out = (logs * answers[:, None] * left_out[:, :, None]).sum((1, 2, 3))
    return Truth(fits.weights[:, -1:], fits.slopes[:, -1:]), held_out
