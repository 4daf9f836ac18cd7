"""The runner's speed and memory, each beside a peer in the same run.

    python scripts/bench_runner.py [bridge] [cold] [replicates] [chains] [memory] [small] [runner]

It needs the `bench` extra, two idle cores and about eight minutes.
"""

import os
import pickle
import subprocess
import sys
import time
from unittest import mock

import numpy as np

import mcdist
from mcdist.engine.cluster.local import local_cluster
from mcdist.engine.process import keep_freed_memory
from mcdist.streams.fast import SWITCH

BRIDGE = """
import numpy as np
LONGEST = np.array([[1.0], [2.0], [3.0], [1.0], [2.0]])
def paths(t1, t2, t3, t4, t5):
    return np.minimum(np.minimum(t1 + t4, t1 + t3 + t5), np.minimum(t2 + t3 + t4, t2 + t5))
def bridge(rng, n):
    return paths(*rng.random((5, n)) * LONGEST)
def generator(i):
    return np.random.Generator(np.random.PCG64DXSM(np.random.SeedSequence(1, spawn_key=(i,))))
def sums(i, size, repeats=1):
    rng, total, squares = generator(i), 0.0, 0.0
    for _ in range(repeats):
        x = bridge(rng, size)
        total, squares = total + x.sum(), squares + (x * x).sum()
    return total, squares
"""
MODEL = {"__name__": "__main__"}
exec(BRIDGE, MODEL)  # as text, because the cold starts below need it too


def best(action, repeats=3):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def line(what, value, target=""):
    print(f"  {what:66}{value:>10}  {target}", flush=True)


