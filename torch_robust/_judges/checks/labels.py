"""From the judge's verdict on the given labels to one that has learned from checked rows.

The first hypothesis is that the judge's posterior of the true classes is right, though the checker
may slip. The second is the model of ``truth.py``. It counts as far as it predicts the answers
better, out of sample.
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

_LEAST_CHANCE = 1e-3  # of any class under a judge's score, so that checks can overrule it
_SLIPS = 0.001, 0.01, 0.03, 0.06, 0.1, 0.15  # rates at which a checker may be wrong
_CORRECTIONS = 1, 3  # wrong labels found, between which the checks come to teach in full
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


def _with_slips(judged: Tensor, answers: Tensor) -> Tensor:
    """The ``(B,)`` log-likelihood of ``(B, k, m)`` answers under the ``judged`` chances, if the
    checker names a random other class at the likeliest of a few rates."""
    rates = judged.new_tensor(_SLIPS)[:, None, None, None]
    chances = judged.lerp((1 - judged) / (judged.shape[1] - 1), rates)
    return (chances.log() * answers).sum((2, 3)).amax(0)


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
    judged = checks.of(lesson.targets / positive(weights)[:, None])
    belief = ramp(second - _with_slips(judged, checks.of(answers)), *_MARGIN)
    # One correction is no pattern, and corrections alone are no sample of the rows.
    agreeing, corrected = checks.of(torch.stack([~wrong, wrong], 1).to(weights)).sum(-1).unbind(1)
    belief = (belief * ramp(corrected, *_CORRECTIONS) * agreeing.sign())[:, None].to(weights)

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
    return verdict._replace(
        weights=torch.where(whole, mended.problem.weights, kept),
        outliers=flagged,
        poison=flagged & removed,
        scores=odds,
        inferred=belief[:, 0] > 0,
        settled=settled,
        labels=torch.where(flagged, other, noise.labels_of(mended.problem, k)),
        lesson=lesson._replace(targets=targets, penalty=penalty),
    )
