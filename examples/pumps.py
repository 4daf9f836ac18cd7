"""Failure rates of ten pumps at a nuclear plant, by Gibbs sampling from dispersed starts.

The data are from Gaver and O'Muircheartaigh (1987). Failures are Poisson(rate x time), each rate
is Gamma(1.8, beta), and beta is Gamma(0.01, 1), by shape and rate.
"""

import numpy as np

import mcdist

FAILURES = np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22])
TIMES = np.array([94.32, 15.72, 62.88, 125.76, 5.24, 31.44, 1.05, 1.05, 2.10, 10.48])
SHAPE = 1.8


def start(rng):
    return {"beta": 10 ** rng.uniform(-2, 2), "rate": np.ones(10)}


def gibbs(rng, state):
    rate = rng.standard_gamma(SHAPE + FAILURES) / (TIMES + state["beta"])
    beta = rng.standard_gamma(0.01 + 10 * SHAPE) / (1 + rate.sum())
    return {"beta": beta, "rate": rate}


job = mcdist.Chains(gibbs, start, chains=4, dims={"rate": "pump"})

if __name__ == "__main__":
    print(mcdist.run(job, 20_000, seed=1, workers=2))
