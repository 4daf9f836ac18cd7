"""The time that each method takes to reach a standard error of 1e-5 on the bridge, on one core.

    python scripts/bench_methods.py [methods] [scipy] [coverage] [until] [--full]

The last three parts are on `sobol(nets=32)`. Each part takes under a minute.

Time is this process's CPU time for `mcdist.run`, imports apart. A method that needs under a second
is really run to that error. The others' times are scaled up from 2**23 evaluations, unless --full
runs them too. The target is that the best is 300 times sooner than crude sampling.
"""

import argparse
import math
import runpy
import sys
import time
from pathlib import Path

import numpy as np

import mcdist
from mcdist import methods

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "variance_reduction.py"))
ERROR, TARGET, EXACT = 1e-5, 300, 1339 / 1440
TRIAL, FEWEST_REPLICATES = 2**23, 32


def measure(job, n, seed, controls):
    began = time.process_time()
    result = mcdist.run(job, n, seed=seed, workers=1, progress=False)
    seconds = time.process_time() - began
    table = mcdist.control_variates(result, "x", controls) if controls else result.summary()
    return result.n, seconds, table.loc["x"]


def time_to_error(job, controls, full):
    """The variance of one evaluation, the n and seconds needed, how these were found, and z."""
    points = mcdist.run(job, 1, seed=0, workers=1).n
    n, seconds, row = measure(job, TRIAL, 1, controls)
    variance = n * row.mcse**2
    needed = max(math.ceil(variance / ERROR**2), FEWEST_REPLICATES * points)
    seconds, how = seconds * needed / n, "scaled"
    if full or seconds < 1:
        needed, seconds, row = measure(job, needed, 2, controls)
        how = f"run, to {row.mcse:.1e}"
    return variance, needed, seconds, how, (row["mean"] - EXACT) / row.mcse


# Smooth integrands of points along axis 0, with their dimensions and integrals.
SMOOTH = {
    "exp(sum / 3)": (lambda x: np.exp(x.sum(axis=0) / 3), 3, (3 * math.expm1(1 / 3)) ** 3),
    "cos(sum)": (lambda x: np.cos(x.sum(axis=0)), 5, math.cos(2.5) * (2 * math.sin(0.5)) ** 5),
    "x exp(x y)": (lambda x: x[0] * np.exp(x[0] * x[1]), 2, math.e - 2),
}


def nets(f, dim):
    return methods.sobol(lambda u: f(u.T), dim, nets=32)


def against_scipy(full):
    """2**22 points beside `qmc_quad`: medians over seeds, as ours over SciPy's."""
    from scipy.integrate import qmc_quad
    from scipy.stats import qmc

    print("| f | true error | stated error | least time |\n" + "| --- " * 4 + "|")
    missed = False
    for name, (f, dim, exact) in SMOOTH.items():
        rows = []
        for seed in range(101 if full else 15):
            _, seconds, row = measure(nets(f, dim), 2**22, seed, None)
            options = {"n_estimates": 32, "n_points": 2**17, "qrng": qmc.Sobol(dim, seed=seed)}
            began = time.process_time()
            peer = qmc_quad(f, [0] * dim, [1] * dim, **options)
            theirs = abs(peer.integral - exact), peer.standard_error, time.process_time() - began
            rows.append([(abs(row["mean"] - exact), row.mcse, seconds), theirs])
        ours, theirs = np.c_[np.median(rows, axis=0)[:, :2], np.min(rows, axis=0)[:, 2]]
        shown = (f"{a:.2g} / {b:.2g} = {a / b:.2f}" for a, b in zip(ours, theirs, strict=True))
        print(f"| {name} | {' | '.join(shown)} |", flush=True)
        missed |= bool((ours / theirs > [3, 3, 1]).any())
    print("Targets: errors at most 3, time at most 1.")
    return missed


def coverage(full):
    """The share of 95% intervals that cover, at 2**16 points, or 2**22 with --full."""
    shares = []
    for name, (f, dim, exact) in SMOOTH.items():
        job = nets(f, dim)
        rows = [measure(job, 2**22 if full else 2**16, seed, None)[2] for seed in range(400)]
        shares.append(np.mean([row.ci_low <= exact <= row.ci_high for row in rows]))
        print(f"{name}: {shares[-1]:.1%} of {len(rows)}, target 93.5%", flush=True)
    return min(shares) < 0.935


def until(full):
    """The bridge to within 1e-5 by a stopping rule, against crude sampling scaled up to it."""
    f, rule, times = EXAMPLE["shortest_path"], mcdist.Precision(atol=ERROR), []
    job = methods.sobol(f, 5, nets=32)
    for seed in range(5):
        began = time.process_time()
        result = mcdist.run(job, 10**10, seed=seed, until=rule, workers=1, progress=False)
        times.append(time.process_time() - began)
        print(f"n = {result.n:,}, off by {result.summary().loc['x', 'mean'] - EXACT:.1e}")
    for _ in range(2):  # the first loads the faster draws
        _, seconds, row = measure(methods.crude(f, 5), 2**25, 1, None)
    crude, ours = seconds * ((row.ci_high - row["mean"]) / ERROR) ** 2, np.median(times)
    print(f"{ours:.2f} s against {crude:,.0f} s: {crude / ours:,.0f} times sooner, target 100")
    return crude / ours < 100


def every_method(full):
    """The time to a standard error of 1e-5 on the bridge."""
    f, conditioned = EXAMPLE["shortest_path"], EXAMPLE["conditioned"]
    cases = {
        "crude": (methods.crude(f, 5), None),
        "antithetic": (methods.antithetic(f, 5), None),
        "stratified": (methods.stratified(f, 5), None),
        "latin_hypercube": (methods.latin_hypercube(f, 5), None),
        "crude, with a control": (methods.crude(EXAMPLE["with_control"], 5), {"outer": 15 / 16}),
        "sobol": (methods.sobol(f, 5), None),
        "sobol, points=2**14": (methods.sobol(f, 5, points=2**14), None),
        "sobol, points=2**12, conditioned": (methods.sobol(conditioned, 4, points=2**12), None),
    }
    measure(cases["crude"][0], 1000, 0, None)  # for the imports
    print("| method | variance | n | seconds | how | z | sooner |\n" + "| --- " * 7 + "|")
    times = []
    for name, (job, controls) in cases.items():
        variance, n, seconds, how, z = time_to_error(job, controls, full)
        times.append(seconds)
        figures = f"{variance:.3g} | {n:.2g} | {seconds:.3g} | {how} | {z:.1f}"
        print(f"| {name} | {figures} | {times[0] / seconds:,.0f} |", flush=True)
    return times[0] / min(times) < TARGET


def main():
    parts = {"methods": every_method, "scipy": against_scipy, "coverage": coverage, "until": until}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--full", action="store_true", help="run everything all the way")
    options, missed = parser.parse_args(), False
    for name in options.parts or parts:
        print(parts[name].__doc__)
        missed |= parts[name](options.full)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
