"""The score test of whether a response depends on some functions of the features.

With ``c`` the response less its weighted mean, ``D`` the functions and ``W`` the weights, the
statistic is ``c' W D (D' W D + I)^-1 D' W c / var(c)``. That is ``n R^2``, but for a ridge of one
row. Without dependence it is about chi-squared.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import native
from .._core.linalg import factorize
from .._core.moments import shares_of
from .._core.numeric import positive


def score_test(design: Tensor, crossed: int, responses: Tensor, weights: Tensor) -> Tensor:
    """The ``(B, J)`` statistics of ``(B, J, n)`` ``responses``, under ``(B, n)`` ``weights``.

    ``D`` is the ``(B, u, n)`` ``design``, and the products of its last ``crossed`` functions with
    the first of those.
    """
    if native.usable(design, responses, weights):
        return native.run("score_test", design, crossed, responses, weights)[0]
    last = design[:, design.shape[1] - crossed :]
    design, shares = torch.cat([design, last[:, :1] * last], 1), shares_of(weights)[..., None]
    centred, weighted = responses - responses @ shares, design * weights[:, None]
    factor = factorize(weighted @ design.mT, torch.ones_like(design[..., 0]))
    explained = factor.whiten(centred @ weighted.mT).square().sum(-1)
    return explained / positive(centred.square() @ shares)[..., 0]
