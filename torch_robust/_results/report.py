"""Stage 5 of ``fit``: from the screened units and the flat batch back to the caller's."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.batch import Layout
from .._core.numeric import positive, widest
from .._input.clusters import count_clusters
from .._input.coding import Coding
from .._input.data import Data
from .._input.job import Job
from .._input.options import AMOUNTS, CLASSIFYING, RobustWarning
from .._input.screen import Screened
from .._judges.labels.noise import CERTAIN
from .._judges.values.weights import bent_scores
from .._judges.verdict import Verdict
from .._solvers.plain import Model
from .comparison import distance, plain_scores
from .fit import Fit
from .gradients import attach, is_differentiable
from .inference import Deferred, Judged, has_errors
from .picks import Features
from .recoding import expanded, recoded
from .summary import in_units


class Report(NamedTuple):
    """One piece of a batch: its fields by name, and what its standard errors will need."""

    values: dict[str, Tensor]
    errors: Callable[[], Tensor]


def _labels(screened: Screened, verdict: Verdict, model: Model) -> Tensor:
    """Each row's most probable class: its label, unless that was dropped."""
    if verdict.labels is not None:
        return verdict.labels
    problem = screened.problem
    guess = problem.margins(model.theta)[:, 0] > 0
    return torch.where(verdict.weights > 0, problem.y[:, 0] > 0.5, guess).long()


def _for_unlabelled(
    values: dict[str, Tensor], unlabelled: Tensor, margins: Tensor
) -> dict[str, Tensor]:
    """A row without a label is not suspect, and its suggested label is the model's guess."""
    guess = margins.argmax(1) if margins.shape[1] > 1 else (margins[:, 0] > 0).long()
    return {
        "outliers": values["outliers"] & ~unlabelled,
        "poison": values["poison"] & ~unlabelled,
        "scores": values["scores"].masked_fill(unlabelled, -torch.inf),
        "suggested_labels": torch.where(unlabelled, guess, values["suggested_labels"]),
    }


def _for_checked(
    values: dict[str, Tensor], checked: Tensor, wrong: Tensor, labels: bool
) -> dict[str, Tensor]:
    """A usable checked row is an outlier exactly if its given target was wrong."""
    scores, cutoff = values["scores"], values["cutoff"]
    checked = checked & (values["weights"] > 0)
    certain = (
        torch.where(wrong, CERTAIN, -CERTAIN) if labels else bent_scores(scores, wrong, cutoff)
    )
    return {
        "outliers": torch.where(checked, wrong, values["outliers"]),
        "scores": torch.where(checked, certain.to(scores), scores),
    }


def _cells(values: dict[str, Tensor], verdict: Verdict, k: int) -> Tensor:
    """``(B, n, k)``. Poison, and an outlier of which no one cell is to blame, is wrong in all."""
    rows = values["outliers"][..., None]
    if verdict.cells is None:
        return rows.expand(-1, -1, k).clone()
    blamed = verdict.cells.mT & ~(values["poison"] | values["scores"].isposinf())[..., None]
    return rows & (blamed | ~blamed.any(-1, keepdim=True))


def flagged_share(data: Data, outliers: Tensor, job: Job) -> Tensor:
    """``(B,)``, where each row counts for as many as the caller said that it stands for."""
    if data.weights is None and data.var_weight is None:
        return job.shards.add(outliers.sum(-1, dtype=data.dtype)) / job.n
    given = _given(data, outliers.to(widest(outliers.device)))
    total = _given(data, torch.ones_like(given))
    return (job.shards.sum(given) / positive(job.shards.sum(total))).to(data.dtype)


def _given(data: Data, values: Tensor) -> Tensor:
    """``(B, n)`` values times the caller's weights, and 0 for a row without exposure."""
    values = values if data.weights is None else values * data.weights
    return values if data.var_weight is None else values * (data.var_weight > 0)


