"""Chains that pass every check yet miss most of the mass, a search that shows it, and the mend."""

import numpy as np

import mcdist
from mcdist import kernels

WEIGHTS = np.array([0.1, 0.6, 0.3])
WIDTHS = np.array([1.0, 0.6, 1.5])
CENTERS = np.array([[0.0, 0.0, 0.0], [14.0, 10.0, 0.0], [-18.0, 12.0, 6.0]])


def logp(x):
    squares = ((x[..., None, :] - CENTERS) ** 2).sum(axis=-1) / WIDTHS**2
    return np.logaddexp.reduce(np.log(WEIGHTS / WIDTHS**3) - squares / 2, axis=-1)


def near_zero(rng):
    return rng.uniform(-2, 2, 3)


def init(rng):
    """Anywhere that a mode might be."""
    return rng.uniform(-25, 25, 3)


job = mcdist.Chains(kernels.RandomWalk(logp, vectorized=True), near_zero)

if __name__ == "__main__":
    first = mcdist.run(job, 4000, seed=1)
    print(first.check().verdict)
    print(f"mean of x[0]: {first.summary().loc['x[0]', 'mean']:.2f}\n")

    climbs = mcdist.methods.find_modes(logp, init)
    search = mcdist.run(climbs, 5000, seed=2, until=mcdist.Precision(atol=0.03))
    found = mcdist.missing_mass(first, logp, search=search)
    print(found[["reached", "climbs", "weight", "weight_se"]].to_pandas().round(4))
    print(found.attrs["notes"], end="\n\n")

    kernel = kernels.Cycle([kernels.RandomWalk(logp), kernels.ModeJump(logp, found)])
    mended = mcdist.run(mcdist.Chains(kernel, near_zero, warmup=100), 1000, seed=3, workers=1)
    row = mended.summary().loc["x[0]"]
    print(mended.check().verdict)
    print(
        f"mean of x[0]: {row['mean']:.2f} +- {row['mcse']:.2f}; true: {WEIGHTS @ CENTERS[:, 0]:.2f}"
    )
