"""From a proposal to every row's chance of being corrupt, and from those to the verdict."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numeric import choose, positive
from ..._core.problem import Problem
from ..._input.screen import Units
from ..._ops.mixture import SHIFT, UNRELATED, Settings, posterior
from ..._ops.ties import Ties
from .. import scale
from ..verdict import Verdict
from .atoms import code_chances, copy_chances
from .dependence import excess_dependence
from .families import lattice
from .few_rows import SmallTable, with_few_rows
from .hypotheses import SETTINGS, choose_hypothesis, fit_hypotheses
from .index import index_of
from .observations import Table, tables_of
from .proposal import Proposal

_FLAGGED = 2 / 3  # chance of being corrupt, from which a row is flagged where others are doubted
_NEGLIGIBLE = 0.005  # share of the rows; with fewer in doubt, none is weighted down
_LEVELS = 16  # of a weight, so that rounding error in the data leaves it exactly as it was
_LEAST_RETAINED = 0.25
_LEAST_ROWS = 5  # that are no atoms; with fewer, nothing is judged


class _Judged(NamedTuple):
    """Each row's ``(B, n)`` chance of being corrupt and its standardised residual; and for each
    problem, the share of its targets that were scaled or shifted, and facts for the verdict."""

    chance: Tensor
    z: Tensor
    log_density: Tensor
    copied: Tensor
    grouped: Tensor
    converged: Tensor
    rounds: Tensor


def _judge(
    table: Table, whole: Table | None, ties: Ties, sd: Tensor, zero: Tensor, settings: Settings
) -> _Judged:
    kinds, fits = fit_hypotheses(table, sd, settings)
    fitted = posterior(table.rows, kinds, fits.parameters, settings, held_out=True)
    has_atoms = bool(ties.atoms.isfinite().any())
    marked = (table.y[:, None] == ties.atoms[:, : None if has_atoms else 0, None]).float()
    present = table.present[:, None].expand_as(marked)
    # Unrelated targets must also be unrelated to the features: large ones no more so than small.
    size = ((table.y - ties.centre[:, None]) / ties.spread[:, None]).tanh().float()[:, None]
    chances = fitted.chance[:, 1:]
    excess = excess_dependence(
        torch.cat([table.rows.scale_design, table.columns[:, :1] * table.columns], 1),
        torch.cat([chances, chances * size * (kinds[:, 1:, None] == UNRELATED), marked], 1),
        torch.cat([table.weights[:, None].expand(-1, 2, -1), present], 1),
        table.present,
    )
    excess = excess[:, :2].amax(1), excess[:, 2:]
    belief, grouped = choose_hypothesis(
        table, kinds[:, 1], fits.parameters, fitted, excess[0], settings
    )

    rows, every = table, fitted
    if whole is not None:
        rows, every = whole, posterior(whole.rows, kinds, fits.parameters, settings, held_out=False)
    chance = torch.lerp(every.chance[:, 0], every.chance[:, 1], belief[:, None])
    chance = chance * (table.rows.total >= _LEAST_ROWS)[:, None]
    if has_atoms:
        shape = fitted.error[:, 0], fitted.scale[:, 0], fits.parameters[:, 0]
        codes, dependent = code_chances(table, ties, zero, marked * present, excess[1], *shape)
        rival = every.error[:, 1], every.scale[:, 1], fits.parameters[:, 1]
        copies = belief[:, None] * copy_chances(rows, kinds[:, 1], *rival, settings.log_scale)
        on_atom = rows.y[:, None] == ties.atoms[..., None]
        of_atoms = (on_atom * codes[..., None]).amax(1).maximum(copies)
        chance, grouped = torch.where(on_atom.any(1), of_atoms, chance), grouped | dependent
    copied = belief * (kinds[:, 1] >= SHIFT) * fits.parameters[:, 1, -1].sigmoid()
    chance = chance.nan_to_num(0)
    z = choose(belief > 0.5, every.z[:, 1], every.z[:, 0]).nan_to_num(0)
    return _Judged(chance, z, fitted.log_density[:, 0], copied, grouped, *fits[2:])


def _weights(problem: Problem, chance: Tensor) -> Tensor:
    """0 for a flagged row, and for any other its chance of being clean, unless all nearly are."""
    likely = chance > 0.5
    in_doubt = problem.shards.sum(chance * problem.weights * ~likely)
    clear = in_doubt < (_NEGLIGIBLE * problem.total).clamp_min(1)
    soft = ((1 - chance) * _LEVELS).round() / _LEVELS * (chance < _FLAGGED)
    return torch.where(clear[:, None], ~likely, soft) * problem.weights


def _scores(z: Tensor, flagged: Tensor, cutoff: Tensor) -> Tensor:
    """Residuals in standard deviations, bent near the cut-off onto the side of their verdict.

    The verdict also weighs how heavy the tails are, and where other corrupt targets lie.
    """
    ratio = z / cutoff[:, None]
    smaller, larger = ratio.clamp_max(1), ratio.clamp_min(1)
    joint = larger * (1 + (smaller / larger) ** 8) ** (1 / 8)  # the 8-norm of the ratio and 1
    bent = torch.where(flagged, joint.clamp_min(1.001), (ratio / joint).clamp_max(0.999))
    return bent * cutoff[:, None]


def _verdict(problem: Problem, chance: Tensor, z: Tensor, bound: float | None) -> Verdict:
    weights = _weights(problem, chance)
    flagged = (weights == 0) & (chance > 0.5)
    if bound is not None:
        weights = weights.maximum(problem.keep(chance + z / (1 + z) / _LEVELS, bound))
    # Louis' identity: what is unsure about a row's weight is information that the fit lacks.
    lost = problem.shards.sum(chance * (1 - chance) * problem.weights * z.clamp_max(5).square())
    lost = lost * (problem.shards.sum(weights != problem.weights) > 0)
    cutoff = scale.cutoff(problem.total, (problem.total - problem.p).clamp_min(30))
    outliers = (weights == 0) & (problem.weights > 0)
    return Verdict(
        weights=weights,
        outliers=outliers,
        poison=outliers,
        scores=_scores(z, flagged, cutoff),
        cutoff=cutoff,
        retained=(1 - lost / positive(problem.shards.sum(weights))).clamp_min(_LEAST_RETAINED),
    )


def judge_values(
    problem: Problem, loss: str, proposal: Proposal, units: Units, bound: float | None
) -> Verdict:
    """Give each row its chance of being clean; at most a ``bound`` share of them is flagged.

    Each output has a mixture of its own, and a row is as suspect as its most suspect output.
    """
    counts, (size, k, _) = loss == "poisson", problem.y.shape
    most_odds = math.log(proposal.most / (1 - proposal.most))
    settings = SETTINGS._replace(log_scale=counts, most_odds=most_odds)
    index, zero = index_of(proposal, units), units.zero[..., None]
    level = lattice(problem)[:, 0] if counts else proposal.whole.y - zero
    table, whole = tables_of(problem, proposal, index, level, units)
    zero = zero.flatten(0, 1) + (torch.nan if counts else 0)
    judged = _judge(table, whole, proposal.ties, index.sd.flatten(), zero, settings)

    chance, z = (v.to(problem.y).unflatten(0, (size, k)) for v in judged[:2])
    chance, z = chance.amax(1), z.square().mean(1).sqrt()
    if whole is None and loss == "squared" and k == 1 and problem.exposure is None:
        rows, sd = proposal.sample.with_weights(table.weights.to(chance)), index.sd[:, 0]
        residual, _, rounding, *_ = table.rows.readings
        small = SmallTable(rows, residual.abs(), rounding * sd**2, judged.log_density - sd.log())
        chance = with_few_rows(small, chance)
    if whole is None:
        chance, z = problem.local(chance), problem.local(z)
    if counts:  # a scaled zero is still zero, so zeros lose the weight that the other counts lose
        zeros = problem.y[:, 0] == 0
        chance, z = torch.where(zeros, judged.copied[:, None], chance), z * ~zeros
    verdict = _verdict(problem, chance.masked_fill(proposal.poison, 1), z, bound)
    return verdict._replace(
        poison=proposal.poison & verdict.outliers,
        grouped=judged.grouped.view(size, k).any(1),
        theta=index.theta.nan_to_num(0, 0, 0),
        n_iter=judged.rounds.view(size, k).amax(1),
        converged=judged.converged.view(size, k).all(1),
    )
