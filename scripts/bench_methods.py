"""The time that each method takes to reach a standard error of 1e-5 on the bridge, on one core.

    python scripts/bench_methods.py [--full]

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


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--full", action="store_true", help="run every method all the way")
    full = parser.parse_args().full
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
    return int(times[0] / min(times) < TARGET)


if __name__ == "__main__":
    sys.exit(main())
