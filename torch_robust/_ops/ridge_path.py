"""What ridge fits of several strengths explain, and the degrees of freedom that they use.

With a Gram matrix ``G``, products ``c`` of the columns with the targets, and a strength ``s``, the
fit is ``b = (G + s I)^-1 c``. It lowers the sum of squares by ``b'c + s b'b``, and its degrees of
freedom are ``d - s trace((G + s I)^-1)``. Neither changes under a rotation of the columns, so the
kernel rotates ``G`` into a tridiagonal matrix once, after which a strength costs ``d`` operations.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._core import native
from .._core.linalg import factorize


def ridge_path(gram: Tensor, cross: Tensor, rough: bool) -> Callable[[Tensor], Tensor]:
    """For ``(B, d, d)`` ``gram`` and ``(B, k, d)`` ``cross``, the function from ``(B, S)`` positive
    strengths to ``(B, 2, S)`` explained squares, over all outputs, and degrees of freedom."""
    if native.usable(gram, cross):
        bands, rotated = native.run("tridiagonalise", gram, cross)
        return lambda strengths: native.run("ridge_path", bands, rotated, strengths)[0]

    def at(strength: Tensor) -> Tensor:
        factor = factorize(gram, strength[:, None], rough)
        coef = factor.solve(cross)
        explained = (coef * (cross + strength[:, None, None] * coef)).sum((1, 2))
        freedom = gram.shape[-1] - strength * factor.root.square().sum((1, 2))
        return torch.stack([explained, freedom], 1)

    return lambda strengths: torch.stack([at(strength) for strength in strengths.unbind(1)], -1)
