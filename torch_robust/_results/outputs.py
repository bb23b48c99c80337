"""Several outputs, judged cell by cell.

They are first judged together, which finds wrong rows with the evidence of all their cells, and
needs one solve. If some rows are only partly wrong or partly missing, each output is then fitted as
a problem of its own, without the rows in which most cells were wrong.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.numeric import choose
from .._input.data import Data
from .._input.job import Job, tags_of
from .._input.targets import ABSURD, as_floats, has_weight
from .report import Report, flagged_share
from .tags import merge_tags

_CHEAP = 2**30  # k n d^2, up to which a solve for each output costs little
_NEGLIGIBLE = 0.02  # share of a larger problem's rows, whose sound cells are not worth those solves

_Pipeline = Callable[[Data], Report]


@dataclass(frozen=True)
class _Errors:
    apart: Tensor
    alone: Callable[[], Tensor]
    joint: Callable[[], Tensor]

    def __call__(self) -> Tensor:
        return choose(self.apart, self.alone(), self.joint())


def _each_alone(data: Data, job: Job, pipeline: _Pipeline) -> Report:
    return merge_tags(data, job, [*map(pipeline, tags_of(data, job))])


def _without(rows: Tensor, data: Data) -> Data:
    kept = (~rows).to(data.dtype)
    return data.both(lambda d: replace(d, weights=kept if d.weights is None else d.weights * kept))


def fit_outputs(data: Data, job: Job, first: _Pipeline, again: _Pipeline) -> Report:
    """``first`` is the pipeline for the first reading of the data, and ``again`` for the second."""
    (_, k, _), d, shards = data.y.shape, data.x.shape[2], job.shards
    present = has_weight(data)
    spared = _NEGLIGIBLE * shards.sum(present) * (k * job.n * d * d > _CHEAP)
    missing = ~(as_floats((data.mended or data).y).abs() < ABSURD)
    gaps = missing.any(1) & ~missing.all(1) & present
    gappy = shards.sum(gaps) > spared
    if bool(gappy.all()):
        return _each_alone(data, job, first)
    joint = first(data)
    values = joint.values
    values["_cells"] = cells = torch.where(gaps[..., None], missing.mT, values["_cells"])
    whole = (2 * cells.sum(-1) > k) & ~gappy[:, None]
    apart = gappy | (shards.sum(values["outliers"] & ~whole) > spared)
    if not bool(apart.any()):
        return joint
    whole &= (values["weights"] == 0) & values["scores"].isfinite()
    alone = _each_alone(_without(whole, data), job, again)
    own = alone.values
    own["_cells"] |= whole[..., None]
    own["outliers"] |= whole
    own["poison"] |= whole & values["poison"]
    in_own_units = values["scores"] * (own["cutoff"] / values["cutoff"])[:, None]
    own["scores"] = torch.where(whole, in_own_units, own["scores"])
    own["contamination"] = flagged_share(data, own["outliers"], job)
    # The separate fits never saw the whole rows, so they cannot say what removing them did.
    for name in ("distance", "grouped"):
        own[name] = own[name].maximum(values[name] * (shards.sum(whole) > 0))
    merged = {name: choose(apart, own[name], value) for name, value in values.items()}
    return Report(merged, _Errors(apart, alone.errors, joint.errors))
