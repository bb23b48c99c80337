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
from ..._ops.label_noise import Noise, Scored, chances_of, maximise
from ..._solvers import validation
from ..._solvers.folds import FOLDS
from ..._solvers.probe import MANY_COLUMNS
from .hypotheses import Choice, cautious, choose_noise, least_sharpness, typical_pairs
from .noise import class_sizes, labels_of, one_hot
from .proposal import Proposal
from .prototypes import prototype_scores
from .sketch import standardized
from .vicinity import vicinity_of

_LOGIT = 4.0  # of a unanimous vote and of the prototypes' reach, which puts them on a logit scale
_WIDEST_GAP = 60.0  # between logits
_BY_DUMMIES = 0.2  # share of the classes' separation, from which a gap may be the dummies' own


class Trial(NamedTuple):
    """What is known of a sample. Scores are in float32.

    Attributes:
        rows: for the softmax.
        labels: ``(B, n)``.
        weights: ``(B, n)`` as observations.
        given: ``(B, g, k, n)`` scores that came with the rows, such as a network's.
        local: ``(B, 1 or 2, k, n)`` votes, then any prototypes' scores. Only the sample has them.
        gaps: ``(B,)``, whether a gap between the classes' scores is to be believed.
    """

    rows: validation.Validation
    labels: Tensor
    weights: Tensor
    given: Tensor
    local: Tensor
    gaps: Tensor

    def take(self, problems: Tensor) -> Trial:
        return Trial(self.rows.take(problems), *(part[problems] for part in self[1:]))

    def scores(self, held: validation.HeldOut) -> Tensor:
        """``(B, m, k, n)``: the softmax's, the given ones, and the local ones."""
        return torch.cat([bounded(held.logits[:, None].float()), self.given, self.local], 1)

    def scored(self, held: validation.HeldOut, everywhere: bool = False) -> Scored:
        """The rows that the trial's folds leave out, or all if the softmax is held out
        ``everywhere``."""
        scores, labels, weights = self.scores(held), self.labels, self.weights
        if self.rows.used < FOLDS and not everywhere:
            inside = self.rows.scored()
            index = loop.first(inside, int(inside.sum(-1).amax()))
            scores = scores.take_along_dim(index[:, None, None], -1)
            labels, weights = labels.gather(-1, index), (weights * inside).gather(-1, index)
        # A common class makes a gap of its own in a softmax, and votes are often unanimous.
        sizes, g = class_sizes(weights, labels, scores.shape[2]), self.given.shape[1]
        balanced = (weights / sizes.clamp_min(1).gather(-1, labels))[:, None, None]
        linear = scores[:, : 1 + g] - weighted_mean(scores[:, : 1 + g], balanced)
        least = [least_sharpness(part, weights) for part in (linear, scores[:, 2 + g :])]
        least.insert(1, torch.zeros_like(weights[:, :1]))
        return Scored(scores, labels, weights, torch.cat(least, 1) * self.gaps[:, None])


class Assessment(NamedTuple):
    """The softmax's folds, the model, and the ``(B,)`` degree to which its noise is believed.

    ``counts`` are those of the maximum, before any caution.
    """

    held: validation.HeldOut
    model: Noise
    belief: Tensor
    counts: Tensor
    converged: Tensor
    n_iter: Tensor


def bounded(scores: Tensor) -> Tensor:
    return (scores - scores.amax(2, keepdim=True)).clamp_min(-_WIDEST_GAP)


def _has_real_gaps(sample: Problem, dummy: Tensor, k: int) -> Tensor:
    """A dummy column that predicts the label splits the scores in two, however unsure they are. So
    dummies must have little of the sum of squares between the classes."""
    members = one_hot(labels_of(sample, k), sample.weights, k)
    sizes, (mean, square) = members.sum(-1, keepdim=True), sample.moments
    excess, variance = sample.rows.adjoint(members) - sizes * mean[:, None], square - mean.square()
    between = (excess.square() / positive(sizes)).sum(1) / positive(variance)
    between = torch.where(variance > 0, between, 0)[:, : sample.d]
    return (between * dummy).sum(-1) < _BY_DUMMIES * between.sum(-1)


