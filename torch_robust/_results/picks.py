"""``Fit.to_check``: from a result and its features to the rows that are worth a person's time."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad
from tqdm import tqdm

from .._core import loop
from .._core.batch import Layout
from .._core.compressed import Compressed
from .._core.problem import Problem
from .._core.rows import Stream
from .._core.shards import LOCAL
from .._input.coding import Coding
from .._input.convert import as_tensor
from .._input.data import Data, is_loader, is_streamed, read
from .._input.job import Job
from .._input.options import Options
from .._input.screen import screen
from .._input.sparse import is_sparse
from .._judges.checks import picks
from .._solvers.losses import mean_of

if TYPE_CHECKING:
    from .fit import Fit


class Features(NamedTuple):
    """The fitted ``(B, n, d)`` rows, and for a probe their places in its flattened results."""

    x: Tensor | Stream | Compressed
    places: Tensor | None = None


def _yields_batches(x: Any) -> bool:
    """A list may hold rows, or ``(features, targets)`` batches."""
    if isinstance(x, list | tuple):
        return (
            bool(x)
            and isinstance(x[0], list | tuple)
            and any(getattr(part, "ndim", 0) == 2 for part in x[0])
        )
    return is_loader(x)


def features_from(x: Any, fit: Fit) -> Features:
    batch, rows = fit.scale.shape, fit.scores.shape[fit.scale.ndim :]
    wanted, device = (*rows, fit.coef.shape[-1]), fit.coef.device
    loaded = _yields_batches(x)
    if not (loaded or is_sparse(x) or is_streamed(x, ())):
        x = as_tensor("x", x, device)
    if not loaded and tuple(x.shape[-len(wanted) :]) != wanted:
        raise ValueError(f"x has shape {tuple(x.shape)}, but the fit was of {(*batch, *wanted)}")
    if len(rows) > 1:
        x = x.flatten(0, -2)
    sparsity = 1 if fit.method == "torrent_hd" else None  # which has no limit on the columns
    options = Options(fit.loss, "auto", 0.0, None, sparsity, True, None)
    y = None if loaded else fit.scores.new_zeros(*batch, math.prod(rows), 1)
    with tqdm(disable=True) as bar:
        source = read(x, y, {}, options, bar, LOCAL).x
    if source.shape != (math.prod(batch), math.prod(rows), wanted[-1]):
        raise ValueError(f"x has shape {tuple(source.shape[1:])}, but the fit was of {wanted}")
    return Features(source)


class _Rows(NamedTuple):
    """A result on the flat batch. ``coef`` is ``(B, k, d + 1)``, for the centred features."""

    coef: Tensor
    given: Tensor
    scores: Tensor
    offset: Tensor
    status: Tensor


def _problem(features: Features, fit: Fit) -> tuple[Problem, Tensor]:
    """The rows centred and with the unusable ones blank, and their centre."""
    size, n, _ = features.x.shape
    y, options = (
        fit.coef.new_zeros(size, 1, n),
        Options("cross_entropy", "auto", 0.0, None, None, True, 2),
    )
    data = Data(features.x, y, None, None, None, Layout((size,)), y.dtype, (0, 0), None)
    screened = screen(data, Job(options, LOCAL, n, 0, Coding()))
    return screened.problem, screened.centre


def _rows(fit: Fit, given: Tensor, features: Features, centre: Tensor) -> _Rows:
    size, d = centre.shape

    def flat(values: Tensor) -> Tensor:
        values = values.detach().reshape(size, fit.scores.numel() // size, -1)
        return values if features.places is None else values[:, features.places]

    coef, intercept = (
        fit.coef.detach().reshape(size, -1, d),
        fit.intercept.detach().reshape(size, -1, 1),
    )
    given = flat(given)
    if fit._numbers and given.shape[-1] == 1:  # to the places of the classes that have rows
        numbers = given.new_tensor(fit._numbers)
        given = (given == numbers).long().argmax(-1, keepdim=True)
        if fit.loss == "cross_entropy":
            coef, intercept = coef[:, numbers], intercept[:, numbers]
    theta = torch.cat([coef, intercept + coef @ centre[..., None]], -1)
    # A row that took no part, or that is unusable, has nothing to teach.
    useful = fit.scores.isfinite() & ((fit.weights > 0) | fit.outliers)
    status = useful.long().masked_fill(fit.checked, picks.CHECKED)
    offset = torch.zeros_like(fit.scores) if fit._offset is None else fit._offset
    scores = fit.scores.nan_to_num(0, 0, 0)
    return _Rows(theta, given, *(flat(values)[..., 0] for values in (scores, offset, status)))


def _picks(problem: Problem, rows: _Rows, loss: str, count: int, most_checked: int) -> Tensor:
    index = picks.pool_of(rows.status, count, most_checked)
    scores, offset, status = (values.gather(-1, index) for values in rows[2:])
    given = rows.given.take_along_dim(index[..., None], 1)
    pool = problem.subset(index, torch.ones_like(index, dtype=torch.bool))
    margins = (pool.rows.forward(rows.coef) + offset.nan_to_num(0, 0, 0)[:, None]).mT.float()
    z = picks.coordinates(pool.with_weights(pool.weights * (status != picks.IDLE) + 1e-30))
    if given.is_floating_point():
        side = (given - mean_of(margins, loss)).sum(-1).nan_to_num(0).sign()
        g, v = picks.of_values(z, (scores * side).float())
    else:
        logits = margins[:, :, None] if loss == "cross_entropy" else pad(margins[..., None], (1, 0))
        labels = one_hot(given.clamp_min(0), logits.shape[-1]).float()
        g, v = picks.of_labels(z, labels, logits, scores.float())
    chosen = picks.most_informative(g, v, status, count)
    return index.gather(-1, chosen)


def rows_to_check(fit: Fit, given: Tensor, features: Features, count: int) -> Tensor:
    """See ``Fit.to_check``."""
    problem, centre = _problem(features, fit)
    rows = _rows(fit, given, features, centre)
    kinds = torch.stack([rows.status == picks.CANDIDATE, rows.status == picks.CHECKED])
    candidates, checked = kinds.sum(-1).amax(-1).tolist()
    count, size = min(count, candidates, problem.n - checked), len(centre)
    chosen = rows.status[:, :0]
    if count and size == 1:
        chosen = _picks(problem, rows, fit.loss, count, checked)
    elif count:
        pieces = loop.pieces(size, problem.n * problem.p, centre.device)
        parts = (
            _picks(problem.take(some), loop.take(rows, some), fit.loss, count, checked)
            for some in pieces
        )
        chosen = loop.join(*parts)
    if features.places is not None:
        chosen = features.places[chosen]
    chosen, shape = chosen.reshape(*fit.scale.shape, count), fit.scores.shape[fit.scale.ndim :]
    return chosen if len(shape) == 1 else torch.stack(torch.unravel_index(chosen, shape), -1)
