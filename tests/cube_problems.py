"""Integrands with known answers, and helpers for the tests of variance reduction."""

import numpy as np

import mcdist

BRIDGE = 1339 / 1440


def links(u):
    return (u * [1, 2, 3, 1, 2]).T


def bridge(u):
    t1, t2, t3, t4, t5 = links(u)
    return np.minimum(np.minimum(t1 + t4, t1 + t3 + t5), np.minimum(t2 + t3 + t4, t2 + t5))


def bridge_and_paths(u):
    t1, t2, _, t4, t5 = links(u)
    upper, lower = t1 + t4, t2 + t5
    return {"x": bridge(u), "upper": upper, "lower": lower, "outer": np.minimum(upper, lower)}


def run(job, n, seed=1, **options):
    return mcdist.run(job, n, seed=seed, workers=1, **options)


def agrees(table, truth):
    """Whether every row of a table, or one row, is within four of its standard errors."""
    return bool(np.all(np.abs(table["mean"] - truth) <= 4 * table["mcse"]))


def autoregression(rho, width=(), observe=None, **options):
    """Chains that start at equilibrium, which is N(0, sd**2)."""

    def step(rng, z, sd=1.0):
        return rho * z + sd * (1 - rho**2) ** 0.5 * rng.standard_normal(width)

    def init(rng, sd=1.0):
        return sd * rng.standard_normal(width)

    return mcdist.Chains(step, init, warmup=0, observe=observe, **options)
