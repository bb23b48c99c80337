"""``fit``: check the input once, run the recipe, and put the result in the caller's shapes."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ._core.numeric import full_precision, positive, seed_from
from ._core.shards import Shards
from ._input.data import Data, is_streamed, read
from ._input.options import Options, RobustWarning, check_generator, check_options
from ._input.ranks import on_all_ranks, require_same, shards_of
from ._input.screen import Screened, rows_needed, screen
from ._input.targets import check_targets
from ._judges.glm import fit_glm
from ._judges.labels.binary import fit_binary
from ._judges.labels.multiclass import fit_multiclass
from ._judges.outcome import Outcome
from ._judges.poisson import fit_poisson
from ._judges.squared import fit_squared
from ._results.fit import Fit
from ._results.gradients import attach, is_differentiable
from ._results.inference import Deferred, why_invalid

_PART = 3_000_000  # elements of x below which a batch is not worth splitting
_MOST_PARTS = 16


def fit(
    x: Any,
    y: Any = None,
    loss: str = "squared",
    *,
    method: str = "auto",
    contamination: float | str = "auto",
    l2: float | str = "auto",
    sparsity: int | None = None,
    bias: bool = True,
    sample_weight: Any = None,
    num_classes: int | None = None,
    generator: torch.Generator | None = None,
    group: Any = None,
    progress: bool = True,
) -> Fit:
    """Fit a linear model as if only the clean rows were there, and say which rows were not.

    The objective is the clean rows' weighted mean loss plus ``l2 / 2 * |coef|^2``. If ``x`` or
    ``y`` requires grad, gradients flow through the final solve of a dense squared, logistic or
    Poisson fit, with the selected rows held fixed.

    Args:
        x: ``(..., n, d)`` features: a tensor, array, DataFrame or list. Leading dimensions
            broadcast and are independent problems. Data too large for memory can be a NumPy
            memmap, or, without ``y``, a re-iterable loader of ``(x, y)`` batches.
        y: ``(..., n)`` targets, or ``(..., n, k)`` for several squared-loss outputs.
        loss: ``"squared"``, ``"logistic"``, ``"hinge"``, ``"poisson"`` or ``"cross_entropy"``.
        method: ``"auto"``, or one paper's algorithm: ``"torrent_fc"``, ``"torrent_gd"``,
            ``"torrent_hyb"``, ``"torrent_hd"``, ``"crr"``, ``"fast_regression"`` or
            ``"robust_accel"``.
        contamination: ``"auto"``, or an upper bound on the corrupt share. 0 is the ordinary fit.
        l2: the ridge penalty. ``"auto"`` is none for well-posed least squares, and otherwise
            chosen from the data, for standardised columns.
        sparsity: the number of non-zero coefficients, for the squared loss.
        bias: whether to fit an intercept.
        sample_weight: ``(..., n)``; 0 removes a row and 2 doubles it.
        num_classes: for cross-entropy, if the last classes may have no rows.
        generator: seeds the subsamples and starts. Without it the seed is fixed.
        group: a ``torch.distributed`` process group whose ranks each pass their own rows.
        progress: whether streamed data shows a progress bar.

    Raises:
        ValueError, TypeError: for input or options that cannot be honoured.

    Example:
        >>> x = torch.linspace(0, 1, 50)[:, None]
        >>> y = 3 * x[:, 0] + 1
        >>> y[[7, 20]] = 99.0
        >>> result = fit(x, y)
        >>> result.coef.round(decimals=3), result.outliers.nonzero()[:, 0]
        (tensor([3.]), tensor([ 7, 20]))
    """
    shards = shards_of(group)
    shown = progress and shards.rank == 0 and is_streamed(x, y)
    with tqdm(desc="fit", unit=" rows", unit_scale=True, disable=not shown) as bar:

        def prepare() -> tuple[Options, Data, int]:
            options = check_options(loss, method, contamination, l2, sparsity, bias, num_classes)
            check_generator(generator)
            data = read(x, y, sample_weight, options, bar, shards.size > 1)
            return options, data, check_targets(data, options)

        options, data, classes = on_all_ranks(shards, prepare)
        job = _agree(shards, options, data, classes, seed_from(generator))
        with full_precision(data.y.device):
            return _assemble(data, job, [_solve(part, job) for part in _parts(data)])


@dataclass(frozen=True)
class _Job:
    options: Options
    shards: Shards
    n: int
    seed: int
    weighted: bool


def _agree(shards: Shards, options: Options, data: Data, classes: int, seed: int) -> _Job:
    require_same(
        shards,
        options=options,
        columns=data.x.shape[2],
        outputs=data.y.shape[1],
        batch=data.layout.batch,
        dtype=(data.dtype, data.precision),
    )
    mine = (data.x.shape[1], classes, seed, data.weights is not None)
    sizes, counts, seeds, weighted = zip(*shards.share(mine), strict=True)
    if sum(sizes) == 0:
        raise ValueError("x has no rows on any rank; pass some data")
    if options.loss == "cross_entropy":
        options = replace(options, classes=options.classes or max(counts))
    return _Job(options, shards, sum(sizes), seeds[0], any(weighted))


def _parts(data: Data) -> list[Data]:
    """A large batch in a bounded number of pieces, so the working memory is a piece's."""
    size = data.x.shape[0]
    wanted = math.prod(data.x.shape) // _PART if data.y.device.type == "cpu" else 1
    step = math.ceil(size / max(min(wanted, _MOST_PARTS), 1))
    return [data.part(slice(start, start + step)) for start in range(0, size, step)]


