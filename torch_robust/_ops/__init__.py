"""Operators: each is defined in plain batched torch, and has a compiled twin in ``csrc/``."""
