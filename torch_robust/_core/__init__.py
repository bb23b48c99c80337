"""Shared primitives. This is the only layer that reduces over rows.

Shapes are the same throughout the package: ``B`` problems, ``n`` rows, ``d`` columns, ``k``
outputs and ``p`` parameters per output (``d``, and the intercept last if there is one).
Parameters are ``(B, k, p)``, responses and residuals ``(B, k, n)``, row weights ``(B, n)``.
"""
