"""The judge of labels, for two classes or many. ``docs/labels.md`` gives the whole account.

Where no noise is found, the labels stand. Otherwise each row learns the posterior of its true
class, whose mean at any place is the true classes' probability there, so the fit is not biased.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import weighted_mean
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._input.options import Options
from ..._input.screen import Screened
from ..._ops.softmax import Labels, logits_of
from ..._solvers import probe, validation
from ..._solvers.classifier import Lesson
from ..._solvers.penalty import has_few_rows
from ..poison.backdoor import find_backdoors
from ..poison.funnels import find_funnels
from ..poison.search import Poison
from ..verdict import Evidence, Verdict, all_clean
from . import noise
from .assessment import Assessment, Trial, assess, bounded, trial_of
from .noise import labels_of
from .proposal import Proposal, classes_in, sample_size, sketched
from .sketch import scales_of
from .vicinity import vicinity_of

_BELIEVED, _DISBELIEF = 0.45, 5.0  # under that belief, the odds fall as this power of it
_TRUSTED = 0.1  # chance of its own label, from which a row takes part in the search for backdoors


def given_targets(screened: Screened, weights: Tensor, k: int) -> Tensor:
    """``(B, k, n)``: the labels as they came, hard or soft, times ``weights``."""
    if screened.soft is None:
        return noise.one_hot(labels_of(screened.problem, k), weights, k)
    return screened.soft * weights[:, None]


def _sample_targets(screened: Screened, sample: Problem, k: int) -> Tensor:
    """The same for the rows of the sample, without weights."""
    if screened.soft is None:
        return noise.one_hot(labels_of(sample, k), torch.ones_like(sample.weights), k)
    return replace(screened.problem.bare(), y=screened.soft).sample(sample.n).y


def _needs_search(problem: Problem, options: Options) -> Tensor:
    return has_few_rows(problem) | (options.loss == "cross_entropy")


def _validated(proposal: Proposal, chances: Tensor, search: Tensor, targets: Tensor) -> Lesson:
    """The lesson of all rows' ``targets``, with the penalty that suits the sample's ``chances``."""
    folds = vicinity_of(proposal.sketch, proposal.columns, chances.shape[1]).folds
    rows = validation.prepare(proposal.sample, folds, chances, search)
    held = validation.cross_validate(rows)
    return Lesson(targets, held.penalty, held.mean_fit, rows.moment)


def unjudged(screened: Screened, options: Options) -> Verdict:
    """The given labels, and the penalty that suits them."""
    problem, k = screened.problem, classes_in(options)
    size, targets = sample_size(problem, k), given_targets(screened, problem.weights, k)
    if options.l2 is None and bool((search := _needs_search(problem, options)).any()):
        proposal = sketched(problem, size)
        chances = _sample_targets(screened, proposal.sample, k)
        lesson = _validated(proposal, chances, search, targets)
    else:
        theta = probe.constant_probe(problem, Labels(targets, torch.ones_like(targets[:, :1])))
        moment = probe.second_moment(problem.sample(size))
        lesson = Lesson(targets, validation.weak_penalty(problem), theta, moment)
    return all_clean(problem.weights)._replace(labels=labels_of(problem, k), lesson=lesson)


class _Posterior(NamedTuple):
    """The true class, given the features and the label.

    Attributes:
        right: ``(B, n)`` chance that it is the label, as far as the noise is believed.
        others: ``(B, k, n)`` chances of the other classes, likewise.
        odds: ``(B, n)`` log-odds that the label is wrong, if there is noise.
    """

    right: Tensor
    others: Tensor
    odds: Tensor


def _posterior(found: Assessment, logits: Tensor, labels: Tensor) -> _Posterior:
    truth = noise.posterior(logits, labels, found.model.transition)
    belief = found.belief[:, None]
    right = 1 - belief + belief * noise.of_label(truth, labels)
    others = truth.scatter(1, labels[:, None], 0) * belief[..., None]
    return _Posterior(right, others, noise.wrong_odds(truth, labels))


class _Judged(NamedTuple):
    """A sample's trial and assessment, and its rows' logits and posterior under that."""

    trial: Trial
    found: Assessment
    logits: Tensor
    posterior: _Posterior


def _judge_sample(screened: Screened, options: Options, proposal: Proposal) -> _Judged:
    """A soft label is evidence as far as its largest class leads, so a tie is next to none."""
    problem, sample, k = screened.problem, proposal.sample, classes_in(options)
    if screened.soft is not None:
        first, second = _sample_targets(screened, sample, k).topk(2, 1).values.unbind(1)
        proposal = proposal.weighted((first - second).clamp_min(1e-3))
    trial = trial_of(proposal, k, _needs_search(problem, options))
    found = assess(trial, sample.n < problem.n)
    logits = found.model.logits(trial.scores(found.held))
    return _Judged(trial, found, logits, _posterior(found, logits, trial.labels))


def _backdoors(
    problem: Problem, options: Options, proposal: Proposal, judged: _Judged
) -> Poison | None:
    """No trigger can hide in a few measured columns, and every dummy column looks like one."""
    k, sample = classes_in(options), proposal.sample
    sought = ((~proposal.dummy).sum(-1, keepdim=True) >= probe.MANY_COLUMNS) & options.seeks_poison
    if options.loss != "cross_entropy" or problem.wide or not bool(sought.any()):
        return None
    poison = find_backdoors(problem, sample, judged.posterior.right > _TRUSTED, k)
    poison = poison or find_funnels(problem, sample, judged.trial.local[:, -1])
    return poison and Poison(poison.of_sample & sought, poison.of_whole & sought)


def _lesson(screened: Screened, proposal: Proposal, judged: _Judged, targets: Tensor) -> Lesson:
    """Labels that have been mended need less of a penalty, so that is chosen again."""
    rows, (right, others, _) = judged.trial.rows, judged.posterior
    chances = _sample_targets(screened, rows.sample, others.shape[1]) * right[:, None] + others
    if screened.soft is not None:  # the judge's own softmax saw only the largest classes
        return _validated(proposal, chances, rows.search, targets)
    needed = rows.search & (judged.found.belief > 0)
    held = loop.revise(needed, validation.refit, rows._replace(chances=chances), judged.found.held)
    return Lesson(targets, held.penalty, held.mean_fit, rows.moment)


def _all_rows(problem: Problem, judged: _Judged, k: int) -> tuple[Tensor, Tensor, _Posterior]:
    """Of each row: its likeliest class, scores to rank it by, and its posterior."""
    trial, found, logits, posterior = judged
    noisy = found.belief[:, None] > 0
    if trial.rows.sample.n < problem.n:
        scores = bounded(logits_of(problem, found.held.mean_fit, k).float())
        logits = found.model._replace(sharpness=found.model.sharpness[:, :1]).logits(scores)
        guess = torch.where(noisy, logits.max(1).indices, scores[:, 0].max(1).indices)
        return guess, scores[:, 0], _posterior(found, logits, labels_of(problem, k))
    guess = torch.where(noisy, logits.max(1).indices, found.held.logits.max(1).indices)
    # A softmax learns the faults of a rule or a crowd more readily than the local scores do.
    local = trial.local.sum(1) + (found.held.logits if trial.local.shape[1] == 1 else 0)
    return problem.local(guess), problem.local(local), _Posterior(*map(problem.local, posterior))


def _ranks(problem: Problem, logits: Tensor, labels: Tensor) -> Tensor:
    """Log-odds under 0 that order the labels where no noise was found.

    The classes are taken to be equally likely, since rules and crowds overuse their default label.
    """
    weights = problem.weights[:, None].to(logits)
    logits = logits - weighted_mean(logits, weights, problem.shards)
    return noise.under_zero(noise.wrong_odds(logits.softmax(1), labels).to(problem.weights))


def flag(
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


def _flips(found: Assessment) -> Tensor:
    """See ``Verdict.flips``."""
    used = found.model.transition * found.belief[:, None, None]
    likeliest = found.counts / positive(found.counts.sum(-1, keepdim=True))
    return torch.stack([used, likeliest], 1).flip(-1).diagonal(dim1=-2, dim2=-1)


def _evidence(problem: Problem, proposal: Proposal, judged: _Judged, beyond: Tensor) -> Evidence:
    """Where the sample does not hold every row, there are only the softmax's logits ``beyond``."""
    logits, local = beyond, beyond[:, None][:, :0]
    if proposal.sample.n == problem.n:
        logits, local = problem.local(judged.found.held.logits), problem.local(judged.trial.local)
    scales = scales_of(proposal.sketch, proposal.columns)
    return Evidence(logits, local, judged.found.belief, proposal.project, *scales)


