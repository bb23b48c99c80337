"""Whether the other rows contradict a group's real values or counts.

The judge of targets cannot tell. Its model of the clean rows bends, and would bend to a group.
"""

from __future__ import annotations

from torch import Tensor

from ..._core import loop
from ..._core.moments import weighted_mean
from ..._core.numeric import positive
from ..._core.problem import Problem
from ..._core.select import quantile
from ..._ops.columns import Columns
from ..._solvers import least_squares as ls
from ..bends import bend_of, bends_for
from ..scale import as_student
from ..start import WILD, agreeing, robust_start
from .search import Candidates, Poison, Scene, find_poison, is_costly, with_poison

_WILD = 10.0  # spreads of the targets, at which the filter sees them clipped
_SLIGHT = 0.1  # spreads of the targets: a misfit that any linear model may have, however exact
_ENDS = 0.01  # quantile of the predictions
_FURTHER = 2.25  # times a bend, since its fit is shrunk
# The upper quartile of a group's misfit, in standard errors, must be this over its isolation,
# within these bounds. Noise alone gives 1.15.
_EVIDENCE, _LEAST, _MOST = 18.0, 1.5, 3.0
_FRINGE = 0.5  # of a group's gap; a row of poison beyond is left to the judge of targets
_AGREES = 0.5  # of its group's median residual, under which a row stays


def _sound(rest: Problem, columns: Columns, theta: Tensor) -> Tensor:
    """The weights of the rows that agree with ``theta``.

    Where many targets tie, as zeros among counts do, trimming fits those alone. So the noise is
    taken to be at least their share of a step.
    """
    centre, step = rest.y_location
    tied = weighted_mean((rest.y == centre).to(step), rest.weights[:, None])
    close = (rest.residuals(theta).abs_() < WILD * tied * step).all(1)
    return agreeing(rest, columns, theta).maximum(rest.weights * close)


def _misfit(
    rest: Problem, columns: Columns, theta: Tensor, members: Tensor
) -> tuple[Tensor, Tensor]:
    """The ``(B, S)`` upper quartiles of the misfit in standard errors, and their freedom.

    The far end of a real curve is not poison. So where the rest show a bend, anything between the
    straight and the bent prediction, or somewhat further, is expected. So is a plateau at the end
    of the rest's predictions. Leverage that comes from collinear columns alone is no excuse: a
    group that the fit can follow freely is cleared by its cost.
    """
    bend = bend_of(rest, columns, bends_for(rest, columns, theta), theta)
    reach = _FURTHER * bend.values
    predictions, shares = rest.margins(theta), rest.weights[:, None]
    low, high = (quantile(predictions, shares, level)[..., None] for level in (_ENDS, 1 - _ENDS))
    plateau = (predictions.clamp(low, high) - predictions) / bend.unit[..., None]
    plateau *= bend.strength[..., None] > 0
    least, most = reach.minimum(plateau).clamp_max(0), reach.maximum(plateau).clamp_min(0)
    misfit = bend.residuals - bend.residuals.clamp(least, most)
    uncorrelated = 2 * rest.d * columns.distance.square() / rest.total[:, None]
    leverage = bend.leverage.minimum(uncorrelated.clamp_min(1))
    variance = 1 + leverage[:, None] + (_SLIGHT / bend.unit[..., None]).square()
    sizes = (misfit.square() / variance).amax(1, keepdim=True).sqrt()
    return quantile(sizes, members, 0.75), bend.spare


def _costs(sample: Problem, kept: Tensor, members: Tensor, theta: Tensor) -> Tensor:
    """The ``(B, S)`` shares by which the groups raise the squared error of the ``kept`` rows.

    The rise is the fit's shift times the pull that causes it, which is a sum over the groups.
    """
    before = sample.residuals(ls.solve(sample, kept, theta=theta, steps=1))
    after = sample.residuals(ls.solve(sample, kept + members.amax(1), theta=theta, steps=1))
    pulls = ((before - after) * after).sum(1).masked_fill_(sample.weights == 0, 0)
    error = (ls.row_losses(before).masked_fill_(kept == 0, 0) * kept).sum(-1, keepdim=True)
    return (members @ pulls[..., None])[..., 0] / positive(error)


def _hold_out(scene: Scene, found: Candidates) -> Candidates:
    sample, columns, isolation = scene.sample, scene.columns, found.groups.isolation
    members = found.groups.members * found.held[..., None]
    rest = sample.with_weights(sample.weights - members.amax(1))
    theta = robust_start(rest, columns)
    kept = _sound(rest, columns, theta)
    theta = ls.solve(rest, kept, theta=theta, steps=1)
    misfit, spare = _misfit(rest, columns, theta, members)
    needed = (_EVIDENCE / positive(isolation)).clamp(_LEAST, _MOST)
    contradicted = found.held & (misfit > needed * as_student(_MOST, spare / 2) / _MOST)

    doubtful = members * contradicted[..., None]
    kept = _sound(rest, columns, theta) + members.amax(1) - doubtful.amax(1)
    cost = _costs(sample, kept, doubtful, theta)
    poison = is_costly(scene, found.groups, contradicted, cost)
    usual = quantile(ls.row_losses(sample.residuals(theta))[:, None], members, 0.5)[..., None]

    def shares_the_misfit(problem: Problem, inside: Tensor, slots: Tensor) -> Tensor:
        least = _AGREES**2 * usual.gather(1, slots[..., None])
        misfits = ls.row_losses(problem.residuals(theta))[:, None] > least
        return (inside & misfits & poison.gather(-1, slots)[..., None]).any(1)

    return with_poison(scene, found, poison, shares_the_misfit)


def _judge(scene: Scene, found: Candidates) -> Candidates:
    return loop.revise(found.held.any(-1), _hold_out, scene, found)


def poisoned_values(problem: Problem, sample: Problem, columns: Columns) -> Poison:
    """Search ``problem`` through a least-squares ``sample`` of it."""
    centre, spread = sample.y_location
    targets = ((sample.y - centre) / spread).clamp_(-_WILD, _WILD)
    return find_poison(problem, sample, columns, targets, _judge, _FRINGE)
