"""One vector per row, such as a linear model's per-sample gradients, without storing them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .numeric import unit
from .rows import Rows


@dataclass(frozen=True)
class Vectors:
    """The vectors ``r_i (x) (basis @ x_i) - centre``, of length ``k * p``.

    Attributes:
        rows: the ``x_i``.
        factors: ``(B, k, n)``, the ``r_i``; without them the vectors are the rows.
        basis: ``(B, p, p)``, for example a whitening, or the ``(B, p)`` diagonal of one.
        centre: ``(B, 1, k * p)``.
    """

    rows: Rows
    factors: Tensor | None = None
    basis: Tensor | None = None
    centre: Tensor | None = None

    @property
    def size(self) -> int:
        return self.rows.p * (1 if self.factors is None else self.factors.shape[1])

    def _in_basis(self, vectors: Tensor, transpose: bool) -> Tensor:
        if self.basis is None:
            return vectors
        if self.basis.ndim == 2:
            return vectors * self.basis[:, None]
        return vectors @ (self.basis.mT if transpose else self.basis)

    def project(self, directions: Tensor) -> Tensor:
        """Each vector's product with ``(B, J, size)`` directions: ``(B, J, n)``."""
        flat = directions.reshape(len(directions), -1, self.rows.p)
        values = self.rows.forward(self._in_basis(flat, transpose=False))
        if self.factors is not None:
            values = values.unflatten(1, (directions.shape[1], -1)).mul_(self.factors[:, None])
            values = values[:, :, 0] if values.shape[2] == 1 else values.sum(2)
        return values if self.centre is None else values - directions @ self.centre.mT

    def combine(self, coefficients: Tensor) -> Tensor:
        """The sums of the vectors under ``(B, J, n)`` coefficients: ``(B, J, size)``."""
        values = coefficients
        if self.factors is not None:
            values = (values[:, :, None] * self.factors[:, None]).flatten(1, 2)
        sums = self.rows.adjoint(values)
        sums = self._in_basis(sums, transpose=True).reshape(len(sums), -1, self.size)
        if self.centre is None:
            return sums
        return sums - self.rows.shards.sum(coefficients)[..., None] * self.centre

    def mean(self, weights: Tensor) -> Tensor:
        return self.combine((weights / self.rows.shards.sum(weights)[:, None])[:, None])

    def squared_norms(self) -> Tensor:
        """``(B, n)``, before any centring."""
        if self.basis is None or self.basis.ndim == 3:
            squares = self.rows.squares(self.basis)
        else:
            squares = self.rows.scaled_squares(self.basis[:, None])
            squares += self.basis[:, -1:].square() * self.rows.ones
        return squares if self.factors is None else squares * self.factors.square().sum(1)

    def power(self, weights: Tensor, directions: Tensor, steps: int) -> Tensor:
        """``directions`` multiplied ``steps`` times by the second moment, each at unit length."""
        for _ in range(steps):
            # Scaling between the two products keeps fourth powers from overflowing.
            sums = self.combine(self.project(directions).mul_(weights[:, None]))
            largest = torch.linalg.vector_norm(sums, torch.inf, -1, keepdim=True)
            directions = sums.div_(largest.clamp_min_(1e-30))
        return unit(directions)

    def take(self, problems: Tensor) -> Vectors:
        parts = {name: getattr(self, name) for name in ("factors", "basis", "centre")}
        chosen = {name: part[problems] for name, part in parts.items() if part is not None}
        return replace(self, rows=self.rows.take(problems), **chosen)
