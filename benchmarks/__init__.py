"""Comparisons with other libraries. ``python -m benchmarks --help`` lists the suites."""
