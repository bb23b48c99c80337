"""A page on which a person checks rows, and the way from their answers to ``checked=``."""

from ._answers import read_answers
from ._page import write_page

__all__ = ["read_answers", "write_page"]