def bridge():
    """The bridge network, 2^28 samples, two warm workers."""
    import dask.array as da
    import distributed
    import joblib

    n, sums, job = 2**28, MODEL["sums"], mcdist.IID(MODEL["bridge"])

    def in_joblib(pool, size, repeats):
        pool(joblib.delayed(sums)(i, size, repeats) for i in range(n // size // repeats))

    def in_dask_array():
        u = da.random.default_rng(np.random.PCG64DXSM(1)).random((5, n), chunks=(5, 2**20))
        x = MODEL["paths"](*(u * MODEL["LONGEST"]))
        da.compute(x.sum(), (x * x).sum())

    keep_freed_memory(worker=False)
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "security": True}
    # Dask's nanny leaves its allocator setting in our environment, where it would slow the peers.
    with (
        mock.patch.dict(os.environ),
        distributed.Client(n_workers=2, threads_per_worker=1, **private),
    ):
        arrays = best(in_dask_array, 1)  # while the workers are as Dask sets them up
        theirs = best(lambda: mcdist.run(job, n, seed=1, progress=False), 2)
    with joblib.Parallel(2) as pool, local_cluster(2) as (client, _):
        runs = [
            lambda: mcdist.run(job, n, seed=1, client=client, progress=False),
            lambda: sums(0, 2**14, 2**14),
            lambda: in_joblib(pool, 2**20, 1),
            lambda: in_joblib(pool, 2**14, 256),
        ]
        # In turns, since a shared machine's speed drifts. The first turn warms the workers.
        ours, bare, large, small = np.min([[best(f, 1) for f in runs] for _ in range(3)], axis=0)
    line("mcdist, seconds", f"{ours:.2f}")
    line("share of twice a bare loop over arrays of 2^14", f"{bare / 2 / ours:.0%}", "target 85%")
    line("the same, on a Dask cluster with default settings", f"{bare / 2 / theirs:.0%}")
    line("the same, for joblib with arrays of 2^14 in hand-sized tasks", f"{bare / 2 / small:.0%}")
    line("times joblib, arrays of 2^20", f"{large / ours:.2f}", "target 1.6")
    line("times dask.array, chunks of 2^20", f"{arrays / ours:.2f}", "target 3.5")


def cold():
    """The bridge network as a whole process, from a cold start, on two cores."""
    for power in (20, 26, 29):
        ours = f"import mcdist\nmcdist.run(mcdist.IID(bridge), 2**{power}, seed=1)"
        theirs = (
            "from joblib import Parallel, delayed\n"
            f"Parallel(2)(delayed(sums)(i, 2**20) for i in range(2**{power - 20}))"
        )
        a, b = (best(lambda c=c: python(BRIDGE + c), 1 + (power < 29)) for c in (ours, theirs))
        line(f"2^{power} samples: {a:.2f} s; times joblib with arrays of 2^20", f"{b / a:.2f}")


def replicates():
    """100,000 replicates of one random number, each on its own stream, two warm workers."""
    import joblib

    n, generator = 100_000, MODEL["generator"]
    job = mcdist.IID(lambda rng: rng.random(), vectorized=False)
    with joblib.Parallel(2) as pool:
        theirs = best(
            lambda: pool(joblib.delayed(lambda i: generator(i).random())(i) for i in range(n)), 2
        )
    with local_cluster(2) as (client, _):
        ours = best(lambda: mcdist.run(job, n, seed=1, client=client, progress=False))
    line("microseconds a replicate", f"{1e6 * ours / n:.1f}")
    line("times joblib, a call a replicate", f"{theirs / ours:.2f}")


def chains():
    """Plain Python chains on two warm workers, as a share of twice the rate in one process."""

    def step(rng, x):
        return 0.5 * x + rng.normal()

    with local_cluster(2) as (client, _):
        for count, n in [(2, 2_000_000), (3, 1_300_000), (2000, 1000)]:
            job = mcdist.Chains(step, 0.0, chains=count, keep=False)
            one, two = (
                best(lambda j=job, n=n, w=where: mcdist.run(j, n, seed=1, progress=False, **w), 2)
                for where in ({"workers": 1}, {"client": client})
            )
            line(f"{count:,} chains of {n:,} draws", f"{one / 2 / two:.0%}")


def memory():
    """Peak memory with keep=False at ten times the length, over that at the first."""
    walk = "mcdist.kernels.RandomWalk(lambda x: -x @ x), np.zeros(5), chains=2, keep=False"
    cases = {
        "IID, 2e7 samples": ("mcdist.IID(bridge), {}", 2 * 10**7),
        "chains, 1e5 draws": (f"mcdist.Chains({walk}), {{}}", 10**5),
        "warm-up, 5e4 steps": (f"mcdist.Chains({walk}, warmup={{}}), 100", 5 * 10**4),
    }
    peak = "print([s for s in open('/proc/self/status') if 'VmHWM' in s][0].split()[1])"

    def measure(what, call, n, switch):
        # Left to itself, only the longer run would load Numba, which is a fixed cost.
        with mock.patch.dict(os.environ, {SWITCH: switch}):
            start = f"{BRIDGE}import mcdist\n"
            runs = (f"{start}mcdist.run({call.format(m)}, workers=1)\n{peak}" for m in (n, 10 * n))
            short, long = (int(python(code).stdout) for code in runs)
        line(f"{what}: {short / 1024:.0f} MB", f"{long / short:.3f}", "target 1.10")

    measure("IID with faster draws", *cases["IID, 2e7 samples"], "1")
    for what, case in cases.items():
        measure(what, *case, "0")


def small():
    """A first run of 1e5 samples with default settings, in seconds."""
    timed = "t = time.time(); mcdist.run(mcdist.IID(bridge), 1e5); print(time.time() - t)"
    for what, imports in [
        ("after `import numpy, mcdist`", "import mcdist"),
        ("after `from mcdist import IID, run`", "import mcdist; from mcdist import IID, run"),
    ]:
        seconds = min(
            float(python(f"{BRIDGE}import time\n{imports}\n{timed}").stdout) for _ in range(5)
        )
        line(what, f"{seconds:.3f}", "target 0.1")


def runner():
    """What the runner process and the test by repeating add to a run."""
    import numba

    from mcdist.engine import schedule
    from mcdist.engine.plan import plan
    from mcdist.engine.repeat.repeater import Repeater
    from mcdist.engine.runner import shipping, wire
    from mcdist.engine.runner.context import Context
    from mcdist.engine.runner.handle import Runner
    from mcdist.records.work import Span, Task

    job = mcdist.IID(MODEL["bridge"])
    small = plan(mcdist.IID(MODEL["bridge"], batch_size=1), 1)
    payload, task = shipping.dump(small, Context.here(), True), Task((Span(0, 0, 1),), 1)
    children = []

    def start():
        children.append(Runner())
        children[-1].load("run", payload, {}, lambda call: None)

    starting, another = best(start, 1), best(start)
    there = best(lambda: children[0].ask(wire.TASK, [pickle.dumps(task)], lambda call: None), 200)
    hop = there - best(lambda: small.run(task), 200)
    for child in children:
        child.close()
    line("seconds to start a runner and load a job", f"{starting:.2f}", "target 0.5")
    line("the same, for each further runner of a worker", f"{another:.3f}")
    line("microseconds that it adds to a task", f"{1e6 * hop:.0f}")

    testing, test = [], Repeater.test

    def timed(*arguments):
        began, verdict = time.perf_counter(), test(*arguments)
        testing.append(time.perf_counter() - began)
        return verdict

    with local_cluster(2) as (client, _), mock.patch.object(Repeater, "test", timed):
        warm = best(lambda: mcdist.run(job, 2**27, seed=1, client=client, progress=False))
        share = hop / schedule.remote_seconds(0, 2) + min(testing) / warm
        line(f"share of a warm run of {warm:.1f} s, with the test", f"{share:.2%}", "target 3%")
        step = numba.njit(lambda rng, x: 0.5 * x + rng.normal())
        chains = mcdist.Chains(step, 0.0)
        first, second = (best(lambda: mcdist.run(chains, 1000, client=client), 1) for _ in "12")
        line(
            f"a second short run of compiled chains: {second:.2f} s, over the first",
            f"{second / first:.2f}",
        )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (bridge, cold, replicates, chains, memory, small, runner)}
    for name in sys.argv[1:] or parts:
        print(parts[name].__doc__)
        parts[name]()