def _without_blanks(
    values: dict[str, Tensor], data: Data, screened: Screened, failed: Tensor
) -> dict[str, Tensor]:
    """An unusable row is an outlier, and a problem that ``failed`` has zeros and no other."""
    zeroed = ("coef", "intercept", "outliers", "poison", "weights", "distance", "converged")
    new = {
        name: values[name].masked_fill(failed[(...,) + (None,) * (values[name].ndim - 1)], 0)
        for name in (*zeroed, "grouped")
        if name in values
    }
    new["outliers"] |= _given(data, screened.unusable) > 0
    return new | {"scores": values["scores"].masked_fill(screened.unusable, torch.inf)}


def report(given: Data, job: Job, screened: Screened, verdict: Verdict, model: Model) -> Report:
    """If rows were checked, ``screened`` and ``verdict`` are those of the mended data."""
    data = given.mended or given
    options, shards, theta = job.options, job.shards, model.theta
    if is_differentiable(data, options) and shards.size == 1:
        theta = attach(data, options, screened, model, verdict.outliers)
    coef, intercept = screened.original(theta)
    scores, cutoff = verdict.scores, verdict.cutoff
    if scores is None or cutoff is None:
        scores, cutoff = plain_scores(screened, options, model)
    weights, l2 = verdict.weights, model.l2[:, : data.x.shape[2]]
    if data.weights is not None:
        weights = weights / screened.weight_scale[:, None]
    if screened.exposure is not None:
        weights = weights * screened.exposure
        # Counts were solved with their exposure in the offset, so over another total weight.
        exposed = positive(shards.sum(verdict.weights * screened.exposure))
        l2 = l2 * (shards.sum(model.weights) / exposed)[:, None]
    mass, p = shards.sum(verdict.weights), theta.shape[-1]
    freedom = torch.where(mass > p, mass - p, mass / 2).clamp_min(1)
    if options.loss not in ("squared", *AMOUNTS) and verdict.retained is None:  # the noise is known
        freedom = torch.full_like(freedom, torch.inf)
    if data.cluster is not None:
        freedom = (count_clusters(data.cluster, verdict.weights) - 1).clamp_min(1)
    values = {
        "coef": coef,
        "intercept": intercept,
        "outliers": verdict.outliers,
        "poison": verdict.poison,
        "scores": scores,
        "cutoff": cutoff,
        "weights": weights,
        "scale": (model.variance * screened.y_scale.square()).mean(-1).sqrt(),
        "distance": distance(screened, options, verdict, model),
        "l2": l2,
        "converged": model.converged & (True if verdict.converged is None else verdict.converged),
        "n_iter": model.n_iter if verdict.n_iter is None else verdict.n_iter,
        "_freedom": freedom,
        "non_finite": screened.non_finite,
    }
    if verdict.inferred is not None:
        values["inferred"] = verdict.inferred
    group = verdict.poison
    if verdict.grouped is not None:
        group = group | (verdict.outliers & verdict.grouped[:, None])
    values["grouped"] = shards.sum(group if verdict.settled is None else group & ~verdict.settled)
    if options.loss in CLASSIFYING:
        values["suggested_labels"] = _labels(screened, verdict, model)
    diverged = ~model.theta.isfinite().flatten(1).all(1)
    # On a CPU it is quicker to ask than to mask, and on a GPU the other way round.
    if not (screened.clean and diverged.is_cpu) or bool(diverged.any()):
        values |= _without_blanks(values, data, screened, screened.hopeless | diverged)
    if given.checked is not None:
        values |= _for_checked(
            values, given.checked.any(1), given.wrong, verdict.lesson is not None
        )
    values["contamination"] = flagged_share(data, values["outliers"], job)
    if data.y.shape[1] > 1:
        values["_cells"] = _cells(values, verdict, data.y.shape[1])
    if data.unlabelled is not None:
        margins = screened.problem.margins(model.theta)
        values |= _for_unlabelled(values, data.unlabelled[:, 0], margins)
    values = {k: v.to(data.dtype) if v.is_floating_point() else v for k, v in values.items()}
    needed = Judged(verdict.weights, verdict.retained, verdict.flips, data.cluster)
    kept = model._replace(residuals=None, labels=None)
    return Report(values, Deferred(data, job, kept, needed, screened.checksum))


