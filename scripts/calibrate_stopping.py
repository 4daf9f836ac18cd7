"""The coverage of 95% intervals in cells that stopped on their own. It should be 93% or more.

    python scripts/calibrate_stopping.py --repeats 300 [CASE ...]

Each repeat is one cell of a sweep without common random numbers. The last row is broken on
purpose, by stopping as soon as the mean lies more than two errors from the truth, and must fail.
"""

import sys
import warnings

import numpy as np
from calibration_harness import chosen

import mcdist
from mcdist import Precision

TARGET = 0.93


def moments(rng, n, repeat):
    m = rng.normal(size=n)
    return {"m2": m**2, "m4": m**4}


def binder(m2, m4):
    return 1 - m4 / (3 * m2**2)


def iid(fn):
    return mcdist.IID(fn, batch_size=250)


CHAIN = mcdist.Chains(
    lambda rng, x, repeat: 0.6 * x + rng.normal(), lambda rng: rng.normal(0, 3), warmup=30
)
CASES = {
    "normal": (iid(lambda rng, n, repeat: rng.normal(size=n)), {"atol": 0.04}, 0.0),
    "lognormal": (iid(lambda rng, n, repeat: rng.lognormal(size=n)), {"rtol": 0.06}, np.exp(0.5)),
    "rare event": (iid(lambda rng, n, repeat: rng.random(n) < 0.02), {"rtol": 0.3}, 0.02),
    "min_n": (iid(lambda rng, n, repeat: rng.exponential(size=n)), {"atol": 1, "min_n": 2000}, 1),
    "Binder cumulant": (iid(moments), {"atol": 0.05, "fn": binder}, 0.0),
    "chains": (CHAIN, {"atol": 0.11}, 0.0),
}


def stopped(job, rule, repeats):
    until = Precision(**rule, each_cell=True)
    options = {"sweep": {"repeat": range(repeats)}, "common": False, "progress": False}
    result = mcdist.run(job, 10**5, seed=1, workers=1, until=until, **options)
    if not result.complete:
        sys.exit("The run was stopped.")
    table = mcdist.delta(result, rule["fn"]) if "fn" in rule else result.summary()
    return table["ci_low"], table["ci_high"], result.summary()["n"]


def peeking(repeats):
    n = np.arange(100, 2001, 100)
    means = np.random.default_rng(1).normal(0, 10, (repeats, len(n))).cumsum(axis=1) / n
    far = np.abs(means) * np.sqrt(n) > 2
    at = np.where(far.any(axis=1), far.argmax(axis=1), -1)
    mean, reach = means[np.arange(repeats), at], 1.96 / np.sqrt(n[at])
    return mean - reach, mean + reach, n[at]


def show(name, truth, low, high, n):
    """Print a row, and return whether its coverage is within two errors of the target or above."""
    share = np.mean((low <= truth) & (truth <= high))
    error = np.sqrt(share * (1 - share) / len(low))
    print(f"{name:<18}{share:>7.1%} ± {error:.1%}   n from {n.min():,} to {n.max():,}", flush=True)
    return share + 2 * error >= TARGET


def main():
    names, repeats = chosen(CASES, 300)
    cases = {name: CASES[name] for name in names}
    warnings.simplefilter("ignore", mcdist.MonteCarloWarning)
    good = [show(k, truth, *stopped(job, rule, repeats)) for k, (job, rule, truth) in cases.items()]
    return not all(good) or show("broken on purpose", 0.0, *peeking(repeats))


if __name__ == "__main__":
    sys.exit(int(main()))
