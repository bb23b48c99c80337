"""Optimizers that were pickled whole under format 3 name their evidence by this module."""

from .._training.online import Evidence

__all__ = ["Evidence"]
