"""Wrong labels, from the head's inputs and the network's running predictions.

A class that the network has not learned yet looks like noise in its predictions. Classifiers that
are fitted to the head's inputs, each on other rows, have no such delay. So the predictions are only
one more score for the judge of ``fit``.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.batch import pose
from ..._ops.label_noise import Noise, Scored, maximise
from ..labels import noise
from ..labels.assessment import assess, bounded, trial_of
from ..labels.hypotheses import choose_noise, least_sharpness, uniform, wrong_share
from ..labels.proposal import sketched
from .chances import rows_per_block, unpacked
from .sample import Finding, leading_components, subsample

_COMPONENTS, _COMPONENTS_PER_CLASS = 64, 4  # of the features, that are used
_LEAST_CHANCE = 1e-5
_FIRST_RATE = 0.3


def _network_scores(running: Tensor, k: int) -> Tensor:
    """``(1, 1, k, n)``, from packed probabilities."""
    return bounded(unpacked(running, k).clamp_min(_LEAST_CHANCE).log().T.contiguous()[None, None])


def judge_labels(
    running: Tensor,
    features: Tensor | None,
    labels: Tensor,
    weights: Tensor,
    k: int,
    presumed: bool,
) -> Finding:
    """The log-odds that each label is wrong, from packed ``running`` probabilities.

    If noise is ``presumed``, only its form is in question: a network hides more of it with each
    epoch.
    """
    index = subsample(weights, k)
    beyond, scores = len(index) < int(weights.sum()), _network_scores(running[index], k)
    seen, ones = labels[None, index], weights[None, index]
    if features is None:
        # Two classes make a gap of their own in a network's outputs.
        rows = Scored(scores, seen, ones, least_sharpness(scores, ones) * (k > 2))
        choice = choose_noise(rows, 0, presumed)
        model, belief = choice.fit.model, choice.belief(choice.fit.likelihood)
    else:
        features = leading_components(features, index, max(_COMPONENTS, _COMPONENTS_PER_CLASS * k))
        centre = features[index].mean(0)
        problem, _ = pose(features[index] - centre, seen[0].to(ones), ones[0], 0.0, True)
        trial = trial_of(sketched(problem, len(index)), k, problem.total > 0)
        trial = trial._replace(given=scores.float())
        held, model, belief, *_ = assess(trial, beyond, presumed)
        scores = trial.scores(held)
    corrupt = bool(belief > 0.5)

    def judged(scores: Tensor, labels: Tensor) -> Tensor:
        logits = model._replace(sharpness=model.sharpness[:, : scores.shape[1]]).logits(scores)
        truth = noise.posterior(logits, labels[None], model.transition)
        if corrupt:
            odds = noise.wrong_odds(truth, labels[None])
        else:
            odds = noise.under_zero(noise.wrong_odds(logits.softmax(1), labels[None]))
        return torch.cat([odds, (truth if corrupt else logits).argmax(1).to(odds)]).to(weights)

    step, results = rows_per_block(3 * k, labels.device), weights.new_zeros(2, len(labels))
    for start in range(0, len(labels) * (len(index) < len(labels)), step):
        some = slice(start, start + step)
        portable = _network_scores(running[some], k)
        if features is not None:
            design = torch.nn.functional.pad(features[some] - centre, (0, 1), value=1)
            linear = design @ held.mean_fit.mT
            portable = torch.cat([bounded(linear.mT[:, None]), portable], 1)
        results[:, some] = judged(portable, labels[some])
    results[:, index] = judged(scores[:, :2] if beyond else scores, seen[0])
    return Finding(results[0], corrupt, results[1].long())


def noise_rate(logits: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    """The share of wrong labels that best explains them, for a model trained on other rows."""
    scores, k = logits.log_softmax(1).clamp_min(-20).T.contiguous()[None, None], logits.shape[1]
    rows = Scored(scores, labels[None], weights[None], least_sharpness(scores, weights[None]))
    one = torch.ones_like(rows.least)
    start = Noise(one, one.new_zeros(1, k), uniform(_FIRST_RATE, one.expand(1, k)))
    return wrong_share(maximise(rows, start, (one > 0).expand(1, 2)))[0]
