"""Judging the rows of a network in training, with the same pieces as ``fit``.

All functions take one problem: ``(n, d)`` features, and ``(n,)`` weights of 0 or 1. Models are
fitted on a subsample and applied in blocks, so that nothing is as large as rows times classes.
"""
