"""Solves with a Gram matrix that trimming may have left singular."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .numeric import choose, widest

_JITTER = {torch.float32: 2e-6, torch.float64: 1e-13}


class Factor(NamedTuple):
    """``(gram + jitter)^-1``, kept as the Cholesky factor of its unit-diagonal form.

    The jitter is just above rounding error. Solvers take Newton steps with it, which removes its
    bias wherever the data determine the answer and leaves the other directions where they were.
    That handles any rank with no host read and no eigendecomposition.

    For a diagonal matrix ``lower`` is 1 by 1, and stands for the identity.
    """

    lower: Tensor
    scale: Tensor

    @property
    def _is_diagonal(self) -> bool:
        return self.lower.shape[-1] < self.scale.shape[-1]

    def solve(self, vectors: Tensor) -> Tensor:
        """``gram^-1 v`` for each of the ``(B, k, p)`` vectors."""
        return self.unwhiten(self.whiten(vectors))

    def whiten(self, vectors: Tensor) -> Tensor:
        """Rows or gradients in the coordinates where the Gram matrix is the identity."""
        right = (vectors * self.scale).mT
        if self._is_diagonal:
            return right.mT.to(vectors.dtype)
        return torch.linalg.solve_triangular(self.lower, right, upper=False).mT.to(vectors.dtype)

    def unwhiten(self, vectors: Tensor) -> Tensor:
        """The parameters that act on raw rows as ``vectors`` act on whitened ones."""
        if self._is_diagonal:
            return self.whiten(vectors)
        right = vectors.to(self.lower.dtype).mT
        solved = torch.linalg.solve_triangular(self.lower.mT, right, upper=True).mT
        return (solved * self.scale).to(vectors.dtype)

    def root(self, dtype: torch.dtype) -> Tensor:
        """The ``(B, p, p)`` matrix that whitens a row."""
        identity = torch.eye(self.lower.shape[-1], dtype=dtype, device=self.lower.device)
        return self.unwhiten(identity.expand_as(self.lower))

    def least_pivot(self) -> Tensor:
        """The least share of a column that the columns before it leave unexplained."""
        return self.lower.diagonal(dim1=-2, dim2=-1).amin(-1).square()


def diagonal_factor(diagonal: Tensor) -> Factor:
    """The factor of a ``(B, p)`` diagonal. It has no :meth:`~Factor.root`."""
    scale = torch.where(diagonal > 0, diagonal, 1).rsqrt()[:, None]
    return Factor(torch.ones_like(scale[..., :1]), scale)


def factorize(gram: Tensor, ridge: Tensor | None = None, rough: bool = False) -> Factor:
    """Factor ``gram + diag(ridge)``. ``rough`` says that it was formed in float32."""
    jitter = _JITTER[torch.float32 if rough else gram.dtype]
    matrix = gram.to(widest(gram.device), copy=True)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    if ridge is not None:
        diagonal += ridge
    scale = diagonal.clamp_min(1e-30).rsqrt()[:, None]
    matrix.mul_(scale).mul_(scale.mT)
    diagonal += jitter
    lower, failed = torch.linalg.cholesky_ex(matrix)
    # Rounding errors in many collinear columns can outweigh the first jitter.
    diagonal += jitter * 10 * matrix.shape[-1]
    return Factor(choose(failed > 0, torch.linalg.cholesky_ex(matrix).L, lower), scale)
