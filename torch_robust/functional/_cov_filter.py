"""FastCovFilter (Jambulapati, Li, Schramm and Tian 2021, Algorithm 7) and FunctionFilter."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._core import loop
from .._core.batch import Layout, algorithm, broadcast, check_fraction, pose
from .._core.numeric import signs, unit
from .._core.problem import Problem
from .._core.select import keep_smallest, kept_mass, quantile
from .._core.shards import LOCAL, Shards
from .._core.vectors import Vectors
from .._ops.downweight import downweight


def filter_scores(weights: Tensor, scores: Tensor, limit: Tensor, shards: Shards = LOCAL) -> Tensor:
    """:func:`downweight` until the limit holds; its search stops up to 1% short."""
    return downweight(weights, scores[:, None].expand(-1, 3, -1), limit, shards)


def _top_directions(vectors: Vectors, weights: Tensor, count: int, seed: int) -> Tensor:
    """Random directions, multiplied by the second moment to the power ``log(size)``."""
    probes = unit(signs((count, vectors.size), seed, weights)).expand(len(weights), -1, -1)
    return vectors.power(weights, probes, math.ceil(math.log(vectors.size)) + 2)


def top_eigenvalue(vectors: Vectors, weights: Tensor, seed: int, n_directions: int) -> Tensor:
    """The ``(B,)`` operator norm of the second moment, as the filter estimates it."""
    scores = vectors.project(_top_directions(vectors, weights, n_directions, seed))
    return vectors.rows.shards.sum(scores.square() * weights[:, None]).amax(-1)


class _Job(NamedTuple):
    vectors: Vectors
    bound: Tensor

    def take(self, problems: Tensor) -> _Job:
        return _Job(self.vectors.take(problems), self.bound[problems])


class _State(NamedTuple):
    weights: Tensor


def filter_to_bound(
    vectors: Vectors,
    weights: Tensor,
    bound: Tensor,
    seed: int = 0,
    n_directions: int = 8,
    max_iter: int = 200,
    slack: float = 2.0,
    recentre: bool = False,
) -> Tensor:
    """Algorithm 7 on ``weights`` that sum to at most 1."""
    shards, rounds = vectors.rows.shards, iter(range(max_iter))

    def step(job: _Job, state: _State, _: int) -> tuple[_State, loop.Progress]:
        vectors, weights, limit = job.vectors, state.weights, slack * job.bound
        if recentre:
            vectors = replace(vectors, centre=vectors.mean(weights))
        directions = _top_directions(vectors, weights, n_directions, seed + next(rounds))
        scores = vectors.project(directions)
        done = shards.sum(scores.square() * weights[:, None]).amax(-1) <= limit
        if recentre:  # around a poisoned mean the good rows would score too, and all go
            scores -= (
                quantile(scores, weights[:, None], 0.5, shards)[..., None] * ~done[:, None, None]
            )
        return _State(downweight(weights, scores.square(), limit, shards)), loop.Progress(done)

    if not recentre:  # a row that breaks the bound by itself cannot be good
        weights = weights * (weights * vectors.squared_norms() <= 1.001 * bound[:, None])
    return loop.iterate(step, _Job(vectors, bound), _State(weights), max_iter)[0].weights


@dataclass
class QuotaFilter:
    """The filter for when the corrupt share is known, and the bound is not.

    It removes that share in a few rounds, each along the top directions of what is left. The
    directions carry over between calls, so a slowly moving model needs one product per round.
    """

    contamination: float | Tensor
    seed: int = 0
    rounds: int = 3
    n_directions: int = 4
    recentre: bool = False
    directions: Tensor | None = None

    def __call__(self, vectors: Vectors, weights: Tensor, steps: int | None = None) -> Tensor:
        shards = vectors.rows.shards
        total = shards.sum(weights)
        probes = signs((self.n_directions, vectors.size), self.seed, weights) / vectors.size**0.5
        probes = probes.expand(len(weights), -1, -1)
        steps = steps or (math.ceil(math.log(vectors.size)) + 2 if self.directions is None else 1)
        found = []
        for index in range(self.rounds):
            if self.recentre:
                vectors = replace(vectors, centre=None)
                vectors = replace(vectors, centre=vectors.mean(weights))
            # A little of the probes keeps a direction that vanished from staying at zero.
            old = self.directions
            start = probes if old is None else old[index].add(probes, alpha=1e-3)
            found.append(vectors.power(weights / total[:, None], start, steps))
            scores = vectors.project(found[-1]).square_().sum(1)
            mass = kept_mass(total, self.contamination * (index + 1) / self.rounds)
            weights = keep_smallest(scores, weights, mass, shards)
        self.directions = torch.stack(found)
        return weights


def ones_within(problem: Problem, smoothness: Tensor) -> Tensor | None:
    """Scales that shrink the intercept's column to features whose ``smoothness`` is under 1."""
    if not problem.bias:
        return None
    scales = torch.ones_like(problem.l2)
    scales[:, -1] = smoothness.sqrt().clamp_max(1)
    return scales


