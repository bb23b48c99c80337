"""The softmax fit of a probe, with its penalty chosen from the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import Factor, factorize
from .._core.numeric import positive
from .._core.problem import Problem
from .softmax import fit_softmax

_EVIDENCE_ROUNDS, _EVIDENCE_STEPS = 3, 5


class Probe(NamedTuple):
    """``precision`` is the prior's, per standardised coefficient; ``curvature`` a class's mean."""

    theta: Tensor
    precision: Tensor
    curvature: Tensor
    l2: Tensor
    converged: Tensor
    n_iter: Tensor


@dataclass(frozen=True)
class Solver:
    """Fits soft labels on one design.

    Attributes:
        problem: the design, and the penalty if the caller gave one.
        moment: ``(B, p, p)`` second moment of the rows, from a subsample.
        variances: ``(B, p)`` squared scale of each column, or ``None`` with a given penalty.
    """

    problem: Problem
    moment: Tensor
    variances: Tensor | None

    def start(self, targets: Tensor) -> Probe:
        sizes = self.problem.shards.sum(targets)
        theta = self.problem.rows.zeros(targets.shape[1], self.problem.p)
        if self.problem.bias:
            logs = (sizes + 1e-3).log()
            theta[..., -1] = logs - logs.mean(-1, keepdim=True)
        one = torch.ones_like(sizes[:, 0])
        return Probe(theta, one * self.problem.d / 16, one * 0.4 / sizes.shape[-1], one, one, one)

    def _pose(self, targets: Tensor, probe: Probe) -> tuple[Problem, Factor]:
        problem = replace(self.problem, y=targets, weights=targets.sum(1))
        if self.variances is not None:
            problem = replace(
                problem, l2=(probe.precision / problem.total)[:, None] * self.variances
            )
        hessian = self.moment * (probe.curvature * problem.total)[:, None, None]
        # A column that the subsample never saw active still needs a finite step.
        ridge = problem.ridge(problem.weights) + 1e-4 * hessian.diagonal(dim1=-2, dim2=-1)
        return problem, factorize(hessian, torch.where(ridge > 0, ridge, 1))

    def solve(self, targets: Tensor, probe: Probe, tol: float, max_iter: int) -> Probe:
        problem, factor = self._pose(targets, probe)
        theta, converged, n_iter = fit_softmax(problem, factor, probe.theta, tol, max_iter)
        return probe._replace(theta=theta, l2=problem.l2, converged=converged, n_iter=n_iter)

    def tune(self, targets: Tensor) -> Probe:
        """A rough fit, and the penalty that MacKay's evidence asks for."""
        probe, shards = self.start(targets), self.problem.shards
        weights, k = targets.sum(1), targets.shape[1]
        for _ in range(_EVIDENCE_ROUNDS):
            probe = self.solve(targets, probe, 1e-6, _EVIDENCE_STEPS)
            chances = self.problem.rows.forward(probe.theta).softmax(1)
            doubt = shards.sum((1 - chances.square_().sum(1)) * weights) / shards.sum(weights)
            probe = probe._replace(curvature=doubt.clamp_min(1e-3) / k)
            if self.variances is not None:
                spread = self._pose(targets, probe)[1].root(weights.dtype).square().sum(1)
                used = self.variances.sign() - probe.precision[:, None] * self.variances * spread
                size = (self.variances[:, None] * probe.theta.square()).sum((1, 2))
                precision = (k - 1) * used.sum(-1) / positive(size)
                probe = probe._replace(
                    precision=precision.clamp_min(0.1).minimum(shards.sum(weights))
                )
        return probe
