"""The judge of labels, for two classes or many.

Every row is scored by classifiers that never saw it. If those scores show no noise, the labels
stand. Otherwise the softmax is refitted through the noise, and each row learns its posterior.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import weighted_mean
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._input.options import Options
from ..._input.screen import Screened
from ..._solvers import probe
from ..._solvers.classifier import Lesson
from ..._solvers.folds import FOLDS, folds_of
from ..._solvers.penalty import Penalty, has_few_rows
from ..._solvers.softmax import Labels, logits_of
from ..verdict import Verdict, all_clean
from . import noise
from .hypotheses import Noise, Scored, choose_noise, first_noise, fit_noise
from .noise import labels_of
from .proposal import Proposal, classes_in, subsample

_WEAK_PRIOR = 0.25  # precision for two classes with plenty of rows; it keeps separable fits finite
_CAUTION = 0.85  # of the estimated rates, which count some misfit as noise too
_VOTE_LOGIT = 4.0  # of a unanimous vote, which puts it on the other scores' scale
_LEAST_VOTE = 0.02
_RECALIBRATIONS, _REFIT_MARGIN = 5, 2.0  # rounds, and nats
_RAMP = 0.1  # of chances about a half, so that rounding cannot switch a row's share on or off


class _Trial(NamedTuple):
    """The cross-validation, the prototypes' logits, the neighbours' votes, the dummy columns,
    and where the penalty is to be searched for."""

    rows: probe.Validation
    prototypes: Tensor
    votes: Tensor
    dummy: Tensor
    search: Tensor

    def take(self, problems: Tensor) -> _Trial:
        return _Trial(self.rows.take(problems), *(part[problems] for part in self[1:]))

    def scores(self, held: probe.HeldOut) -> Tensor:
        scores = torch.stack([held.logits, self.prototypes, _VOTE_LOGIT * self.votes], 1)
        return scores.sub_(scores.amax(2, keepdim=True)).clamp_min_(-noise.WIDEST_GAP)

    def scored(self, held: probe.HeldOut) -> Scored:
        sample, k = self.rows.sample, held.logits.shape[1]
        return Scored(self.scores(held), labels_of(sample, k), sample.weights, self.least_mix(held))

    def least_mix(self, held: probe.HeldOut) -> Tensor:
        """What a clear gap between the classes implies for each classifier's sharpness.

        Dummy columns, and the cosines of a few columns, make gaps of their own.
        """
        sample, k = self.rows.sample, held.logits.shape[1]
        dummies = torch.nn.functional.pad(self.dummy, (0, int(sample.bias)))[:, None]
        logits = held.logits - sample.rows.forward(_mean_fit(held) * dummies)
        linear = noise.least_balanced_sharpness(logits, labels_of(sample, k), sample.weights)
        cosine = none = torch.zeros_like(linear)
        if sample.d >= probe.MANY_COLUMNS:
            many = (~self.dummy).sum(-1) >= probe.MANY_COLUMNS
            cosine = noise.least_sharpness(self.prototypes, sample.weights) * many
        return torch.stack([linear, cosine, none], 1)


def _mean_fit(held: probe.HeldOut) -> Tensor:
    return held.theta.unflatten(1, (FOLDS, -1)).mean(1)


class _Beliefs(NamedTuple):
    held: probe.HeldOut
    model: Noise


def _weak(sample: Problem) -> Penalty:
    return Penalty(torch.full_like(sample.total, _WEAK_PRIOR), sample.total < 0)


def _validation(sample: Problem, k: int, folds: Tensor) -> probe.Validation:
    given = noise.one_hot(labels_of(sample, k), torch.ones_like(sample.weights), k)
    return probe.Validation(sample, folds, probe.second_moment(sample), given)


def _needs_search(sample: Problem, options: Options) -> Tensor:
    return has_few_rows(sample) | (options.loss == "cross_entropy")


def _hold_out(rows: probe.Validation, search: Tensor) -> probe.HeldOut:
    def weak(rows: probe.Validation) -> probe.HeldOut:
        return probe.hold_out(rows, _weak(rows.sample), None, probe.REFIT_STEPS)

    return loop.branch(search, probe.cross_validate, weak, rows)


def _lesson(targets: Tensor, held: probe.HeldOut, moment: Tensor) -> Lesson:
    return Lesson(targets, held.penalty, _mean_fit(held), moment)


def given_targets(screened: Screened, weights: Tensor, k: int) -> Tensor:
    """``(B, k, n)``: the labels as they came, hard or soft, times ``weights``."""
    if screened.soft is None:
        return noise.one_hot(labels_of(screened.problem, k), weights, k)
    return screened.soft * weights[:, None]


def unjudged(screened: Screened, options: Options) -> Verdict:
    """The given labels, and the penalty that suits them."""
    problem, k = screened.problem, classes_in(options)
    sample, targets = subsample(problem, k), given_targets(screened, problem.weights, k)
    rows = _validation(sample, k, folds_of(sample, labels_of(sample, k)))
    search = _needs_search(sample, options) & (options.l2 is None)
    if bool(search.any()):
        lesson = _lesson(targets, _hold_out(rows, search), rows.moment)
    else:
        theta = probe.constant_probe(sample, Labels(rows.chances, sample.weights[:, None]))
        lesson = Lesson(targets, _weak(sample), theta, rows.moment)
    return all_clean(problem.weights)._replace(labels=labels_of(problem, k), lesson=lesson)


def _relearn(trial: _Trial, beliefs: _Beliefs) -> _Beliefs:
    """Refit each fold by the likelihood of its noisy labels. Rows that are now known for noise no
    longer ask for a strong penalty."""
    old, model = beliefs
    labels = labels_of(trial.rows.sample, old.logits.shape[1])
    rows = trial.rows._replace(chances=noise.chances_of(labels, model.transition), noisy=True)
    held = probe.refit(rows, old, trial.search)
    mix = torch.stack([torch.ones_like(held.loss), model.mix[:, 1] / 2, model.mix[:, 2]], 1)
    scored = trial.scored(held)
    new = fit_noise(scored, first_noise(scored, "fixed", mix, model.transition), _RECALIBRATIONS)
    # Between distinct classes that likelihood is nearly flat, and the refit may drift.
    distinct = trial.least_mix(old)[:, 0] > 1
    better = ~distinct | (new.likelihood > model.likelihood + _REFIT_MARGIN)
    held = held._replace(logits=loop.merge(better, held.logits, old.logits))
    return _Beliefs(held, loop.merge(better, new, model))


def _rates(model: Noise, inflow: Tensor) -> Tensor:
    """The matrix to judge by: the cautious rates, and those into the classes that draw labels."""
    identity = torch.eye(inflow.shape[-1], dtype=inflow.dtype, device=inflow.device)
    wrong = (_CAUTION * model.transition + inflow[:, None]) * (1 - identity)
    return wrong + torch.diag_embed((1 - wrong.sum(-1)).clamp_min(0.05))


def _ranks(problem: Problem, logits: Tensor, labels: Tensor) -> Tensor:
    """Log-odds under 0 that order the labels where no noise was found.

    The classes are taken to be equally likely, since rules and crowds overuse their default label.
    """
    logits = logits - weighted_mean(logits, problem.weights[:, None], problem.shards)
    return noise.under_zero(noise.wrong_odds(logits.softmax(1), labels))


def _lost_to_flags(prior: Tensor, rates: Tensor) -> Tensor:
    """``(B, k, n)``: the right labels that flags are expected to take, per row that stays.

    Those are the honest surprises, so a fit without them is too sure. The rows that stay at the
    same place carry them instead.
    """
    seen, right = rates.mT @ prior, prior.mul_(rates.diagonal(dim1=-2, dim2=-1)[..., None])
    flagged = (0.5 - right / positive(seen)).div_(_RAMP).add_(0.5).clamp_(0, 1)
    staying = seen.addcmul_(seen, flagged, value=-1).sum(1, keepdim=True)
    return right.mul_(flagged).div_(staying.clamp_min_(0.25))


def _flag(
    problem: Problem, odds: Tensor, removed: Tensor, options: Options
) -> tuple[Tensor, Tensor]:
    """The rows' final log-odds, and their flags. No class is wiped out."""
    k, weights = classes_in(options), problem.weights * ~removed
    spared = noise.class_minimum(odds, labels_of(problem, k), weights, k, problem.shards)
    odds = odds.masked_fill(spared, 0).minimum(odds)
    odds = torch.where(removed, noise.CERTAIN + odds.clamp_min(-noise.CERTAIN * 5) / 10, odds)
    if options.contamination is None:
        return odds, odds > 0
    return odds, (odds > 0) & (problem.keep(odds, options.contamination) == 0)


