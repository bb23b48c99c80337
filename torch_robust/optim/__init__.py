"""Optimizers that ignore corrupt rows."""

from ._accel import RobustAccel
from ._filtered import Filtered
from ._torrent import Torrent

__all__ = ["Filtered", "RobustAccel", "Torrent"]