@dataclass(frozen=True)
class _Errors:
    parts: list[Callable[[], Tensor]]
    layout: Layout
    coding: Coding

    def __call__(self) -> Tensor:
        errors = torch.cat([part() for part in self.parts])
        return self.layout.restore_outputs(expanded(errors, self.coding, torch.inf))


def assemble(data: Data, job: Job, parts: list[Report], given: Tensor, again: bool = False) -> Fit:
    """The whole batch's result. If the data is fitted ``again``, it was warned of already."""
    options, layout = job.options, data.layout
    flat = {
        name: torch.cat([part.values.pop(name) for part in parts]) for name in [*parts[0].values]
    }
    non_finite, grouped = flat.pop("non_finite"), flat.pop("grouped")
    for message in _warnings(non_finite * (not again), grouped, flat, options.loss):
        warnings.warn(message, RobustWarning, stacklevel=4)
    inferred = "inferred" in flat and bool(flat.pop("inferred").any())
    flat |= recoded(flat, job.coding)
    numbers = job.coding.pair
    if options.loss == "cross_entropy":
        layout, numbers = replace(layout, outputs=True), job.coding.present
    values: dict[str, Any] = {"suggested_labels": None}
    for name, value in flat.items():
        restore = layout.restore_outputs if name in ("coef", "intercept") else layout.restore
        values[name] = restore(value)
    if has_errors(data, options) and not inferred:
        errors = _Errors([part.errors for part in parts], layout, job.coding)
        # Left for later, a call on one rank alone would wait for the others for ever.
        values["_errors"] = errors() if job.shards.size > 1 else errors
    return Fit(
        **values,
        loss=options.loss,
        power=options.power or None,
        method=options.method,
        feature_names=data.names,
        classes=data.classes,
        _numbers=numbers,
        _doubted=layout.restore(grouped > 0),
        _given=given,
        _checked=None if data.checked is None else layout.restore(data.checked.any(1)),
        _offset=None
        if data.offset is None
        else layout.restore(data.offset.to(data.dtype, copy=True)),
        _index=data.index,
        _features=Features(data.x),
        _is_plain=options.contamination == 0,
    )


def _warnings(
    non_finite: Tensor, grouped: Tensor, flat: dict[str, Tensor], loss: str
) -> Iterator[str]:
    """``non_finite`` and ``grouped`` count each problem's rows of those kinds."""
    converged = flat["converged"]
    unusable, unsolved, removed = torch.stack([non_finite, ~converged, grouped]).sum(1).tolist()
    if unusable:
        cost = "; see fit.cells" if "_cells" in flat else ", with weight 0"
        yield f"{unusable} non-finite rows (NaN or infinity) are flagged as outliers{cost}"
    if unsolved:
        yield (
            f"{unsolved} of {len(converged)} problems did not converge, or have too few usable "
            "rows; see fit.converged"
        )
    if removed:
        moved = torch.stack([(grouped > 0).sum(), (flat["distance"] * (grouped > 0)).amax()])
        problems, farthest = moved.tolist()
        batch = len(converged) > 1
        where = f" in {problems:.0f} of {len(converged)} problems" * batch
        yield (
            f"{removed} rows with their own place in the features, or otherwise hard to tell from "
            f"real ones, contradict the others, and were removed{where}; predictions differ "
            f"from the plain fit's by {'up to ' * batch}"
            f"{in_units(farthest, loss)}. Check fit.outliers: if these rows are real, add a column "
            "that marks them, or keep all rows with fit.plain or contamination=0. To settle it, "
            "look at the rows of fit.to_check(10), and pass their true targets as checked"
        )
