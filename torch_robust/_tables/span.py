"""What each group's rows can estimate.

A group may lack a level, or hold a column constant. A linear function of its coefficients is then
estimable only if it is orthogonal to the null space of its design (Searle 1971).
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.moments import shares_of

_CONSTANT, _NULL, _LEAK = 1e-13, 1e-11, 1e-6  # relative: a spread, an eigenvalue, a squared length


class Span(NamedTuple):
    """Of ``B`` groups, whose columns are standardised as ``(x - centre) / scale``.

    Attributes:
        centre: ``(B, d)``; zero without an intercept.
        scale: ``(B, d)``.
        null: ``(B, d, r)``, a basis of each null space, padded with zeros.
        enough: ``(B,)``, whether the rows outnumber the parameters that they can estimate.
    """

    centre: Tensor
    scale: Tensor
    null: Tensor
    enough: Tensor

    def covers(self, x: Tensor, members: Tensor) -> Tensor:
        """Whether the prediction is estimable, for ``(m, d)`` rows of the groups ``members``."""
        covered = self.enough[members]
        if self.null.shape[2]:
            z = (x - self.centre[members]) / self.scale[members]
            leak = sum((z * axis[members]).sum(1).square() for axis in self.null.unbind(2))
            covered = covered & (leak <= _LEAK * (1 + z.square().sum(1)))
        return covered

    def terms(self) -> Tensor:
        """``(B, 1 + d)``: whether the intercept is estimable, and each slope."""
        members = torch.arange(len(self.centre), device="cpu")
        intercept = self.covers(torch.zeros_like(self.centre), members)
        slopes = (self.null.square().sum(2) <= _LEAK) & self.enough[:, None]
        return torch.cat([intercept[:, None], slopes], 1)


def span_of(x: Tensor, weights: Tensor, bias: bool, penalised: bool) -> Span:
    """From the ``(B, n, d)`` rows that have ``weights``. A given penalty determines every term."""
    kept = weights > 0
    x, shares = x.masked_fill(~kept[..., None], 0), shares_of(kept.to(x))[:, None]
    centre = shares @ x * bias
    z = x - centre
    gram = (z.mT * shares) @ z
    spread, size = gram.diagonal(dim1=1, dim2=2).sqrt(), centre[:, 0].abs()
    scale = torch.where(spread > _CONSTANT * size, spread, torch.where(size > 0, size, 1))
    values, vectors = torch.linalg.eigh(gram / scale[:, None] / scale[..., None])
    null = (values < _NULL) & (not penalised)
    needed = 0 if penalised else (~null).sum(1) + bias
    basis = (vectors * null[:, None])[..., : int(null.sum(1).max())]
    return Span(centre[:, 0], scale, basis, kept.sum(1) > needed)
