"""Quantiles, distribution functions and densities."""
