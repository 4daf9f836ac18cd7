"""Time mcdist.summary beside arviz.summary, and again on ten times the draws.

    python scripts/bench_summary.py [--repeats 3] [--skip-large]

Exits 1 if it is under 8 times as fast as ArviZ, or if ten times the draws take over 15 times as
long. Times are this process's CPU seconds, the best of the repeats.
"""

import argparse
import sys
import time
import warnings

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import mcdist

CHAINS, DRAWS, COLUMNS = 8, 20_000, 50


def chains(draws):
    """AR(1) chains whose coefficients run from 0 to 0.95."""
    rng = np.random.default_rng(1)
    values = np.empty((CHAINS, draws, COLUMNS))
    for column, r in enumerate(np.linspace(0, 0.95, COLUMNS)):
        values[..., column] = lfilter([1], [1, -r], rng.standard_normal((CHAINS, draws)))
    coords = {"chain": np.arange(CHAINS), "draw": np.arange(draws)}
    return xr.Dataset({"x": (("chain", "draw", "column"), values)}, coords)


def seconds(summary, draws, repeats):
    summary(draws.isel(draw=slice(500)))  # imports and compiling are not counted
    times = []
    for _ in range(repeats):
        start = time.process_time()
        summary(draws)
        times.append(time.process_time() - start)
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--skip-large", action="store_true", help="it needs 1 GB of memory")
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    draws = chains(DRAWS)
    ours = seconds(mcdist.summary, draws, options.repeats)
    theirs = seconds(arviz.summary, draws, options.repeats)
    size = f"{CHAINS} x {DRAWS:,} x {COLUMNS}"
    print(f"mcdist.summary, {size}: {ours:.2f} s")
    print(f"arviz.summary {arviz.__version__}: {theirs:.2f} s, {theirs / ours:.1f} times as long")
    passed = theirs >= 8 * ours
    if not options.skip_large:
        large = seconds(mcdist.summary, chains(10 * DRAWS), 1)
        print(
            f"mcdist.summary, ten times the draws: {large:.2f} s, {large / ours:.1f} times as long"
        )
        passed &= large <= 15 * ours
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
