"""The judge of labels, for two classes or many.

Where no noise is found, the labels stand. Otherwise each row learns the posterior of its true
class, whose mean at any place is the true classes' probability there, so the fit is not biased.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import weighted_mean
from ..._core.problem import Problem
from ..._input.options import Options
from ..._input.screen import Screened
from ..._ops.softmax import Labels, logits_of
from ..._solvers import probe
from ..._solvers.classifier import Lesson
from ..._solvers.penalty import has_few_rows
from ..poison.backdoor import find_backdoors
from ..poison.funnels import find_funnels
from ..verdict import Verdict, all_clean
from . import noise
from .assessment import Assessment, Trial, assess, bounded, has_real_gaps, local_scores
from .noise import labels_of
from .proposal import Proposal, classes_in, sample_size, sketched
from .vicinity import vicinity_of

_THIRD = True
_TRUSTED = 0.1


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


def _lead(targets: Tensor) -> Tensor:
    """How far a soft label's largest class is ahead. A row without a lead says nothing of noise."""
    best = targets.topk(2, 1).values
    return best[:, 0] - best[:, 1]


def _needs_search(problem: Problem, options: Options) -> Tensor:
    return has_few_rows(problem) | (options.loss == "cross_entropy")


def unjudged(screened: Screened, options: Options) -> Verdict:
    """The given labels, and the penalty that suits them."""
    problem, k = screened.problem, classes_in(options)
    size, targets = sample_size(problem, k), given_targets(screened, problem.weights, k)
    if options.l2 is None and bool((search := _needs_search(problem, options)).any()):
        (sample, sketch, columns, *_), _ = sketched(problem, size)
        folds = vicinity_of(sketch, columns, k).folds
        rows = probe.validation(sample, folds, _sample_targets(screened, sample, k), search)
        held = probe.cross_validate(rows)
        lesson = Lesson(targets, held.penalty, held.mean_fit, rows.moment)
    else:
        theta = probe.constant_probe(problem, Labels(targets, torch.ones_like(targets[:, :1])))
        moment = probe.second_moment(problem.sample(size))
        lesson = Lesson(targets, probe.weak_penalty(problem), theta, moment)
    return all_clean(problem.weights)._replace(labels=labels_of(problem, k), lesson=lesson)


def _ranks(problem: Problem, logits: Tensor, labels: Tensor) -> Tensor:
    """Log-odds under 0 that order the labels where no noise was found.

    The classes are taken to be equally likely, since rules and crowds overuse their default label.
    """
    logits = logits - weighted_mean(logits, problem.weights[:, None], problem.shards)
    return noise.under_zero(noise.wrong_odds(logits.softmax(1), labels))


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


def _trusted(trial: Trial, found: Assessment) -> Tensor:
    logits = found.model.logits(bounded(torch.cat([found.held.logits[:, None], trial.local], 1)))
    truth = noise.posterior(logits, trial.labels, found.model.transition)
    return (noise.of_label(truth, trial.labels) > _TRUSTED) | (found.belief[:, None] == 0)


def _assessed(screened: Screened, options: Options, proposal: Proposal) -> tuple[Trial, Assessment]:
    problem, k, (sample, sketch, columns, dummy, _) = screened.problem, classes_in(options), proposal
    given = _sample_targets(screened, sample, k)
    vicinity = vicinity_of(sketch, columns, k)
    rows = probe.validation(sample, vicinity.folds, given, _needs_search(problem, options))
    if screened.soft is not None:
        sketch = sketch.with_weights(sketch.weights * _lead(given))
        vicinity = vicinity_of(sketch, columns, k)
    local = local_scores(sketch, columns, vicinity)
    gaps = has_real_gaps(sample, dummy, k)
    trial = Trial(rows, labels_of(sample, k), vicinity.weights, local[:, :0], local, gaps)
    return trial, assess(trial, sample.n < problem.n)


def judge_labels(screened: Screened, options: Options, proposal: Proposal) -> Verdict:
    problem, k = screened.problem, classes_in(options)
    trial, found = _assessed(screened, options, proposal)
    if options.loss == "cross_entropy" and not problem.wide:
        backdoors = find_backdoors(problem, proposal.sample, _trusted(trial, found), k)
        if backdoors := backdoors or find_funnels(problem, proposal.sample, trial.local[:, -1]):
            proposal = proposal.without(*backdoors)
            trial, found = _assessed(screened, options, proposal)
    (held, model, belief, converged, n_iter), rows, local = found, trial.rows, trial.local
    labels, removed, beyond = labels_of(problem, k), proposal.removed, proposal.sample.n < problem.n
    if beyond:
        scores = bounded(logits_of(problem, held.mean_fit, k))
        model, plain = model._replace(sharpness=model.sharpness[:, :1]), scores[:, 0]
    else:
        scores = problem.local(bounded(torch.cat([held.logits[:, None], local], 1)))
        # A softmax learns the faults of a rule or a crowd more readily than the other two do.
        plain = scores[:, -2:].sum(1)
    noisy, ranks = (belief > 0)[:, None], _ranks(problem, plain, labels)
    truth = noise.posterior(model.logits(scores), labels, model.transition)
    guess = torch.where(noisy, model.logits(scores).max(1).indices, scores[:, 0].max(1).indices)
    # The chance that the row's true class is each of the others.
    others = truth.scatter(1, labels[:, None], 0) * belief[:, None, None]
    right = 1 - belief[:, None] + belief[:, None] * noise.of_label(truth, labels)
    odds = (others.sum(1).clamp_min(1e-30) / right.clamp_min(1e-30)).log()
    odds, flagged = _flag(problem, torch.where(noisy, odds, ranks), removed, options)

    believed, present = (odds >= 0) & ~flagged, problem.weights * ~(removed & flagged)
    kept = present * torch.where(believed, 1, right)
    targets = given_targets(screened, kept, k) + others * (present * ~believed)[:, None]
    if _THIRD and not beyond:
        soft = targets / targets.sum(1, keepdim=True).clamp_min(1e-12)
        held = loop.revise(noisy[:, 0] & rows.search, probe.retune, rows._replace(chances=soft), held)
    outliers = flagged & (problem.weights > 0)
    flips = model.transition.flip(-1).diagonal(dim1=-2, dim2=-1) * belief[:, None]
    return Verdict(
        weights=kept * ~flagged,
        outliers=outliers,
        poison=outliers & removed,
        scores=odds,
        cutoff=torch.zeros_like(problem.total),
        converged=converged,
        n_iter=n_iter,
        flips=flips if k == 2 else None,
        labels=torch.where(flagged, torch.where(removed, guess, others.max(1).indices), labels),
        lesson=Lesson(targets, held.penalty, held.mean_fit, rows.moment),
    )