def trial_of(proposal: Proposal, k: int, search: Tensor) -> Trial:
    """``search`` says where the penalty is to be chosen."""
    sample, sketch, columns, dummy, *_ = proposal
    vicinity, labels = vicinity_of(sketch, columns, k), labels_of(sample, k)
    targets = one_hot(labels, torch.ones_like(sample.weights), k)
    rows = validation.prepare(sample, vicinity.folds, targets, search)
    local = [vicinity.votes]
    if k > 2 or sketch.d >= MANY_COLUMNS:  # otherwise prototypes add nothing to a softmax
        z = standardized(sketch, columns)
        local.append(prototype_scores(z, labels, vicinity.weights, vicinity.folds, k))
    scores, gaps = bounded(_LOGIT * torch.stack(local, 1)), _has_real_gaps(sample, dummy, k)
    return Trial(rows, labels, vicinity.weights, scores[:, :0], scores, gaps)


class _State(NamedTuple):
    choice: Choice
    found: Assessment


def _through_the_noise(beyond: bool, trial: Trial, state: _State) -> _State:
    """Refit the softmax by the likelihood of the noisy labels, and maximise again.

    Rates for pairs can mimic misfit, so only the refitted softmax can vouch for them. The first
    softmax has also learned some of the flips, which the local scores still show. So those rates
    are averaged with the local scores' before the refit, and estimated again after it.
    """
    choice, first = state
    rates, paired = first.model.transition, choice.paired
    if any_paired := bool(paired.any()):
        typical = typical_pairs(trial.local.mean(1), trial.labels, trial.weights)
        rates = loop.merge(paired, rates.lerp(typical, 0.5), rates)
    chances = chances_of(trial.labels, rates).to(trial.rows.chances)
    rows = trial.rows._replace(chances=chances, noisy=True)
    # Where fits are costly, the penalty is only chosen again for the final one.
    rows = rows._replace(search=rows.search & (rows.used == FOLDS))
    held = validation.in_all_folds(rows, validation.refit(rows, first.held))
    sharpness = torch.cat([torch.ones_like(rates[:, :1, 0]), first.model.sharpness[:, 1:] / 2], 1)
    start = Noise(sharpness, first.model.offsets / 2, rates)
    fixed = torch.zeros(len(rates), 2, dtype=torch.bool, device=rates.device)
    fit = maximise(trial.scored(held), start, fixed)
    best = fit.likelihood.maximum(choice.fit.likelihood.masked_fill(paired, -torch.inf))
    if beyond or any_paired:
        final = trial._replace(local=trial.local * (not beyond)).scored(held, everywhere=True)
        again = maximise(final, start, fixed | paired[:, None])
        fit = loop.merge(paired, cautious(again), again if beyond else fit)
    ending = first.converged & fit.converged, first.n_iter + fit.n_iter
    found = Assessment(held, fit.model, choice.belief(best), first.counts, *ending)
    return _State(choice, loop.merge(found.belief > 0, found, first))


def assess(trial: Trial, beyond: bool, presumed: bool = False) -> Assessment:
    """With ``beyond``, the model must serve rows outside the sample, so it uses no local score."""
    held = validation.cross_validate(trial.rows)
    rows = trial.scored(held)
    robust = rows.scores.shape[1] - 1 if trial.local.shape[1] > 1 else 0
    choice = choose_noise(rows, robust, presumed)
    fit, none = choice.fit, torch.zeros_like(choice.enough)
    first = _State(choice, Assessment(held, fit.model, none, fit.counts, fit.converged, fit.n_iter))
    return loop.revise(choice.promising, partial(_through_the_noise, beyond), trial, first).found
