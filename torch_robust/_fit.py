"""``fit``: read, start, judge, solve, report."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ._core.loop import cast
from ._core.numeric import full_precision, seed_from
from ._core.shards import Shards
from ._input.checks import read_with_checks
from ._input.checksum import require_unchanged
from ._input.data import Data, is_streamed, read
from ._input.job import Job, agree, parts_of, tags_of
from ._input.options import CLASSIFYING, Options, check_generator, check_options
from ._input.pairs import mirrored, rows_to_mirror
from ._input.ranks import on_all_ranks, shards_of
from ._input.screen import Screened, in_precision, screen
from ._input.tag_lists import RowLists
from ._judges import stages
from ._judges.checks.rows import Review
from ._judges.verdict import Verdict
from ._results.fit import Fit
from ._results.given import given_targets, require_same_data
from ._results.memory import Memory
from ._results.outputs import fit_outputs
from ._results.pairs import unmirrored
from ._results.report import Report, assemble, report
from ._results.tags import merge_tags
from ._solvers.plain import uses_row_space
from ._solvers.row_space import rotated

_Witness = Callable[[Tensor], None]  # is shown the checksum of each piece of the data


def _for_judging(screened: Screened, options: Options, dtype: torch.dtype) -> Screened:
    """In the input's precision, or with more columns than rows, in ``n`` coordinates."""
    if not uses_row_space(screened.problem, options):
        return in_precision(screened, dtype)
    if options.contamination == 0:
        return screened
    # Only a named method applies a given penalty, which is on the raw columns, as it searches.
    problem = rotated(screened.problem, options.l2 is None or options.method == "auto")
    units = screened.units._replace(column_grain=torch.zeros_like(problem.l2))
    return replace(screened, problem=problem, units=units)


def _verdict(screened: Screened, options: Options, dtype: torch.dtype) -> Verdict:
    judged = _for_judging(screened, options, dtype)
    proposal = stages.start(judged, options)  # 2. a fit that survives anything
    verdict = stages.judge(judged, options, proposal)  # 3. each row's chance of being clean
    return cast(verdict, screened.problem.rows.dtype)


def _pipeline(data: Data, job: Job, witness: _Witness, memory: Memory) -> Report:
    """Every loss and method goes through these five stages.

    The judge sees the targets as they were given. Any checks then revise its verdict.
    """
    options = job.options
    with torch.no_grad():
        screened = screen(data.mended or data, job)  # 1. set unusable rows aside, and standardise
        witness(screened.checksum)
        revised = data.mended is not None and options.contamination != 0
        given = screen(data, job) if revised else screened
        verdict = memory.verdict(given, partial(_verdict, given, options, data.dtype))
        if revised and data.checked is not None:
            verdict = stages.learn(
                Review(given, screened, data.checked.any(1), data.wrong), options, verdict
            )
        model = stages.solve(screened, options, verdict)  # 4. the ordinary weighted fit
    return report(data, job, screened, verdict, model)  # 5. flags, errors and gradients


def _fit_part(data: Data, job: Job, witness: _Witness, memory: Memory) -> Report:
    """Several tags a row are as many two-class problems on the same features, and pairs that list
    the winner first become two classes when half of them are mirrored."""
    pipeline = partial(_pipeline, job=job, witness=witness, memory=memory)
    if job.options.loss in CLASSIFYING and data.y.shape[1] > 1:
        return merge_tags(data, job, [*map(pipeline, tags_of(data, job))])
    if job.options.method == "auto" and data.y.shape[1] > 1:
        return fit_outputs(data, job, pipeline, partial(pipeline, witness=lambda _: None))
    if (rows := rows_to_mirror(data, job)) is not None:
        return unmirrored(pipeline(mirrored(data, rows)), data, rows)
    return pipeline(data)


def _check_start(start: Any, data: Data, loss: str) -> None:
    if start is None:
        return
    if not isinstance(start, Fit):
        raise TypeError(f"start must be the Fit of an earlier round, not {type(start).__name__}")
    rows = (
        start.scores.numel() if start._features is None else math.prod(start._features.x.shape[:2])
    )
    theirs, ours = (
        (start.loss, rows, start.coef.shape[-1]),
        (loss, math.prod(data.x.shape[:2]), data.x.shape[2]),
    )
    if theirs != ours:
        raise ValueError(
            "start is a {} fit of {} rows by {} columns, but this is a {} fit of {} by {}; "
            "pass a fit of the same data, or leave start out".format(*theirs, *ours)
        )


@dataclass(frozen=True)
class _Plain:
    """Computes ``Fit.plain`` when asked. It refers to the caller's data and holds no copy."""

    data: Data
    job: Job
    checksums: list[Tensor]
    with_grad: bool

    def __call__(self) -> Fit:
        data, expected = self.data, iter(self.checksums)
        job = replace(self.job, options=replace(self.job.options, contamination=0.0))

        def witness(checksum: Tensor) -> None:
            require_unchanged(data, checksum, next(expected), "plain")

        with full_precision(data.y.device), torch.set_grad_enabled(self.with_grad):
            parts = [_fit_part(part, job, witness, Memory(job)) for part in parts_of(data, job)]
            return assemble(data, job, parts, given_targets(data, job), again=True)


def fit_data(
    data: Data,
    options: Options,
    shards: Shards,
    lists: RowLists,
    checked: Any,
    start: Fit | None,
    seed: int,
) -> Fit:
    """``fit``, once its arguments are read."""
    data, coding = read_with_checks(data, checked, lists, options, shards)
    job, data = agree(shards, options, data, coding, seed)
    targets = given_targets(data, job)
    on_all_ranks(shards, lambda: require_same_data(checked, targets, data.classes))
    checksums: list[Tensor] = []
    memory = Memory.of(data, job, None if start is None else start._memory)
    with full_precision(data.y.device):
        parts = [_fit_part(part, job, checksums.append, memory) for part in parts_of(data, job)]
        result = assemble(data, job, parts, targets)
    result._memory = memory
    if options.contamination != 0:
        plain = _Plain(data, job, checksums, torch.is_grad_enabled())
        # Left for later, a call on one rank alone would wait for the others for ever.
        result._plain = plain() if shards.size > 1 else plain
    return result


