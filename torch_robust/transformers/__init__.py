"""A callback for Hugging Face's ``Trainer``. Needs the ``transformers`` extra."""

from ._callback import RobustFilter

__all__ = ["RobustFilter"]
