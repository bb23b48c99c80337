"""The search for suspect points in time series. Its twins are ``csrc/kernels/series*``."""
