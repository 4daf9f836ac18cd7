"""Faster draws, cheap streams and `batched`, each beside a peer in the same run.

    python scripts/bench_draws.py [draws] [problems] [without] [overhead] [replicates] [batched]

It needs the `bench` extra, two idle cores, and under a minute for each part.
"""

import os
import statistics
import sys
import time
import warnings
from unittest import mock

import numpy as np

import mcdist
from mcdist.engine.cluster.local import local_cluster
from mcdist.engine.process import keep_freed_memory
from mcdist.stats.streaming.scans import Scans, numpy_scan
from mcdist.streams import loading
from mcdist.streams.addresses import Streams
from mcdist.streams.fast import SWITCH, fast

LONGEST = np.array([[1.0], [2.0], [3.0], [1.0], [2.0]])


def bridge(rng, n):
    a, b, c, d, e = rng.random((5, n)) * LONGEST
    return np.minimum(np.minimum(a + d, a + c + e), np.minimum(b + c + d, b + e))


def call_option(rng, n):
    return np.maximum(100 * np.exp(0.03 + 0.2 * rng.standard_normal(n)) - 100, 0)


def asian_option(rng, n):
    paths = np.exp(np.cumsum(0.025 * rng.standard_normal((n, 64)), axis=1))
    return np.maximum(paths.mean(axis=1) - 1, 0)


# Each problem's samples, and the samples in an array that stays in the cache.
PROBLEMS = {bridge: (2**27, 2**14), call_option: (2**27, 2**14), asian_option: (2**21, 2**10)}


def generator(index):
    return np.random.Generator(np.random.PCG64DXSM(np.random.SeedSequence(1, spawn_key=(index,))))


def sums(fn, index, size, repeats):
    """What someone who tunes by hand runs in each task."""
    np.empty(2**24, np.uint8)  # after this, glibc keeps freed arrays for reuse
    rng, total, squares = generator(index), 0.0, 0.0
    for _ in range(repeats):
        x = fn(rng, size)
        total, squares = total + x.sum(), squares + (x * x).sum()
    return total, squares


def in_turns(*actions, turns=3):
    """The least seconds of each action. They take turns, since a machine's speed drifts."""

    def seconds(action):
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    return np.min([[seconds(action) for action in actions] for _ in range(turns)], axis=0)


def line(what, value, target=""):
    print(f"  {what:62}{value:>8.2f}  {target}", flush=True)


def draws():
    """Calls for 2^14 numbers, as times the speed of NumPy's."""
    loading.load()
    rngs = fast(generator(0)), generator(0)
    for name in ("random", "uniform", "standard_normal", "normal", "exponential", "lognormal"):
        calls = (lambda draw=draw: draw(size=2**14) for draw in (getattr(r, name) for r in rngs))
        ours, theirs = in_turns(*calls, turns=300)
        line(name, theirs / ours)


def against_joblib(pool, client, fn):
    import joblib

    (n, size), tasks = PROBLEMS[fn], 16
    job = mcdist.IID(fn, batch_size=size)
    ours, theirs = in_turns(
        lambda: mcdist.run(job, n, seed=1, client=client, progress=False),
        lambda: pool(joblib.delayed(sums)(fn, i, size, n // size // tasks) for i in range(tasks)),
        turns=4,  # the first warms the workers
    )
    return ours, theirs / ours


def on_two_workers(each, mean):
    import joblib

    ratios = []
    with joblib.Parallel(2) as pool, local_cluster(2) as (client, _):
        for fn in PROBLEMS:
            seconds, ratio = against_joblib(pool, client, fn)
            line(f"{fn.__name__}, in {seconds:.2f} s", ratio, each)
            ratios.append(ratio)
    line("geometric mean", statistics.geometric_mean(ratios), mean)


def problems():
    """Plain NumPy on two warm workers, as times joblib with cache-sized arrays and two sums."""
    on_two_workers("target 1.1", "target 1.5")


def without():
    """The same with faster draws turned off, which is how it runs without Numba."""
    with mock.patch.dict(os.environ, {SWITCH: "0"}):
        on_two_workers("", "target 0.92")


def overhead():
    """Microseconds for a batch of 16,384 beyond the function's own, in one process."""
    batches, ready = 4096, list(generator(0).random((2, 2**14)))
    job = mcdist.IID(lambda rng, n: ready[rng.bit_generator.random_raw() % 2])
    loading.load()
    for what, make in (("compiled", Scans.make), ("by NumPy alone", numpy_scan)):
        with mock.patch.object(Scans, "make", make), warnings.catch_warnings(action="ignore"):
            (seconds,) = in_turns(
                lambda: mcdist.run(job, batches * 2**14, seed=1, workers=1, progress=False), turns=7
            )
        line(what, 1e6 * seconds / batches, "target 50")


def replicates():
    """Streams and replicates in one process."""
    n, streams = 50_000, Streams(1)
    job = mcdist.IID(lambda rng: rng.random(), vectorized=False)
    ours, theirs, whole = in_turns(
        lambda: all(map(streams, range(n))),
        lambda: all(map(generator, range(n))),
        lambda: mcdist.run(job, n, seed=1, workers=1, progress=False),
    )
    line(f"a stream, in {1e6 * ours / n:.1f} microseconds: times NumPy's own way", theirs / ours)
    line("microseconds for a whole replicate of one random number", 1e6 * whole / n, "target 10")


def batched():
    """The bridge as a Numba replicate in one process, as a share of a hand-written loop's speed."""
    import numba

    @numba.njit
    def one(rng):
        a, b, c = rng.random(), 2 * rng.random(), 3 * rng.random()
        d, e = rng.random(), 2 * rng.random()
        return min(a + d, a + c + e, b + c + d, b + e)

    @numba.njit
    def filled(rng, n):
        out = np.empty(n)
        for i in range(n):
            out[i] = one(rng)
        return out

    @numba.njit
    def summed(rng, n):
        total = squares = 0.0
        for _ in range(n):
            x = one(rng)
            total, squares = total + x, squares + x * x
        return total, squares

    def run(fn):
        return lambda: mcdist.run(mcdist.IID(fn), 2**25, seed=1, workers=1, progress=False)

    ours, as_job, bare = in_turns(
        run(mcdist.batched(one)), run(filled), lambda: summed(generator(0), 2**25), turns=5
    )
    line("a loop that fills an array, run as a job", as_job / ours, "target 0.9")
    line("a bare loop with two sums, outside mcdist", bare / ours, "target 0.9")


if __name__ == "__main__":
    keep_freed_memory(worker=False)
    parts = {f.__name__: f for f in (draws, problems, without, overhead, replicates, batched)}
    for name in sys.argv[1:] or parts:
        print(parts[name].__doc__)
        parts[name]()
