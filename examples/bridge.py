"""The mean length of the shortest path through a bridge network of five random links."""

import numpy as np

import mcdist

LONGEST = np.array([[1.0], [2.0], [3.0], [1.0], [2.0]])


def shortest_path(rng, n):
    t1, t2, t3, t4, t5 = rng.random((5, n)) * LONGEST
    return np.minimum(np.minimum(t1 + t4, t1 + t3 + t5), np.minimum(t2 + t3 + t4, t2 + t5))


job = mcdist.IID(shortest_path)

if __name__ == "__main__":
    print(mcdist.run(job, 10**6, seed=1))
    print(f"The exact mean is 1339/1440 = {1339 / 1440:.5f}.")