def check_filter_level(bound: float | Tensor | None, contamination: float | None) -> None:
    if (bound is None) == (contamination is None):
        raise ValueError(
            f"give exactly one of bound and contamination, not {bound=} and {contamination=}"
        )
    if contamination is not None:
        check_fraction("contamination", contamination)
    elif not isinstance(bound, Tensor) and not (bound is not None and bound > 0):
        raise ValueError(f"bound={bound!r} must be positive")


def pose_vectors(
    x: Tensor, residuals: Tensor | None, weights: Tensor | None, generator: Generator | None
) -> tuple[Vectors, Tensor, int, Layout]:
    """The vectors, their weights, a seed and the layout, from a public function's arguments."""
    problem, layout = pose(
        x, x[..., 0] if residuals is None else residuals, weights, 0, False, generator
    )
    vectors = Vectors(problem.rows, None if residuals is None else problem.y)
    return vectors, problem.weights, problem.seed, layout


@algorithm
def fast_cov_filter(
    x: Tensor,
    bound: float | Tensor | None = None,
    *,
    residuals: Tensor | None = None,
    weights: Tensor | None = None,
    contamination: float | None = None,
    n_directions: int = 8,
    max_iter: int = 200,
    generator: Generator | None = None,
) -> Tensor:
    """Lower row weights until the uncentred second moment has operator norm at most ``5 * bound``.

    Only products with ``x`` are used: there is no ``d`` by ``d`` matrix, and with ``residuals``
    the gradients are never formed. If ``bound`` is true, more weight leaves bad rows than good.

    Args:
        x: ``(..., n, d)`` finite vectors.
        bound: R, at least the operator norm of the good vectors' second moment.
        residuals: ``(..., n)`` or ``(..., n, k)``. The vectors are then a linear model's
            per-sample gradients, ``residuals[i] * x[i]``.
        weights: ``(..., n)``, summing to at most 1. The default is ``1 / n`` each.
        contamination: in place of ``bound``, the share of the weight to remove.
        n_directions: random directions per round, the paper's N_dir.
        max_iter: T, the limit on the rounds.
        generator: seeds the directions.

    Returns:
        ``(..., n)`` weights, none larger than it was.

    Example:
        >>> x = torch.randn(1000, 20, generator=torch.Generator().manual_seed(0))
        >>> x[:50] += 5.0
        >>> weights = fast_cov_filter(x, bound=1.5)
        >>> bool(weights[:50].sum() < 0.01), bool(weights[50:].sum() > 0.9)
        (True, True)
    """
    check_filter_level(bound, contamination)
    vectors, start, seed, layout = pose_vectors(x, residuals, weights, generator)
    n = x.shape[-2]
    if bound is not None:
        start, limit = start / n if weights is None else start, layout.per_problem(bound, x)
        return layout.restore(filter_to_bound(vectors, start, limit, seed, n_directions, max_iter))
    assert contamination is not None
    quota = QuotaFilter(contamination, seed, min(max_iter, 8), n_directions)
    return layout.restore(quota(vectors, start if weights is None else start * n) / n)


@algorithm
def function_filter(
    losses: Tensor, bound: float | Tensor, *, weights: Tensor | None = None
) -> Tensor:
    """Lower row weights until the weighted loss is at most ``2 * bound`` (Lemma 6).

    Args:
        losses: ``(..., n)`` finite, non-negative loss of each row at the current parameters.
        bound: at least the good rows' weighted loss; in the paper, ``C_ub * (sigma^2 + R^2)``.
        weights: ``(..., n)``, summing to at most 1. The default is ``1 / n`` each.

    Returns:
        ``(..., n)`` weights, none larger than it was.
    """
    check_filter_level(bound, None)
    start = torch.full_like(losses, 1 / losses.shape[-1]) if weights is None else weights
    layout = Layout(broadcast(losses.shape, start.shape)[:-1])
    start, losses = layout.flatten(start, 1), layout.flatten(losses, 1)
    return layout.restore(filter_scores(start, losses, 2 * layout.per_problem(bound, losses)))
