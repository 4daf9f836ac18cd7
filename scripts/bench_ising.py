"""The Ising example's sweep over temperature, beside a hand-written Numba loop, on one core.

    python scripts/bench_ising.py [--draws 5000]

Both call the same compiled step and measurement. Time is this process's CPU time, the best of
three, and compiling does not count. The target is 80% of the hand-written loop's speed.
"""

import argparse
import runpy
import time
from pathlib import Path

import numba
import numpy as np

import mcdist

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "ising.py"))
step, measure, init = EXAMPLE["step"], EXAMPLE["measure"], EXAMPLE["init"]
TEMPERATURES = [1.6, 2.0, 2.6, 3.2]
CHAINS, WARMUP = 4, 500


@numba.njit
def chain(rng, spins, temperature, draws):
    out = np.empty((draws, 2))
    for _ in range(WARMUP):
        step(rng, spins, temperature)
    for draw in range(draws):
        out[draw, 0], out[draw, 1] = measure(step(rng, spins, temperature))
    return out


def by_hand(draws):
    def energies(index, temperature):
        rng = mcdist.stream(1, index)
        return chain(rng, init(rng), temperature, draws)[:, 0]

    return np.array([[energies(i, t) for t in TEMPERATURES] for i in range(CHAINS)]).swapaxes(1, 2)


def by_mcdist(draws):
    job = mcdist.Chains(step, init, chains=CHAINS, warmup=WARMUP, observe=measure)
    sweep = {"temperature": TEMPERATURES}
    result = mcdist.run(job, draws, seed=1, sweep=sweep, workers=1, progress=False)
    return result.draws["energy"].values


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=5000)
    draws = parser.parse_args().draws
    print("same draws:", np.array_equal(by_hand(100), by_mcdist(100)))
    best = {by_hand: np.inf, by_mcdist: np.inf}
    for _ in range(3):
        for fn in best:
            began = time.process_time()
            fn(draws)
            best[fn] = min(best[fn], time.process_time() - began)
    flips = len(TEMPERATURES) * CHAINS * (WARMUP + draws) * EXAMPLE["SIDE"] ** 2
    for fn, seconds in best.items():
        print(f"{fn.__name__:10}{seconds:7.2f} s{1e9 * seconds / flips:7.1f} ns a flip")
    share = best[by_hand] / best[by_mcdist]
    print(f"mcdist runs at {share:.0%} (target 80%: {'met' if share >= 0.8 else 'MISSED'})")


if __name__ == "__main__":
    main()
