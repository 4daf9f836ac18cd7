"""Rubin's eight schools by a random walk that tunes itself, compiled by Numba.

Remove the two decorators and it runs in plain Python.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

import mcdist
from mcdist import kernels

EFFECT = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERROR = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@numba.njit
def logp(x):
    """x holds z[0..7], mu and log tau, where school j's effect is mu + tau z[j]."""
    mu, tau = x[8], math.exp(x[9])
    total = -0.5 * (mu / 5) ** 2 - math.log1p((tau / 5) ** 2) + x[9]
    for j in range(8):
        total -= 0.5 * (x[j] ** 2 + ((EFFECT[j] - mu - tau * x[j]) / ERROR[j]) ** 2)
    return total


class Effects(NamedTuple):
    mu: float
    tau: float
    theta: np.ndarray


@numba.njit
def effects(x):
    mu, tau = x[8], math.exp(x[9])
    return Effects(mu, tau, mu + tau * x[:8])


job = mcdist.Chains(
    kernels.RandomWalk(logp),
    init=lambda rng: rng.normal(0, 2, 10),
    thin=20,
    observe=effects,
    dims={"theta": ["school"]},
    coords={"school": list("ABCDEFGH")},
)

if __name__ == "__main__":
    result = mcdist.run(job, 10_000, seed=1, workers=1)
    print(result.summary().round(3).to_string())
    print(result.check())
