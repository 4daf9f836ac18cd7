"""One particle filter by `methods.smc` and by the package `particles`, on one core.

    pip install --no-deps particles joblib    # particles asks for an old NumPy, but runs on ours
    python scripts/bench_smc.py [--steps 100]

Both run the same NumPy model, resample systematically below half the particles, and give the
filtered mean at every step and the likelihood. Time is this process's CPU time, the best of three,
and compiling does not count. The target is to be at least as fast.
"""

import argparse
import sys
import time

import numpy as np

import mcdist

try:
    import particles
    from particles.collectors import Moments
except ImportError as error:
    sys.exit(f"{error}. Run: pip install --no-deps particles joblib")

CASES = ((100, 100), (1000, 50), (10_000, 10), (100_000, 2))  # particles, replicates


def move(rng, x):
    return 0.9 * x + rng.standard_normal(len(x))


def log_likelihood(x, y):
    return -0.5 * (y - x) ** 2 - 0.9189385332046727


def by_mcdist(data, count, replicates):
    def step(rng, x, t):
        x = move(rng, x)
        return x, log_likelihood(x, data[t])

    job = mcdist.methods.smc(
        lambda rng, n: rng.standard_normal(n), step, len(data), particles=count
    )
    result = mcdist.run(job, replicates, seed=1, workers=1, progress=False)
    return float(mcdist.curves(result)["log_z"][-1])


def by_particles(data, count, replicates):
    rng = np.random.Generator(np.random.PCG64DXSM(1))

    class Model(particles.FeynmanKac):
        def M0(self, n):
            return move(rng, rng.standard_normal(n))

        def M(self, t, before):
            return move(rng, before)

        def logG(self, t, before, x):
            return log_likelihood(x, data[t])

    logs = []
    for _ in range(replicates):
        means = Moments(mom_func=lambda weights, x: weights @ x)
        run = particles.SMC(fk=Model(len(data)), N=count, resampling="systematic", collect=[means])
        run.run()
        logs.append(run.logLt)
    return np.logaddexp.reduce(logs) - np.log(replicates)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=100)
    data = np.random.default_rng(0).normal(0, 1.5, parser.parse_args().steps)
    print("| particles | mcdist, ns a particle-step | particles | ratio | log likelihoods |")
    print("| --- | --- | --- | --- | --- |")
    for count, replicates in CASES:
        best, found = {by_mcdist: np.inf, by_particles: np.inf}, {}
        for _ in range(3):
            for fn in best:
                began = time.process_time()
                found[fn] = fn(data, count, replicates)
                best[fn] = min(best[fn], time.process_time() - began)
        ours, theirs = (1e9 * t / (count * replicates * len(data)) for t in best.values())
        logs = ", ".join(f"{value:.2f}" for value in found.values())
        print(f"| {count:,} | {ours:.0f} | {theirs:.0f} | {theirs / ours:.2f} | {logs} |")


if __name__ == "__main__":
    main()
