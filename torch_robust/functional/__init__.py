"""The papers' algorithms one by one: stateless, batched, with every constant an argument.

They take finite float32 or float64 tensors as they are. :func:`torch_robust.fit` adds input
handling, estimates the constants, and says which rows are corrupt.
"""

from ._accel import half_radius_accel, robust_accel
from ._cov_filter import fast_cov_filter, function_filter
from ._crr import crr
from ._crtse import crtse
from ._fast_regression import Constants, fast_regression, half_radius_lin_reg, last_phase
from ._moreau import approx_moreau_minimizer, moreau_gradient
from ._oracle import gradient_oracle
from ._robust_mean import robust_mean
from ._solution import Solution
from ._torrent import torrent
from ._torrent_hd import torrent_hd

__all__ = [
    "Constants",
    "Solution",
    "approx_moreau_minimizer",
    "crr",
    "crtse",
    "fast_cov_filter",
    "fast_regression",
    "function_filter",
    "gradient_oracle",
    "half_radius_accel",
    "half_radius_lin_reg",
    "last_phase",
    "moreau_gradient",
    "robust_accel",
    "robust_mean",
    "torrent",
    "torrent_hd",
]
