"""Solves with a Gram matrix that trimming may have left singular."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from . import native
from .numeric import choose, signs, unit, widest

_JITTER = {torch.float32: 2e-6, torch.float64: 1e-13}
_KERNEL_COLUMNS = 600  # beyond which LAPACK on all threads is faster
_PROBES, _POWER_STEPS = 4, 30  # within a few percent


class Factor(NamedTuple):
    """``(gram + jitter)^-1``, kept as ``root``, the ``(B, p, p)`` matrix that whitens a row.

    That is the inverse of the Cholesky factor, or for a diagonal matrix its ``(B, 1, p)`` diagonal.
    The jitter is just above rounding error. Solvers take Newton steps with it, which removes its
    bias wherever the data determine the answer and leaves the other directions where they were.
    That handles any rank with no host read and no eigendecomposition.
    """

    root: Tensor

    def solve(self, vectors: Tensor) -> Tensor:
        """``gram^-1 v`` for each of the ``(B, k, p)`` vectors."""
        return self.unwhiten(self.whiten(vectors))

    def whiten(self, vectors: Tensor) -> Tensor:
        """Rows or gradients in the coordinates where the Gram matrix is the identity."""
        return vectors * self.root if self.root.shape[1] == 1 else vectors @ self.root.mT

    def unwhiten(self, vectors: Tensor) -> Tensor:
        """The parameters that act on raw rows as ``vectors`` act on whitened ones."""
        return vectors * self.root if self.root.shape[1] == 1 else vectors @ self.root


def diagonal_factor(diagonal: Tensor) -> Factor:
    return Factor(torch.where(diagonal > 0, diagonal, 1).rsqrt()[:, None])


def factorize(gram: Tensor, ridge: Tensor | None = None, rough: bool = False) -> Factor:
    """Factor ``gram + diag(ridge)``. ``rough`` says that it was formed in float32."""
    jitter, p = _JITTER[torch.float32 if rough else gram.dtype], gram.shape[-1]
    if gram.ndim == 3 and p <= _KERNEL_COLUMNS and native.usable(gram, ridge):
        ridge = None if ridge is None else ridge.to(gram.dtype).expand(len(gram), p)
        return Factor(native.run("factorize", gram, ridge, jitter)[0].mT)
    matrix = gram.to(widest(gram.device), copy=True)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    if ridge is not None:
        diagonal += ridge
    diagonal.clamp_min_(1e-30).mul_(1 + jitter)
    lower, failed = torch.linalg.cholesky_ex(matrix)
    # Rounding errors in many collinear columns can outweigh the first jitter.
    diagonal *= 1 + 10 * p * jitter
    lower = choose(failed > 0, torch.linalg.cholesky_ex(matrix).L, lower)
    identity = torch.eye(p, dtype=lower.dtype, device=lower.device)
    return Factor(torch.linalg.solve_triangular(lower, identity, upper=False).to(gram.dtype))


def largest_eigenvalue(matrix: Tensor) -> Tensor:
    """Of ``(B, p, p)`` positive semi-definite matrices, from below. MPS has no ``eigvalsh``."""
    probes = signs((_PROBES, matrix.shape[-1]), 0, matrix)
    for _ in range(_POWER_STEPS):
        probes = unit(probes @ matrix)
    return torch.linalg.vector_norm(probes @ matrix, dim=-1).amax(-1)
