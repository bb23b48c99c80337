"""From a proposal to every row's chance of being corrupt."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.problem import Problem
from ..._input.options import POWERS
from ..._input.screen import Units
from ..._ops.mixture import SHIFT, Observations, Posterior, Settings, posterior
from ..._ops.mixture_ascent import Mixtures
from ..._ops.ties import Ties
from ..verdict import Verdict
from .atoms import code_chances, copy_chances
from .families import lattice
from .few_rows import with_few_rows
from .hypotheses import SETTINGS, Choice, choose_hypothesis, fit_hypotheses
from .index import Index, index_of
from .proposal import Proposal
from .tables import Table, blocks_of, table_of
from .weights import verdict_from

_ABSURD = 8.0  # spreads of the log-counts, above nearly all of the index
_LEAST_ROWS = 5  # that are no atoms; with fewer, nothing is judged


class _Model(NamedTuple):
    """The two hypotheses of each output, and what was decided on the sample.

    Attributes:
        kinds: ``(B, 2)``.
        fits: of both.
        choice: between them.
        codes: each atom's ``(B, J)`` chance of being a code, if there are any atoms.
    """

    kinds: Tensor
    fits: Mixtures
    choice: Choice
    codes: Tensor | None


def _fit_model(
    table: Table, ties: Ties, units: Units, settings: Settings
) -> tuple[_Model, Posterior]:
    kinds, fits = fit_hypotheses(table, settings)
    fitted = posterior(table.rows, kinds, fits.parameters, settings, held_out=True)
    choice = choose_hypothesis(table, kinds[:, 1], fits.parameters, fitted, settings)
    codes = None
    if bool(ties.atoms.isfinite().any()):
        first = fitted.error[:, 0], fitted.scale[:, 0], fits.parameters[:, 0]
        zero, one = units.zero.reshape(-1, 1), units.one.reshape(-1, 1)
        given = ties.atoms.exp() if settings.log_scale else (ties.atoms - zero) / one
        codes, dependent = code_chances(table, ties.atoms, given, *first)
        choice = choice._replace(grouped=choice.grouped | dependent)
    return _Model(kinds, fits, choice, codes), fitted


def _chances(
    model: _Model, y: Tensor, rows: Observations, fitted: Posterior, ties: Ties, log_scale: bool
) -> Tensor:
    """``(2, B, n)``: the rows' chances of being corrupt, and their standardised residuals."""
    belief = model.choice.belief[:, None]
    chance = fitted.chance[:, 0].lerp(fitted.chance[:, 1], belief)
    chance = chance * (rows.total >= _LEAST_ROWS)[:, None]
    if model.codes is not None:
        rival = fitted.error[:, 1], fitted.scale[:, 1], model.fits.parameters[:, 1]
        copies = belief * copy_chances(rows, model.kinds[:, 1], *rival, log_scale)
        on_atom = y[:, None] == ties.atoms[..., None]
        of_atoms = (on_atom * model.codes[..., None]).amax(1).maximum(copies)
        chance = torch.where(on_atom.any(1), of_atoms, chance)
    z = torch.where(belief > 0.5, fitted.z[:, 1], fitted.z[:, 0])
    return torch.stack([chance, z]).nan_to_num(0)


def _of_zeros(model: _Model, table: Table, index: Index) -> Tensor:
    """The ``(B, n)`` chance that a count of zero is corrupt.

    A scaled zero is still zero, so zeros lose the share of weight that the other counts lose to a
    copy. A zero is wrong only where the features lie so far out that its index is absurd.
    """
    copied = model.fits.parameters[:, 1, -1].sigmoid() * (model.kinds[:, 1] >= SHIFT)
    beyond = (index.values[:, 0] - table.frame.knots[:, -1:]) / table.frame.spread[:, None]
    absurd = (beyond > _ABSURD) & (table.rows.total >= _LEAST_ROWS)[:, None]
    return (model.choice.belief * copied).nan_to_num(0)[:, None].maximum(absurd.to(beyond))


def judge_values(
    problem: Problem, loss: str, proposal: Proposal, units: Units, bound: float | None
) -> Verdict:
    """Give each row its chance of being clean; at most a ``bound`` share of them is flagged.

    Each output has a mixture of its own, and a row is as suspect as its most suspect output.
    """
    counts, (size, k, _) = loss in POWERS, problem.y.shape
    most_odds = math.log(proposal.most / (1 - proposal.most))
    settings = SETTINGS._replace(log_scale=counts, most_odds=most_odds)
    index, ties = index_of(proposal, units), proposal.ties
    tens = lattice(problem, loss)
    table = table_of(problem, proposal, index, tens, units)
    model, fitted = _fit_model(table, ties, units, settings)

    if proposal.sample.n == problem.n:
        judged = _chances(model, table.y, table.rows, fitted, ties, counts).to(problem.y)
        if loss == "squared" and k == 1 and problem.exposure is None:
            judged[0] = with_few_rows(proposal.sample, table, fitted.log_density[:, 0], judged[0])
        judged = problem.local(judged)
    else:
        parts = []
        for y, rows in blocks_of(table, proposal, index, tens):
            fitted = posterior(rows, model.kinds, model.fits.parameters, settings, held_out=False)
            parts.append(_chances(model, y, rows, fitted, ties, counts))
        judged = torch.cat(parts, -1).to(problem.y)
    chance, z = judged.unflatten(1, (size, k))
    cells = chance > 0.5 if k > 1 else None
    chance, z = chance.amax(1), z.square().mean(1).sqrt()
    if counts:
        zeros = problem.y[:, 0] == 0
        if (
            loss == "tweedie"
        ):  # where zeros are real, so is whatever lies between them and the index
            real = problem.shards.sum(zeros * problem.weights)[:, None] > 0
            chance = chance.masked_fill(real & (proposal.whole.y < index.values)[:, 0], 0)
        chance, z = torch.where(zeros, _of_zeros(model, table, index), chance), z * ~zeros

    return verdict_from(problem, chance, z, proposal.poison, bound)._replace(
        cells=cells,
        grouped=model.choice.grouped.view(size, k).any(1),
        theta=index.theta.nan_to_num(0, 0, 0),
        n_iter=model.fits.rounds.view(size, k).amax(1),
        converged=(model.fits.converged | (table.rows.total < _LEAST_ROWS)).view(size, k).all(1),
    )
