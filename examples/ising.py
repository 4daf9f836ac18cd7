"""The Ising model on a 32 x 32 torus, swept over temperature, in a compiled loop.

The magnet orders below T = 2.269. Near there the chains slow down, and need many more draws.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

import mcdist

SIDE = 32


@numba.njit
def step(rng, spins, temperature=2.5):
    """As many Metropolis flips as there are sites, each at a site chosen at random."""
    side = len(spins)
    chances = (1.0, math.exp(-4 / temperature), math.exp(-8 / temperature))
    for _ in range(side * side):
        site = rng.random() * side
        i = int(site)
        j = int((site - i) * side)
        up, left = spins[i - 1, j], spins[i, j - 1]
        down, right = spins[i + 1 - side, j], spins[i, j + 1 - side]
        bonds = spins[i, j] * (up + down + left + right)
        if bonds <= 0 or rng.random() < chances[bonds // 2]:
            spins[i, j] = -spins[i, j]
    return spins


class PerSite(NamedTuple):
    energy: float
    magnetisation: float


@numba.njit
def measure(spins):
    bonds = total = 0
    for i in range(len(spins)):
        for j in range(len(spins)):
            bonds += spins[i, j] * (spins[i - 1, j] + spins[i, j - 1])
            total += spins[i, j]
    return PerSite(-bonds / spins.size, abs(total) / spins.size)


def init(rng):
    """From ordered to half ordered. A random start can freeze into stripes when cold."""
    return np.where(rng.random((SIDE, SIDE)) < rng.uniform(0, 0.25), -1, 1).astype(np.int8)


job = mcdist.Chains(step, init, warmup=500, observe=measure)

if __name__ == "__main__":
    sweep = {"temperature": [1.6, 2.0, 2.6, 3.2]}
    until = mcdist.Precision(atol=0.01, each_cell=True)
    result = mcdist.run(job, 100_000, seed=1, sweep=sweep, until=until, workers=1)
    print(result.summary()[["mean", "mcse", "n"]].round(4))
    print(result.check())
