"""The chance, 6.6e-10, that a walk with N(-1, 1) steps leaves (-5, 10) at the top.

mcdist tunes the drift of the walks that it simulates, and weights them back.
"""

from functools import partial

import numpy as np

import mcdist
from mcdist import methods


def walks(rng, n, drift):
    """Where each walk ended, after how many steps, and how high it got."""
    end, steps, peak = np.zeros((3, n))
    going = np.arange(n)
    while len(going):
        end[going] += rng.normal(drift, 1, len(going))
        steps[going] += 1
        peak[going] = np.maximum(peak[going], end[going])
        going = going[(end[going] > -5) & (end[going] < 10)]
    return {"end": end, "steps": steps, "peak": peak}


def log_density(walk, drift):
    """Of a whole path, relative to a walk with no drift."""
    return drift * walk["end"] - walk["steps"] * drift**2 / 2


def member(drift):
    return partial(walks, drift=drift), partial(log_density, drift=drift)


drifts = methods.Family(member, -1.0, score=lambda walk: walk["peak"])
job = methods.importance(lambda walk: walk["end"] >= 10, partial(log_density, drift=-1), drifts)

if __name__ == "__main__":
    print(mcdist.run(job, 10**6, seed=1, until=mcdist.Precision(rtol=0.005)))
    print("By quadrature it is 6.60455e-10.")
