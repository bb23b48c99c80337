"""The separate fits of several tags or outputs, as one report on the rows that they share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._input.data import Data
from .._input.job import Job
from .report import Report, flagged_share


def _by_tag(groups: Iterable[Tensor], problems: int) -> Tensor:
    """``(B * g, ...)`` values of each group of tags as one ``(B, k, ...)``."""
    return torch.cat([group.unflatten(0, (problems, -1)) for group in groups], 1)


@dataclass(frozen=True)
class _Errors:
    groups: list[Report]
    problems: int

    def __call__(self) -> Tensor:
        return _by_tag((group.errors()[:, 0] for group in self.groups), self.problems)


def merge_tags(data: Data, job: Job, groups: list[Report]) -> Report:
    """A row is as suspect as its most suspect tag. Log-odds are counted from each tag's cut-off,
    and standardised residuals are stretched so that all outputs have the same."""
    shards, problems = job.shards, len(data.y)
    tags = {
        name: _by_tag((group.values.pop(name) for group in groups), problems)
        for name in [*groups[0].values]
    }
    scores, weights, outliers = tags["scores"], tags["weights"], tags["outliers"].any(1)
    own, labels = tags["cutoff"][..., None], "suggested_labels" in tags
    cutoff = torch.zeros_like(own[:, 0]) if labels else own.amax(1)
    common = scores - own if labels else scores * (cutoff[:, None] / own)
    scores = torch.where(scores.isinf(), scores, common).amax(1)
    if (unlabelled := (data.mended or data).unlabelled) is not None:
        weights = torch.where(unlabelled, weights.amax(1, keepdim=True), weights)
    values = {
        "coef": tags["coef"][:, :, 0],
        "intercept": tags["intercept"][:, :, 0],
        "outliers": outliers,
        "poison": tags["poison"].any(1),
        "scores": scores,
        "cutoff": cutoff[:, 0],
        "weights": weights.amin(1),
        "_cells": tags["outliers"].mT,
        "scale": tags["scale"].square().mean(1).sqrt(),
        "contamination": flagged_share(data.mended or data, outliers, job),
        "distance": tags["distance"].square().mean(1).sqrt(),
        "l2": tags["l2"] if labels else tags["l2"].mean(1),
        "converged": tags["converged"].all(1),
        "n_iter": tags["n_iter"].amax(1),
        "_freedom": tags["_freedom"].amin(1),
        # A row with non-finite features is counted by every tag.
        "non_finite": tags["non_finite"].sum(1).minimum(shards.sum(outliers & scores.isposinf())),
    }
    if labels:
        values["suggested_labels"] = tags["suggested_labels"].mT
    if "inferred" in tags:
        values["inferred"] = tags["inferred"].any(1)
    values["grouped"] = tags["grouped"].sum(1).minimum(shards.sum(outliers))
    return Report(values, _Errors(groups, problems))
