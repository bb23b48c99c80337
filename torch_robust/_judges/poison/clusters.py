"""Poison among real values or counts: a cluster that stands apart, and that the rest contradict.

The judge of targets cannot find it. Its model of the clean rows bends, and would bend to a cluster.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.moments import mean_and_variance, median_and_spread, weighted_mean
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._core.select import draw, quantile, spread_levels
from ..._solvers import least_squares as ls
from ..bends import bend_of, bends_for
from ..scale import as_student
from ..start import WILD, Columns, agreeing, robust_start, standardized
from .halfspace import Halfspaces, disagreement, find_halfspaces, remoteness_of

_ROUNDS = 4
_SEEDS = 6  # badly fitted rows around which a cluster is looked for, in each round
_CANDIDATES = _SEEDS + 5
_ROWS_PER_COLUMN = 3  # with fewer, any few rows can be set apart by some half-space
_STEPS = 4  # of two-means
_ISOLATED = 2.5  # separation at which a group is a cluster of its own
_APART = 1.5  # standard deviations of the other rows, without the dummy columns
_SUSPECT = 1.0  # standard errors from a fit that includes the group; a dummy column's rows have 0
_SLIGHT = 0.1  # spreads of the targets: a misfit that any linear model may have, however exact
_FURTHER = 2.25  # times a bend, since its fit is shrunk
_MINORITY = 0.48
_MISFIT = 2.0  # standard deviations from which a row seeds the search
_CONTRADICTED = 3.0  # standard deviations between a group and what the other rows predict


class Poison(NamedTuple):
    """Up to ``S`` clusters per problem; an unused slot has a ``shift`` of zero.

    A row belongs to one if it lies in its half-space, and its residual is nearer to the cluster's
    than to zero.

    Attributes:
        regions: the half-spaces.
        shift: ``(B, S, k)`` median residuals.
        references: ``(B, rounds, k, p)``, the fits that those are residuals of.
        theta: ``(B, k, p)``, a robust fit of the other rows.
    """

    regions: Halfspaces
    shift: Tensor
    references: Tensor
    theta: Tensor

    def rows_of(self, problem: Problem) -> Tensor:
        """``(B, n)`` bool."""
        found = problem.weights < 0
        rounds = (part.chunk(_ROUNDS, 1) for part in (*self.regions, self.shift, self.references))
        for *region, shift, reference in zip(*rounds, strict=True):
            along = shift @ problem.residuals(reference[:, 0])
            nearer = along > shift.square().sum(-1, keepdim=True) / 2
            found |= (nearer & (Halfspaces(*region).contain(problem.rows) > 0)).any(1)
        return found


def no_poison(problem: Problem, theta: Tensor) -> Poison:
    zeros, slots = problem.rows.zeros, _ROUNDS * _CANDIDATES
    regions = Halfspaces(zeros(slots, problem.p), zeros(slots), zeros(slots))
    return Poison(regions, zeros(slots, theta.shape[1]), zeros(_ROUNDS, *theta.shape[1:]), theta)


class _Search(NamedTuple):
    sample: Problem
    columns: Columns

    def take(self, problems: Tensor) -> _Search:
        return _Search(self.sample.take(problems), loop.take(self.columns, problems))


class _Trial(NamedTuple):
    """What was found so far, and the ``(B, S)`` candidates that are to be held out."""

    poison: Poison
    candidates: Halfspaces
    held: Tensor


def _closeness(search: _Search, misfit: Tensor, seed: int) -> Tensor:
    """``(B, S, n)``: how near each row is to each of a few badly fitted ones."""
    sample, columns = search
    chances = sample.weights * (misfit > _MISFIT**2) + 1e-9 * sample.weights
    index, _ = draw(chances, spread_levels(_SEEDS, seed, misfit))
    x = (sample.rows.dense()[..., : sample.d].mT - columns.centre).div_(columns.spread)
    seeds = x.gather(-1, index[:, None].expand(-1, sample.d, -1))
    squares = (seeds.mT @ x).mul_(-2).add_(x.square_().sum(1, keepdim=True))
    squares = squares.add_(seeds.square().sum(1)[..., None]).clamp_min_(0)
    return squares.div_(0.1 * sample.d).add_(1).square_().reciprocal_()


def _apart_in_amounts(
    search: _Search, found: Halfspaces, members: Tensor, weights: Tensor
) -> Tensor:
    """Whether groups still stand apart without the dummy columns, or are only a cell of those."""
    sample, columns = search
    amounts = torch.nn.functional.pad(~columns.dummy, (0, int(sample.bias)))
    scores = sample.rows.forward(found.direction * amounts[:, None])
    inside, _ = mean_and_variance(scores, members)
    outside, variance = mean_and_variance(scores, weights - members)
    return inside - outside > _APART * variance.sqrt()


def _propose(search: _Search, poison: Poison, seed: int) -> _Trial:
    """The isolated groups that the robust fit rejects, and the one that it bends for most."""
    sample = search.sample
    weights = sample.weights * search.columns.near
    gram = sample.rows.gram(weights)
    factor = sample.factor(gram, sample.ridge(weights))
    z = standardized(sample, poison.theta).clamp_(-WILD, WILD)
    above, below = (side.relu().square_().mean(1) for side in (z, -z))
    marks = [-remoteness_of(sample, factor), above, below, sample.y_squares.clamp_max(100)]
    hints = torch.cat([torch.stack(marks, 1), _closeness(search, above + below, seed)], 1)
    hints = hints.mul_(weights.sign()[:, None])
    found, _ = find_halfspaces(sample, weights, gram, factor, hints, _STEPS, tighten=True)

    members, shares = found.contain(sample.rows), weights[:, None]
    residuals = z - sample.rows.forward(factor.solve(sample.rows.adjoint(z * shares)))
    residuals = residuals * positive(weighted_mean(residuals.square(), shares)).rsqrt()
    distance = disagreement(sample, members, residuals * shares, weights, factor)
    members = members.mul_(shares)
    minority = members.sum(-1) < _MINORITY * sample.total[:, None]
    isolated = (found.separation > _ISOLATED) & minority & (distance > _SUSPECT)
    isolated &= _apart_in_amounts(search, found, members, shares)
    rejected = weighted_mean((above + below)[:, None], members)[..., 0] > _CONTRADICTED**2
    strongest = (distance * (isolated & ~rejected)).argmax(-1, keepdim=True)
    return _Trial(poison, found, isolated & rejected.scatter(-1, strongest, True))


def _contradiction(rest: Problem, columns: Columns, theta: Tensor, members: Tensor) -> Tensor:
    """Whether ``rest`` contradicts each ``(B, S, n)`` group.

    The far end of a real curve is not poison. So where the rest show a bend, anything between the
    straight and the bent prediction, or somewhat further, is expected. Beyond that count the noise,
    the fit's error and the members' own spread.
    """
    bend = bend_of(rest, columns, bends_for(rest, columns, theta), theta)
    members = members[:, :, None]
    residual, spread = median_and_spread(bend.residuals[:, None], members)
    reach = _FURTHER * weighted_mean(bend.values[:, None], members)[..., 0]
    misfit = residual - residual.clamp(reach.clamp_max(0), reach.clamp_min(0))
    variance = 1 + weighted_mean(bend.leverage[:, None, None], members)[..., 0] + spread.square()
    variance += (_SLIGHT / bend.unit[:, None]).square()
    return (misfit.square() / variance).amax(-1) > as_student(_CONTRADICTED, bend.spare / 2) ** 2


def _hold_out(index: int, search: _Search, trial: _Trial) -> _Trial:
    (sample, columns), before = search, trial.poison
    members = trial.candidates.contain(sample.rows) * sample.weights[:, None]
    # Each group is a minority, but together they may not be; then the largest are left in.
    sizes = members.sum(-1).masked_fill(~trial.held, torch.inf)
    entry = torch.where(members > 0, sizes[..., None], torch.inf).amin(1)
    limit = quantile(entry, sample.weights, _MINORITY)[:, None].maximum(sizes.amin(-1, True) + 1)
    rest = sample.with_weights(sample.weights * (entry >= limit))
    theta = robust_start(rest, columns)
    theta = ls.solve(rest, agreeing(rest, columns, theta), theta=theta, steps=1)
    contradicted = (sizes < limit) & _contradiction(rest, columns, theta, members)

    shift = quantile(sample.residuals(theta)[:, None], members[:, :, None], 0.5)
    parts = [part.clone() for part in (*before.regions, before.shift)]
    for part, new in zip(parts, (*trial.candidates, shift * contradicted[..., None]), strict=True):
        part[:, index * _CANDIDATES : (index + 1) * _CANDIDATES] = new
    found, references = contradicted.any(-1), before.references.clone()
    references[:, index] = theta
    after = loop.merge(found, Poison(Halfspaces(*parts[:3]), parts[3], references, theta), before)
    if index + 1 < _ROUNDS:
        others = _Search(sample.with_weights(sample.weights * ~after.rows_of(sample)), columns)
        after = loop.revise(found, partial(_search_again, index + 1), others, after)
    return trial._replace(poison=after)


def _search_again(index: int, search: _Search, poison: Poison) -> Poison:
    """The fit so far lacks the groups that were held out and cleared, so it is renewed first."""
    return _search(index, search, poison._replace(theta=robust_start(*search)))


def _search(index: int, search: _Search, poison: Poison) -> Poison:
    trial = _propose(search, poison, search.sample.seed + index)
    return loop.revise(trial.held.any(-1), partial(_hold_out, index), search, trial).poison


def find_poison(sample: Problem, columns: Columns, theta: Tensor) -> Poison:
    """Search an in-memory least-squares ``sample``, from the robust fit ``theta``."""
    enough = sample.total >= _ROWS_PER_COLUMN * sample.p
    return loop.revise(
        enough, partial(_search, 0), _Search(sample, columns), no_poison(sample, theta)
    )