def judge_labels(screened: Screened, options: Options, proposal: Proposal) -> Verdict:
    problem, k = screened.problem, classes_in(options)
    judged = _judge_sample(screened, options, proposal)
    if poison := _backdoors(problem, options, proposal, judged):
        proposal = proposal.without(*poison)
        judged = _judge_sample(screened, options, proposal)

    labels, removed, found = labels_of(problem, k), proposal.removed, judged.found
    guess, ranked, (right, others, odds) = _all_rows(problem, judged, k)
    belief = found.belief[:, None]
    odds = (odds + _DISBELIEF * (belief / _BELIEVED).clamp(1e-6, 1).log()).to(problem.weights)
    odds = torch.where(belief > 0, odds, _ranks(problem, ranked, labels))
    odds, flagged = flag(problem, odds, removed, options)

    # A suspect that a class's minimum or the caller's bound has spared keeps its label whole.
    spared, present = (odds >= 0) & ~flagged, problem.weights * ~(removed & flagged)
    kept = present * torch.where(spared, 1, right)
    targets = given_targets(screened, kept, k) + others * (present * ~spared)[:, None]
    outliers = flagged & (problem.weights > 0)
    return Verdict(
        weights=kept * ~flagged,
        outliers=outliers,
        poison=outliers & removed,
        scores=odds,
        cutoff=torch.zeros_like(problem.total),
        converged=found.converged,
        n_iter=found.n_iter,
        flips=_flips(found).to(odds) if k == 2 else None,
        labels=torch.where(flagged, torch.where(removed, guess, others.max(1).indices), labels),
        lesson=_lesson(screened, proposal, judged, targets),
        evidence=_evidence(problem, proposal, judged, ranked),
    )
