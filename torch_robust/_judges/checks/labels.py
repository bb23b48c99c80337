"""From the judge's verdict on the given labels to one that has learned from checked rows.

The first hypothesis is that the judge's posterior of the true classes is right. The second is the
model of ``truth.py``. It counts as far as it predicts the answers better, out of sample.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from ..._core.numeric import positive, ramp
from ..._core.problem import Problem
from ..._input.options import Options
from ..._solvers.penalty import Penalty
from ..labels import noise
from ..labels.judge import flag, given_targets
from ..labels.proposal import classes_in
from ..verdict import Evidence, Verdict
from .rows import Checks, Review, votes_on_poison
from .truth import OF_CONSTANT, OF_FEATURES, OF_LABEL, Truth, fit_truth

_LEAST_CHANCE = 1e-3  # of any class under a judge's score, so that one answer cannot decide alone
_MARGIN = 0.0, 4.0  # nats of gain, between which the second hypothesis comes to count in full
_RELAXED = 0.3  # times the penalty that suited the given labels, for labels that were mended


def _scores(evidence: Evidence, labels: Tensor, new: Tensor) -> Tensor:
    """``(B, j, k, n)``. The judge knows nothing of the ``(B, k)`` ``new`` classes, which no given
    label names, so they score as each row's own label does."""
    scores = torch.cat([evidence.logits.log_softmax(1)[:, None].to(labels), evidence.local], 1)
    scores = scores.clamp_min(math.log(_LEAST_CHANCE))
    own = (scores * labels[:, None]).sum(2, keepdim=True)
    return torch.cat([labels[:, None], torch.where(new[:, None, :, None], own, scores)], 1)


def _true_classes(
    sketch: Problem, evidence: Evidence, scores: Tensor, answers: Tensor, checks: Checks
) -> tuple[Tensor, Tensor]:
    """Every row's ``(B, k, n)`` logits, and the held-out log-likelihood of the ``answers``."""
    (j, k), mean = scores.shape[1:3], evidence.mean.mT
    scale = positive(evidence.scale.mT) * sketch.d**0.5 / OF_FEATURES
    seen, answers = checks.of(scores.flatten(1, 2)).unflatten(1, (j, k)), checks.of(answers)
    present = answers.sum(1, keepdim=True)
    z = ((checks.features(sketch) - mean) / scale).to(scores) * present
    regressors = torch.cat([z, OF_LABEL * seen[:, 0], OF_CONSTANT * present], 1)
    (weights, slopes), likelihood = fit_truth(seen, regressors, answers)

    # The features' part is one product with the rows, which may be streamed.
    of_features, of_others = slopes[..., : sketch.d], slopes[..., sketch.d :]
    theta = of_features[:, 0] / scale.mT
    linear = sketch.rows.forward(pad(theta, (0, int(sketch.bias)))) - theta @ mean
    others = pad(OF_LABEL * scores[:, 0], (0, 0, 0, 1), value=OF_CONSTANT)
    return Truth(weights, of_others).logits(scores, others)[:, 0] + linear.to(scores), likelihood


def _acquitted(verdict: Verdict, real: Tensor, labels: Tensor, weights: Tensor) -> Verdict:
    """The verdict, with the ``real`` poison back under its given labels."""
    assert verdict.lesson is not None and verdict.scores is not None
    targets = verdict.lesson.targets + labels * (weights * real)[:, None]
    return verdict._replace(
        weights=torch.where(real, weights, verdict.weights),
        poison=verdict.poison & ~real,
        scores=verdict.scores.masked_fill(real, -noise.CERTAIN / 2),
        lesson=verdict.lesson._replace(targets=targets),
    )


def _mixed_odds(first: Tensor, second: Tensor, belief: Tensor) -> Tensor:
    """The log-odds of ``(1 - belief) p + belief q``, from those of ``p`` and of ``q``."""

    def log_chance(sign: int) -> Tensor:
        rest = logsigmoid(sign * first) + (1 - belief).log()
        return rest.logaddexp(logsigmoid(sign * second) + belief.log())

    return torch.where(belief > 0, log_chance(1) - log_chance(-1), first)


def _flips(labels: Tensor, targets: Tensor, problem: Problem) -> Tensor:
    """See ``Verdict.flips``: the rates at which two classes' ``targets`` became their labels."""
    counts = problem.shards.inner(targets, labels)
    rates = (counts / positive(counts.sum(-1, keepdim=True))).flip(-1).diagonal(dim1=-2, dim2=-1)
    return torch.stack([rates, rates], 1)


def learn_labels(review: Review, options: Options, verdict: Verdict) -> Verdict:
    (given, mended, checked, wrong), evidence = review, verdict.evidence
    assert evidence is not None
    problem, k = given.problem, classes_in(options)
    weights, ones = problem.weights, torch.ones_like(problem.weights)
    labels, answers = given_targets(given, ones, k), given_targets(mended, ones, k)
    sketch = evidence.project(problem.to(evidence.mean.dtype))
    checks, of_poison = Checks.among(checked & (weights > 0), verdict.poison, problem.shards)
    real, settled = votes_on_poison(sketch, verdict.poison, of_poison, wrong)
    verdict = _acquitted(verdict, real, labels, weights)
    lesson, removed = verdict.lesson, verdict.poison & ~checked
    assert lesson is not None and verdict.scores is not None and verdict.labels is not None

    named, found = (problem.shards.sum(v * weights[:, None]) > 0 for v in (labels, answers))
    scores = _scores(evidence, labels.float(), found & ~named)
    logits, second = _true_classes(sketch, evidence, scores, answers.float(), checks)
    judged = checks.of(lesson.targets / positive(weights)[:, None]).clamp_min(_LEAST_CHANCE)
    first = (judged.log() * checks.of(answers)).sum((1, 2))
    belief = ramp(second - first, *_MARGIN)[:, None].to(weights)

    truth, own = logits.softmax(1).to(weights), noise.labels_of(problem, k)
    odds = _mixed_odds(verdict.scores, noise.wrong_odds(truth, own), belief)
    odds, flagged = flag(problem.with_weights(weights * ~checked), odds, removed, options)
    present = weights * ~(removed & flagged)
    targets = lesson.targets.lerp(truth * present[:, None], belief[..., None])
    kept = verdict.weights.lerp(noise.of_label(truth, own) * present, belief) * ~flagged
    # A checked row has its answer whole, and so has a suspect that was spared its given label.
    whole = checked | ((odds >= 0) & ~flagged)
    targets = torch.where(whole[:, None], answers * mended.problem.weights[:, None], targets)
    flagged = flagged & ~checked & (weights > 0)
    other = torch.where(removed, verdict.labels, targets.scatter(1, own[:, None], 0).max(1).indices)
    relaxed = _RELAXED ** (belief[:, 0] * (1 - evidence.belief))
    penalty = Penalty(lesson.penalty.precision * relaxed, lesson.penalty.pooled)
    flips = verdict.flips
    if flips is not None:
        flips = flips.lerp(_flips(labels, targets, problem), belief[..., None])
    return verdict._replace(
        weights=torch.where(whole, mended.problem.weights, kept),
        outliers=flagged,
        poison=flagged & removed,
        scores=odds,
        flips=flips,
        settled=settled,
        labels=torch.where(flagged, other, noise.labels_of(mended.problem, k)),
        lesson=lesson._replace(targets=targets, penalty=penalty),
    )
