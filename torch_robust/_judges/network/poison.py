"""Poison among the head's inputs, which a network fits though it is bad."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.batch import pose
from ..._core.linalg import factorize
from ..._core.numeric import positive
from ..._core.rows import Rows
from ..._core.vectors import Vectors
from ..._ops.columns import columns_of
from ...functional._cov_filter import QuotaFilter
from ..poison.backdoor import find_triggers
from ..poison.classes import Classes
from ..poison.labels import poisoned_labels
from .chances import rows_per_block
from .sample import standard_of_rows, subsample


def find_poison(z: Tensor, targets: Tensor, weights: Tensor, classes: int, groups: bool) -> Tensor:
    """The rows of backdoors, and if asked, of ``groups`` that the others contradict.

    The features are standardised in place, as a copy would double the tracker's memory.
    """
    index = subsample(weights, classes)
    standard = standard_of_rows(z[index])
    z = z.sub_(standard.centre[0]).div_(standard.scale[0])
    poison = weights < 0
    if groups:
        problem, _ = pose(z, targets.to(z), weights, 0.0, True)
        rows = problem.sample(len(index) if len(index) < weights.sum() else len(z))
        poison = poisoned_labels(problem, rows, columns_of(rows), classes).of_whole[0]
    sound = (weights * ~poison)[None, index]
    triggers = find_triggers(Classes(z[None, index], targets[None, index], sound, classes), seed=0)
    step = rows_per_block(z.shape[1], z.device)
    blocks = zip(z.split(step), targets.split(step), strict=True)
    along = torch.cat([(x * triggers.direction[0, y]).sum(1) for x, y in blocks])
    return poison | (along > triggers.offset[0, targets])


def filter_gradients(features: Tensor, slopes: Tensor, weights: Tensor, share: float) -> Tensor:
    """Scores above 0 for the ``share`` along the top directions of the whitened gradients."""
    rows, weights = Rows(features[None], features.dtype, ones=True), weights[None]
    gram = rows.gram(weights / weights.sum())
    basis = factorize(gram, 0.05 * gram.diagonal(dim1=-2, dim2=-1)).root
    vectors = Vectors(rows, slopes.T[None], basis)
    kept = QuotaFilter(share, rounds=4, n_directions=16)(vectors, weights, steps=2)[0].sign()
    size = positive(vectors.squared_norms()[0])
    return torch.log1p(size / size.mean()) * (1 - 2 * kept)
