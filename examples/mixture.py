"""Three modes in ten dimensions that no chain crosses: pooling is wrong, reweighting right."""

import numpy as np

import mcdist

DIM = 10
WEIGHTS = np.array([0.9, 0.09, 0.01])
WIDTHS = np.array([1.0, 0.5, 2.0])
CENTERS = np.array([[-10.0], [0.0], [15.0]]) * np.ones(DIM)


def logp(x):
    squares = ((x[..., None, :] - CENTERS) ** 2).sum(axis=-1) / WIDTHS**2
    return np.logaddexp.reduce(np.log(WEIGHTS / WIDTHS**DIM) - squares / 2, axis=-1)


def init(rng):
    return CENTERS[rng.integers(3)] + 0.5 * rng.standard_normal(DIM)


job = mcdist.Chains(mcdist.kernels.RandomWalk(logp, vectorized=True), init, chains=24)

if __name__ == "__main__":
    result = mcdist.run(job, 4000, seed=1)
    found = mcdist.missing_mass(result, logp)
    print(found[["starts", "share", "weight", "weight_se"]].to_pandas().round(4))
    print(f"pooled mean of x[0]: {float(result.draws['x'][..., 0].mean()):.2f}")
    print(f"reweighted: {found['mean'].values[0]:.2f} +- {found['mean_se'].values[0]:.2f}")
    print(f"true: {WEIGHTS @ CENTERS[:, 0]:.2f}")
    print(f"chance of a new mode: under {float(found['unseen_upper']):.2f}")
    print(found.attrs["notes"])
