"""How far a self-avoiding walk on the square lattice gets, by the pivot algorithm.

A state is the walk's sites, as complex numbers. All self-avoiding walks are equally likely.
"""

import math

import numpy as np

import mcdist
from mcdist import kernels


def logp(walk):
    return 0.0 if len(set(walk)) == len(walk) else -math.inf


def pivot(rng, walk):
    """Turn or reflect the walk beyond one site. Any such move is as likely as its reverse."""
    at, symmetry = divmod(int(rng.integers(7 * (len(walk) - 1))), 7)
    turn, centre = (1j, -1, -1j, 1, 1j, -1, -1j)[symmetry], walk[at]
    tail = [site - centre for site in walk[at + 1 :]]
    if symmetry >= 3:
        tail = [site.conjugate() for site in tail]
    return walk[: at + 1] + [centre + turn * site for site in tail]


def straight(rng, steps=30):
    return [complex(site) for site in range(steps + 1)]


def extent(walk):
    return {"end_to_end_squared": abs(walk[-1]) ** 2, "gyration_squared": np.var(walk)}


job = mcdist.Chains(kernels.MetropolisHastings(logp, pivot), straight, thin=3, observe=extent)

if __name__ == "__main__":
    result = mcdist.run(job, 1000, seed=1, sweep={"steps": [10, 30]}, workers=1)
    print(result.summary()[["mean", "mcse", "rhat"]])
    print(result.sample_stats["acceptance_rate"].mean(["chain", "draw"]).to_series())
