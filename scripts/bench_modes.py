"""The cost of weighing modes by a search and jumps, beside tempering and nested sampling.

    python scripts/bench_modes.py [tempering] [dynesty] [--rows normal-2 egg-box]

`tempering` gives Tempering ten times the processor time that the stuck chains, the search, the
weighing and the jumping chains took together, on three normal modes in 20 dimensions.
`dynesty` needs that package. Its prior is the box of the search's starts, and 8 each way in the
other coordinates. An error is the largest miss of any weight.
"""

import argparse
import tempfile
import time
import warnings

import numpy as np
from calibrate_search import ROWS, run, stuck_chains

import mcdist
from mcdist import kernels


def miss(target, points, weights=None):
    points = points.reshape(-1, target.dim)
    nearest = np.linalg.norm(points[:, None] - target.centers, axis=2).argmin(axis=1)
    shares = np.bincount(nearest, weights, len(target.weights))
    return np.abs(shares / shares.sum() - target.weights).max()


class Meter:
    """Prints what the work has cost since it was made."""

    def __init__(self, name, target):
        self.name, self.target = name, target
        self.began, target.evaluations = time.process_time(), 0

    def show(self, method, error, log_mass=np.nan):
        seconds, off = time.process_time() - self.began, log_mass - self.target.log_mass
        cells = f"{self.target.evaluations:,} | {seconds:.1f} | {error:.4f} | {off:+.3f}"
        print(f"| {self.name} | {method} | {cells.replace('+nan', '')} |", flush=True)
        return seconds


def weighed(name, target, rng):
    meter = Meter(name, target)
    chains = stuck_chains(target, rng)
    search = run(mcdist.methods.find_modes(target.logp, target.init), ROWS[name][1], rng)
    found = mcdist.missing_mass(chains, target.logp, search=search)
    error = miss(target, found["center"].values, found["weight"].values)
    meter.show("stuck chains, search and weighing", error, float(found["log_mass"]))
    return found, meter


def against_tempering(name, rng):
    target = ROWS[name][0](rng)
    found, meter = weighed(name, target, rng)
    logp, start = target.logp, target.centers[2]
    both = kernels.Cycle([kernels.RandomWalk(logp), kernels.ModeJump(logp, found)])
    draws = run(mcdist.Chains(both, start, warmup=100), 1500, rng).draws["x"].values
    ours = meter.show("... and jumping chains", miss(target, draws))

    job = mcdist.Chains(kernels.Tempering(logp, vectorized=True), start)
    meter, n, seconds = Meter(name, target), 1000, 0.0
    with tempfile.TemporaryDirectory() as store:
        while seconds < 10 * ours:
            result = mcdist.run(job, n, seed=1, workers=1, progress=False, store=store)
            seconds = meter.show(f"Tempering, 4 x {n:,}", miss(target, result.draws["x"].values))
            n *= 2
        print(f"| {name} | Tempering took {seconds / ours:.0f} times as long | | | | |")


def against_dynesty(name, rng):
    import dynesty

    target = ROWS[name][0](rng)
    weighed(name, target, rng)
    half = np.where(np.arange(target.dim) < 2, 1.5 * getattr(target, "apart", 0), 8.0)
    low, side = (0.0, np.full(2, target.side)) if name == "egg-box" else (-half, 2 * half)
    meter = Meter(name, target)
    sampler = dynesty.NestedSampler(
        lambda x: float(target.logp(x)), lambda u: low + side * u, target.dim, rstate=rng
    )
    sampler.run_nested(print_progress=False)
    found = sampler.results
    error = miss(target, found.samples, found.importance_weights())
    meter.show("dynesty", error, found.logz[-1] + np.log(side).sum())


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("peers", nargs="*", default=["tempering", "dynesty"])
    parser.add_argument("--rows", nargs="+", default=["normal-2", "egg-box"], help="for dynesty")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    print("| target | method | evaluations | seconds | error | error of log mass |")
    print("| --- " * 6 + "|")
    with warnings.catch_warnings(action="ignore"):
        run(
            mcdist.IID(lambda rng, n: rng.random(n)), 10, rng
        ).check()  # so that imports are paid for
        if "tempering" in options.peers:
            against_tempering("normal-20", rng)
        for name in options.rows if "dynesty" in options.peers else ():
            against_dynesty(name, rng)
