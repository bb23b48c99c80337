"""Autoregression."""
