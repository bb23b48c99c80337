"""Layers that fit themselves robustly. Their ``state_dict`` is that of an ``nn.Linear``."""

from ._ar import RobustAR
from ._linear import RobustClassifier, RobustLinear

__all__ = ["RobustAR", "RobustClassifier", "RobustLinear"]
