"""How well do 40 pairs of measurements fix their correlation, and could it be chance?

mcdist run examples/bootstrap.py -n 20000 --seed 1
"""

import numpy as np

import mcdist
from mcdist.methods import bootstrap, permutation_test

made_up = np.random.default_rng(0)
dose = made_up.lognormal(0, 0.5, 40)
response = dose + made_up.normal(0, 0.7, 40)


def correlation(x, y, axis):
    """With `axis`, it is given many data sets at once."""
    x, y = (v - v.mean(axis, keepdims=True) for v in (x, y))
    return {"r": (x * y).sum(axis) / np.sqrt((x * x).sum(axis) * (y * y).sum(axis))}


job = bootstrap(correlation, (dose, response), paired=True)

if __name__ == "__main__":
    # Resample until the standard error and the intervals' ends are known to 0.01.
    print(mcdist.run(job, 10**6, seed=1, until=mcdist.Precision(atol=0.01)))

    test = permutation_test(correlation, (dose, response), permute="pairings")
    print(mcdist.run(test, 9999, seed=1))