def fit(
    x: Any,
    y: Any = None,
    loss: str = "squared",
    *,
    power: float | None = None,
    method: str = "auto",
    contamination: float | str = "auto",
    l2: float | str = "auto",
    sparsity: int | None = None,
    bias: bool = True,
    sample_weight: Any = None,
    offset: Any = None,
    var_weight: Any = None,
    cluster: Any = None,
    num_classes: int | None = None,
    checked: Any = None,
    start: Fit | None = None,
    generator: torch.Generator | None = None,
    group: Any = None,
    progress: bool = True,
) -> Fit:
    """Fit a linear model as if only the clean rows were there, and say which rows were not.

    The objective is the clean rows' weighted mean loss plus ``l2 / 2 * |coef|^2``. If ``x`` or
    ``y`` requires grad, gradients flow through the final solve of a dense fit, with the selected
    rows held fixed. The hinge and cross-entropy losses have none.

    Args:
        x: ``(..., n, d)`` features: a tensor, array, DataFrame or list, or a sparse matrix of SciPy
            or torch (see ``docs/sparse.md``). Leading dimensions broadcast and are independent
            problems. Data too large for memory can be a NumPy memmap, or, without ``y``, a
            re-iterable loader of ``(x, y)`` batches.
        y: ``(..., n)`` targets, or ``(..., n, k)`` for several squared-loss outputs, which are
            judged cell by cell. Labels are class indices, text, or ``(..., n, k)`` rows of class
            probabilities; -100 is unlabelled. The logistic and hinge losses also take any two whole
            numbers, of which the larger is the positive class; that class's probability; and tags,
            as ``(..., n, k)`` of 0 and 1 or as a list of indices or names for each row. If all
            their labels are the same and ``bias=False``, the rows are read as preference pairs:
            winner minus loser for 1.
        loss: ``"squared"``, ``"logistic"``, ``"hinge"``, ``"poisson"``, ``"gamma"``,
            ``"tweedie"`` or ``"cross_entropy"``. Poisson, gamma and Tweedie have the log link.
        power: for ``"tweedie"``, from 1 to 2: the variance is proportional to ``mean ** power``.
            It is 1.5 unless given.
        method: ``"auto"``, or one paper's algorithm: ``"torrent_fc"``, ``"torrent_gd"``,
            ``"torrent_hyb"``, ``"torrent_hd"``, ``"crr"``, ``"fast_regression"`` or
            ``"robust_accel"``.
        contamination: ``"auto"``, or an upper bound on the corrupt share. 0 is the ordinary fit.
        l2: the ridge penalty. ``"auto"`` is none for well-posed least squares, and otherwise
            chosen from the data, for standardised columns.
        sparsity: the number of non-zero coefficients, for the squared loss.
        bias: whether to fit an intercept.
        sample_weight: ``(..., n)``; 0 removes a row and 2 doubles it.
        offset: ``(..., n)``, a known part of each row's prediction, such as the log of an exposure.
        var_weight: ``(..., n)``, how much each target is a mean over: readings for a value,
            exposure for a rate, or trials for a share of successes under the logistic loss.
        cluster: ``(..., n)`` numbers or names. The standard errors then allow for any correlation
            among the rows of one cluster, such as one person's repeated measures.
        num_classes: the number of classes or tags, if the last may have no rows. One without rows
            is not fitted, and gets an intercept of -30.
        checked: the true targets of the rows that a person has looked at, in any form that ``y``
            may have, with -100, ``None`` or NaN elsewhere; or a mapping from row to target. Those
            rows train on them, and the others' verdicts learn from them. See ``docs/review.md``.
        start: the fit of an earlier round on the same data. It saves the work that does not depend
            on ``checked``, and never changes the answer.
        generator: seeds the subsamples and starts. Without it the seed is fixed.
        group: a ``torch.distributed`` process group whose ranks each pass their own rows.
        progress: whether streamed data shows a progress bar.

    Raises:
        ValueError, TypeError: for input or options that cannot be honoured.

    Warns:
        RobustWarning: if rows are not finite, if a problem was not solved, or if a group of rows
            was removed that may well be real.

    Example:
        >>> x = torch.linspace(0, 1, 50)[:, None]
        >>> y = 3 * x[:, 0] + 1
        >>> y[[7, 20]] = 99.0
        >>> result = fit(x, y)
        >>> result.coef.round(decimals=3), result.outliers.nonzero()[:, 0]
        (tensor([3.]), tensor([ 7, 20]))
    """
    shards = shards_of(group)
    per_row = {"sample_weight": sample_weight, "offset": offset, "var_weight": var_weight}
    per_row["cluster"] = cluster
    shown = progress and shards.rank == 0 and is_streamed(x, y)
    lists = RowLists()
    with tqdm(desc="fit", unit=" rows", unit_scale=True, disable=not shown) as bar:

        def prepare() -> tuple[Options, Data]:
            options = check_options(
                loss, method, contamination, l2, sparsity, bias, num_classes, power
            )
            check_generator(generator)
            given = lists.encode_call(x, y) if loss in CLASSIFYING else (x, y)
            data = read(*given, per_row, options, bar, shards, checked)
            _check_start(start, data, loss)
            return options, data

        options, data = on_all_ranks(shards, prepare)
        return fit_data(data, options, shards, lists, checked, start, seed_from(generator))