def _run(screened: Screened, options: Options, precision: float) -> Outcome:
    if options.loss == "squared":
        return fit_squared(screened, options, precision)
    if options.loss == "cross_entropy":
        return fit_multiclass(screened.problem, options)
    return fit_glm(
        fit_poisson if options.loss == "poisson" else fit_binary, screened.problem, options
    )


def _solve(data: Data, job: _Job) -> tuple[dict[str, Tensor], Deferred]:
    """One piece's result by field, on the flat batch."""
    options, shards = job.options, job.shards
    if job.weighted and data.weights is None:
        data = replace(data, weights=torch.ones_like(data.y[:, 0], dtype=data.dtype))
    with torch.no_grad():
        screened = screen(data, options, shards, job.n, job.seed)
        if not data.layout.batch and bool(screened.hopeless):
            raise ValueError(
                f"x has {int(screened.usable)} usable rows (finite, with weight above 0), and this "
                f"fit of {data.x.shape[2]} columns needs {rows_needed(options, data.x.shape[2])}; "
                "add rows" + (", or leave l2 at 'auto'" if options.l2 == 0 else "")
            )
        outcome = _run(screened, options, data.precision)
    theta = outcome.theta
    if is_differentiable(data, options) and shards.size == 1:
        theta = attach(data, options, screened, outcome)
    failed = screened.hopeless | ~theta.isfinite().all(-1).all(-1)
    coef, intercept = screened.original(theta)
    given = 1 if data.weights is None else data.weights.to(theta.dtype)
    outliers = (outcome.outliers & ~failed[:, None]) | (screened.unusable & (given > 0))
    mass = shards.sum(outcome.weights)
    values = {
        "coef": coef.masked_fill(failed[:, None, None], 0),
        "intercept": intercept.masked_fill(failed[:, None], 0),
        "outliers": outliers,
        "scores": outcome.scores.masked_fill_(screened.unusable, torch.inf),
        "cutoff": outcome.cutoff,
        "weights": outcome.weights * (~failed / screened.weight_scale)[:, None],
        "scale": (outcome.variance * screened.y_scale.square()).mean(-1).sqrt(),
        "contamination": shards.sum(outliers * given)
        / positive(shards.sum(torch.ones_like(outcome.weights) * given)),
        "l2": outcome.l2[:, : data.x.shape[2]],
        "converged": outcome.converged & ~failed,
        "n_iter": outcome.n_iter,
        "_freedom": (mass - theta.shape[-1]).clamp_min(1),
        "non_finite": screened.non_finite,
    }
    if options.loss in ("logistic", "poisson"):  # their noise is known, so intervals are normal
        values["_freedom"] = torch.full_like(mass, torch.inf)
    if outcome.labels is not None:
        values["suggested_labels"] = outcome.labels
    values = {k: v.to(data.dtype) if v.is_floating_point() else v for k, v in values.items()}
    needed = outcome._replace(scores=mass, outliers=mass, labels=None)
    return values, Deferred(data, options, shards, job.n, needed, screened.checksum)


@dataclass(frozen=True)
class _Errors:
    parts: list[Deferred]

    def __call__(self) -> Tensor:
        return self.parts[0].data.layout.restore_outputs(torch.cat([part() for part in self.parts]))


def _assemble(data: Data, job: _Job, parts: list[tuple[dict[str, Tensor], Deferred]]) -> Fit:
    options, layout = job.options, data.layout
    flat = {name: torch.cat([values.pop(name) for values, _ in parts]) for name in [*parts[0][0]]}
    _warn(flat.pop("non_finite"), flat["converged"])
    if options.loss == "cross_entropy":
        layout = replace(layout, outputs=True)
    values: dict[str, Any] = {"suggested_labels": None}
    for name, value in flat.items():
        values[name] = (
            layout.restore_outputs if name in ("coef", "intercept") else layout.restore
        )(value)
    if why_invalid(options.loss, options.method) is None:
        errors = _Errors([deferred for _, deferred in parts])
        # Left for later, a call on one rank alone would wait for the others for ever.
        values["_errors"] = errors() if job.shards.size > 1 else errors
    return Fit(**values, loss=options.loss, method=options.method, feature_names=data.names)


def _warn(non_finite: Tensor, converged: Tensor) -> None:
    rows, problems = torch.stack([non_finite.sum(), (~converged).sum()]).tolist()
    if rows:
        message = f"{rows} non-finite rows (NaN or infinity) are flagged as outliers, with weight 0"
        warnings.warn(message, RobustWarning, stacklevel=4)
    if problems:
        message = (
            f"{problems} of {len(converged)} problems did not converge, or have too few usable "
            "rows; see fit.converged"
        )
        warnings.warn(message, RobustWarning, stacklevel=4)
