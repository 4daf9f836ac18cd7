"""Chains for a PyMC, NumPyro or JAX model. Each library is imported only when it is used."""

from mcdist.models.entry import from_jax, from_numpyro, from_pymc

__all__ = ["from_jax", "from_numpyro", "from_pymc"]
