"""The Lightning callback. Needs the ``lightning`` extra."""

from ._callback import RobustFilter

__all__ = ["RobustFilter"]
