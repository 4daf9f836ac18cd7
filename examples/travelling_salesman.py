"""The shortest tour of some cities, by annealing with compiled moves that reverse a stretch.

    python travelling_salesman.py [FILE.tsp]

The file is in TSPLIB's EUC_2D format. Without one, the cities are 30 random points.
"""

import sys

import numba
import numpy as np

import mcdist
from mcdist import methods


def read_cities(path):
    with open(path) as file:
        rows = [
            line.split() for line in file.read().partition("NODE_COORD_SECTION")[2].splitlines()
        ]
    return np.array([row[1:] for row in rows if len(row) == 3], float)


def distances_between(cities):
    return np.floor(np.linalg.norm(cities[:, None] - cities, axis=2) + 0.5)


def length(tour, distance):
    return distance[tour, np.roll(tour, 1)].sum()


@numba.njit
def propose(rng, tour, distance):
    n = len(tour)
    i, j = 1 + int(rng.random() * (n - 1)), 1 + int(rng.random() * (n - 1))
    i, j = min(i, j), max(i, j)
    a, b, c, d = tour[i - 1], tour[i], tour[j], tour[(j + 1) % n]
    return (i, j), distance[a, c] + distance[b, d] - distance[a, b] - distance[c, d]


@numba.njit
def reverse(tour, stretch):
    i, j = stretch
    while i < j:
        tour[i], tour[j] = tour[j], tour[i]
        i, j = i + 1, j - 1
    return tour


def init(rng, distance):
    return rng.permutation(len(distance))


job = methods.anneal(length, init, propose, apply=reverse, steps=10**6)

if __name__ == "__main__":
    cities = np.random.default_rng(0).uniform(0, 1000, (30, 2))
    cities = read_cities(sys.argv[1]) if sys.argv[1:] else cities
    result = mcdist.run(job, 10, seed=1, params={"distance": distances_between(cities)})
    print(result)
    print("The best tour:", mcdist.optima(result)["x"].values[0])
