"""What the iterative operators return."""

from typing import NamedTuple

from torch import Tensor


class Estimate(NamedTuple):
    """A solver's answer on the flat batch."""

    theta: Tensor
    weights: Tensor
    converged: Tensor
    n_iter: Tensor
