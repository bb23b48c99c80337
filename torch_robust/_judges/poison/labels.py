"""The search for poison among class labels."""

from __future__ import annotations

import torch

from ..._core import loop
from ..._core.problem import Problem
from ..._ops.columns import Columns
from ..labels import noise
from .contradiction import remove_contradicted
from .overlap import remove_overlapping
from .search import Candidates, Poison, Scene, find_poison

_ROWS_PER_COLUMN = 10  # with fewer, some half-space is always contradicted
_FRINGE = 0.75  # of a group's gap; one far label that is missed bends a fit, and shows no noise


def _judge(scene: Scene, found: Candidates) -> Candidates:
    tried = remove_contradicted(scene, found)
    if scene.targets.shape[1] > 2:
        return tried
    unchanged = (tried.poison.of_sample == found.poison.of_sample).all(-1)
    enough = scene.sample.total >= _ROWS_PER_COLUMN * scene.sample.p
    return loop.revise(unchanged & enough, remove_overlapping, scene, tried)


def poisoned_labels(problem: Problem, sample: Problem, columns: Columns, k: int) -> Poison:
    """Search ``problem``, with ``k`` classes, through an in-memory ``sample`` of it."""
    given = noise.one_hot(noise.labels_of(sample, k), torch.ones_like(sample.weights), k)
    return find_poison(problem, sample, columns, given, _judge, _FRINGE)
