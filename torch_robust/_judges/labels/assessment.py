"""From held-out scores to a model of the true classes and of the noise, for ``fit`` and training.

1. Each row is scored by classifiers that never saw its label: a softmax, the votes of its
   neighbours, and class prototypes.
2. The test of no noise is made on those scores. Most clean problems end here.
3. The softmax is refitted through the noise, and the likelihood is maximised again.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import weighted_mean
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._ops.columns import Columns
from ..._ops.label_noise import Noise, Scored, chances_of, maximise, with_rates
from ..._solvers import probe
from ..._solvers.folds import FOLDS
from .hypotheses import Choice, belief_in, choose_noise, least_sharpness
from .noise import labels_of, one_hot
from .prototypes import prototype_scores
from .sketch import standardized
from .vicinity import Vicinity

_LOGIT = 4.0  # of a unanimous vote and of the prototypes' reach, which puts them on a logit scale
_WIDEST_GAP = 60.0  # between logits
_BY_DUMMIES = 0.2  # share of the classes' separation, from which a gap may be the dummies' own


class Trial(NamedTuple):
    """What is known of a sample.

    Attributes:
        rows: for the softmax.
        labels: ``(B, n)``.
        weights: ``(B, n)`` as observations.
        given: ``(B, g, k, n)`` scores that came with the rows, such as a network's.
        local: ``(B, 1 or 2, k, n)`` votes and then any prototypes' scores. Only the sample has them.
        gaps: ``(B,)``, whether a gap between the classes' scores is to be believed.
    """

    rows: probe.Validation
    labels: Tensor
    weights: Tensor
    given: Tensor
    local: Tensor
    gaps: Tensor

    def take(self, problems: Tensor) -> Trial:
        return Trial(self.rows.take(problems), *(part[problems] for part in self[1:]))

    def scored(self, held: probe.HeldOut, weights: Tensor) -> Scored:
        k, g = held.logits.shape[1], self.given.shape[1]
        scores = bounded(torch.cat([held.logits[:, None], self.given, self.local], 1))
        # A common class makes a gap of its own in a softmax, and votes are often unanimous.
        members = one_hot(self.labels, weights, k)
        balanced = (members / members.sum(-1, keepdim=True).clamp_min(1)).sum(1)[:, None, None]
        linear = scores[:, : 1 + g] - weighted_mean(scores[:, : 1 + g], balanced)
        others = torch.cat([linear, self.local[:, :1] * 0, self.local[:, 1:]], 1)
        least = least_sharpness(others, weights) * self.gaps[:, None]
        return Scored(scores, self.labels, weights, least)


class Assessment(NamedTuple):
    """The softmax's folds, the model, and the ``(B,)`` degree to which its noise is believed."""

    held: probe.HeldOut
    model: Noise
    belief: Tensor
    converged: Tensor
    n_iter: Tensor


def bounded(scores: Tensor) -> Tensor:
    return (scores - scores.amax(2, keepdim=True)).clamp_min(-_WIDEST_GAP)


def local_scores(sketch: Problem, columns: Columns, vicinity: Vicinity) -> Tensor:
    """:attr:`Trial.local`. For two classes in few columns, prototypes add nothing to a softmax."""
    votes, k = vicinity.votes, vicinity.votes.shape[1]
    if k == 2 and sketch.d < probe.MANY_COLUMNS:
        return _LOGIT * votes[:, None]
    z, labels = standardized(sketch, columns), labels_of(sketch, k)
    prototypes = prototype_scores(z, labels, vicinity.weights, vicinity.folds, k)
    return _LOGIT * torch.stack([votes, prototypes], 1)


def has_real_gaps(sample: Problem, dummy: Tensor, k: int) -> Tensor:
    """A dummy column that predicts the label splits the scores in two, however unsure they are. So
    dummies must have little of the sum of squares between the classes."""
    members = one_hot(labels_of(sample, k), sample.weights, k)
    sizes, (mean, square) = members.sum(-1, keepdim=True), sample.rows.moments(sample.weights)
    between = ((sample.rows.adjoint(members) - sizes * mean[:, None]).square() / positive(sizes)).sum(1)
    between = (between / positive(square - mean.square()) * (square > mean.square()))[:, : sample.d]
    return (between * dummy).sum(-1) < _BY_DUMMIES * between.sum(-1)


class _State(NamedTuple):
    choice: Choice
    found: Assessment


_DESC = True


def _through_the_noise(beyond: bool, trial: Trial, state: _State) -> _State:
    choice, first = state
    rates = choice.model.transition
    rows = trial.rows._replace(chances=chances_of(trial.labels, rates), noisy=True)
    held = probe.refit(rows._replace(search=rows.search & _DESC), first.held)
    sharpness = torch.cat([torch.ones_like(rates[:, :1, 0]), choice.model.sharpness[:, 1:] / 2], 1)
    fixed = torch.zeros(len(rates), 2, dtype=torch.bool, device=rates.device)
    start = Noise(sharpness, choice.model.offsets * 0, rates)
    fit = maximise(trial.scored(held, trial.weights * rows.scored()), start, fixed)
    belief = belief_in(choice, fit.likelihood)
    if beyond or rows.used < FOLDS:
        trial = trial._replace(local=trial.local * (not beyond))
        fit = maximise(trial.scored(held, trial.weights), start, fixed)
    found = Assessment(held, fit.model, belief, fit.converged, fit.n_iter)
    return _State(choice, loop.merge(belief > 0, found, first))


def assess(trial: Trial, beyond: bool, presumed: bool = False) -> Assessment:
    """With ``beyond``, the model must serve rows outside the sample, so it uses no local score."""
    held = probe.cross_validate(trial.rows)
    rows = trial.scored(held, trial.weights * trial.rows.scored())
    robust = rows.scores.shape[1] - 1 if trial.local.shape[1] > 1 else 0
    choice = choose_noise(rows, robust, presumed)
    zero = torch.zeros_like(choice.none)
    first = Assessment(held, choice.model, zero, zero == 0, zero.long())
    return loop.revise(choice.promising, partial(_through_the_noise, beyond), trial, _State(choice, first)).found
