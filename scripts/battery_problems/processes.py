"""Long-run averages of models from finance and operations research."""

import numba
import numpy as np
from battery_problem import Problem

import mcdist

REORDER, FULL, SETUP, SHORTAGE = 2.0, 8.0, 20.0, 50.0
LEVEL, REVERSION, VOLATILITY = 0.04, 2.0, 0.6


@numba.njit
def restock(rng, stock):
    """A period's exponential demand, after filling up if the stock is below the reorder point."""
    return (FULL if stock < REORDER else stock) - rng.exponential(1.0)


@numba.njit
def cost(stock):
    return SETUP * (stock < REORDER) + max(stock, 0.0) + SHORTAGE * max(-stock, 0.0)


def mean_cost():
    """A cycle has one period that starts full, and a unit Poisson process of lower starts."""
    holding = FULL - 1 + ((FULL - 1) ** 2 - (REORDER - 1) ** 2) / 2
    return (SETUP + holding + (1 + SHORTAGE) * np.exp(-REORDER)) / (1 + FULL - REORDER)


@numba.njit
def square_root(rng, variance):
    """A month's exact transition. Feller's condition fails, so the path keeps returning to 0."""
    decay = np.exp(-REVERSION / 12)
    scale = VOLATILITY**2 * (1 - decay) / (2 * REVERSION)
    shape = 2 * REVERSION * LEVEL / VOLATILITY**2 + rng.poisson(variance * decay / scale)
    return rng.gamma(shape, scale)


@numba.njit
def garch(rng, variance):
    return 0.1 + (0.2 * rng.normal() ** 2 + 0.7) * variance


PROBLEMS = [
    Problem(
        name="inventory",
        job=mcdist.Chains(restock, FULL, warmup=100, observe=cost, keep=False),
        answer=mean_cost(),
        source="Arrow, Harris and Marschak (1951): the (s, S) policy's cost, by renewal reward.",
        small=100,
        large=1000,
        until=mcdist.Precision(rtol=0.055),
        held_out=True,
    ),
    Problem(
        name="square_root",
        job=mcdist.Chains(square_root, LEVEL, warmup=200, keep=False),
        answer=LEVEL,
        source="Cox, Ingersoll and Ross (1985): the mean is the level to which it reverts.",
        small=500,
        large=10_000,
        until=mcdist.Precision(rtol=0.1),
        held_out=True,
    ),
    Problem(
        name="garch",
        job=mcdist.Chains(garch, 1.0, warmup=500, batch_size=500),
        answer=0.1 / (1 - 0.2 - 0.7),
        source="Bollerslev (1986): the mean variance is omega / (1 - alpha - beta).",
        small=500,
        large=15_000,
        until=mcdist.Precision(rtol=0.06),
        held_out=True,
    ),
]