def judge_labels(screened: Screened, options: Options, proposal: Proposal) -> Verdict:
    problem, sample, k = screened.problem, proposal.sample, classes_in(options)
    rows, whole = _validation(sample, k, proposal.folds), sample.n == problem.n
    trial = _Trial(
        rows, proposal.logits, proposal.votes, proposal.dummy, _needs_search(sample, options)
    )
    held = _hold_out(rows, trial.search)
    model, noisy = choose_noise(trial.scored(held))
    if not whole:  # only the softmax can score rows beyond the sample
        trial = trial._replace(prototypes=trial.prototypes * 0, votes=trial.votes * 0)
        model = model._replace(likelihood=model.likelihood - torch.inf)
    held, model = loop.revise(noisy, _relearn, trial, _Beliefs(held, model))
    lesson, labels = _lesson(problem.y, held, rows.moment), labels_of(problem, k)
    if whole:
        logits = problem.local(model.logits(trial.scores(held)))
    else:
        logits = logits_of(problem, lesson.theta, k)
        logits = model._replace(mix=model.mix[:, :1].where(noisy[:, None], 1)).logits(logits)

    rates, guess = _rates(model, proposal.inflow), logits.max(1).indices
    doubted = (rates.sum(1) > rates.diagonal(dim1=-2, dim2=-1)).gather(-1, labels)
    # A softmax learns the faults of a rule or a crowd more readily than these two do.
    local = proposal.logits + (proposal.votes + _LEAST_VOTE).log()
    ranks = _ranks(problem, problem.local(local) if whole else logits, labels)
    truth = noise.posterior(logits, labels, rates)
    lost = _lost_to_flags(logits.softmax(1), rates)
    del logits
    odds = torch.where(doubted, noise.wrong_odds(truth, labels), ranks)
    odds, flagged = _flag(problem, odds, proposal.removed, options)

    believed = ~doubted | ((odds >= 0) & ~flagged)
    kept = problem.weights * torch.where(believed, 1, noise.of_label(truth, labels)) * ~flagged
    best = torch.where(proposal.removed, guess, truth.max(1).indices)
    others = problem.weights * ~(believed | proposal.removed)
    targets = truth.scatter_(1, labels[:, None], 0).mul_(others[:, None])
    targets.addcmul_(
        lost, (problem.weights * ~(flagged | proposal.removed) * noisy[:, None])[:, None]
    )
    outliers = flagged & (problem.weights > 0)
    return Verdict(
        weights=kept,
        outliers=outliers,
        poison=outliers & proposal.removed,
        scores=odds,
        cutoff=torch.zeros_like(problem.total),
        flips=model.transition.flip(-1).diagonal(dim1=-2, dim2=-1) if k == 2 else None,
        labels=torch.where(flagged, best, labels),
        lesson=lesson._replace(targets=targets.add_(given_targets(screened, kept, k))),
    )
