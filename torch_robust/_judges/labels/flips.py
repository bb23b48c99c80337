"""Logistic regression when each class's labels are flipped at its own unknown rate.

``P(y = 1) = a + (1 - a - b) * sigmoid(m)``: ``a`` of the true zeros read as ones, and ``b`` of the
true ones as zeros. A row's loss is bounded, so a confidently wrong label has almost no pull.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import loop
from ..._core.linalg import Factor
from ..._core.numeric import eps
from ..._core.problem import Problem
from ..._solvers.newton import penalty

LEAST_RATE, MOST_RATE = 1e-4, 0.45


class FlipFit(NamedTuple):
    """``rates`` is ``(B, 2)``, ``margins`` ``(B, 1, n)``; ``objective`` is a sum over rows."""

    theta: Tensor
    rates: Tensor
    margins: Tensor
    objective: Tensor
    damping: Tensor


def observed(clean: Tensor, rates: Tensor) -> Tensor:
    """The probability of reading a one, from the ``(B, 1, n)`` probability of a true one."""
    return torch.addcmul(rates[:, :1, None], 1 - rates.sum(-1)[:, None, None], clean)


class Information(NamedTuple):
    """Fisher's information in blocks, and the score."""

    factor: Factor  # of the parameters' block
    coupling: Tensor  # (B, 2, p): how the parameters follow a change of the rates
    rates: Tensor  # (B, 2, 2): the rates' block, once the parameters have followed
    step: Tensor  # (B, 1, p): the scoring step with the rates held
    score: Tensor  # (B, 2, 1): the rates' score, once the parameters have followed


def information(problem: Problem, theta: Tensor, margins: Tensor, rates: Tensor) -> Information:
    clean = torch.sigmoid(margins)
    chance, other = observed(clean, rates), 1 - clean
    precision = problem.weights[:, None] / (chance * (1 - chance))
    slope = (clean * other).mul_(1 - rates.sum(-1)[:, None, None])
    ridge = problem.ridge(problem.weights)
    factor = problem.factor(problem.rows.gram((slope.square() * precision)[:, 0]), ridge)
    terms = torch.cat([other, clean.neg_(), problem.y - chance], 1)
    weighted = terms * precision
    small = problem.shards.inner(weighted[:, :2], terms)
    large = problem.rows.adjoint(weighted.mul_(slope))
    large[:, 2] -= ridge * theta[:, 0]
    solved = factor.solve(large)
    reduced = small - large[:, :2] @ solved.mT
    identity = torch.eye(2, dtype=theta.dtype, device=theta.device)
    block = reduced[..., :2] + identity * (1 + 1e-4 * small[..., :2])  # for unidentified rates
    return Information(factor, solved[:, :2], block, solved[:, 2:], reduced[..., 2:])


def surprise(problem: Problem, margins: Tensor, rates: Tensor) -> Tensor:
    """Minus the log-likelihood of the labels."""
    likelihood = (observed(torch.sigmoid(margins), rates) + (problem.y - 1)).abs_()[:, 0]
    return -problem.shards.sum(likelihood.log_().mul_(problem.weights))


def _evaluate(problem: Problem, theta: Tensor, rates: Tensor, damping: Tensor) -> FlipFit:
    margins = problem.margins(theta)
    objective = penalty(problem, theta) + surprise(problem, margins, rates)
    return FlipFit(theta, rates, margins, objective, damping)


def _step(problem: Problem, old: FlipFit, _: int) -> tuple[FlipFit, loop.Progress]:
    info = information(problem, old.theta, old.margins, old.rates)
    # A rate on its bound that is pushed further out stays there, and the other moves alone.
    push = info.score[..., 0]
    stuck = ((old.rates <= LEAST_RATE) & (push < 0)) | ((old.rates >= MOST_RATE) & (push > 0))
    block = info.rates + torch.diag_embed(info.rates.diagonal(0, -2, -1) * 1e9 * stuck)
    change = torch.linalg.solve_ex(block, info.score).result[..., 0] * old.damping[:, None]
    rates = (old.rates + change).maximum(old.rates / 8).clamp(LEAST_RATE, MOST_RATE)
    move = old.damping[:, None, None] * info.step - (rates - old.rates)[:, None] @ info.coupling
    new = _evaluate(problem, old.theta + move, rates, (2 * old.damping).clamp_max(1))
    gain = old.objective - new.objective
    done = gain.abs() <= 0.02 * old.damping + 64 * eps(gain) * old.objective
    new = loop.merge(gain >= 0, new, old._replace(damping=old.damping / 3))
    return new, loop.Progress(done | (new.damping < 1e-3))


def fit_flips(problem: Problem, theta: Tensor, rates: Tensor, max_iter: int = 40) -> FlipFit:
    """Fisher scoring on the parameters and both rates together."""
    start = _evaluate(problem, theta, rates, torch.ones_like(problem.total))
    return loop.iterate(_step, problem, start, max_iter)[0]
