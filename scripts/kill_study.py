"""Kill runs with SIGKILL at random moments, resume them, and compare with unbroken runs.

    python scripts/kill_study.py [--kills 200] [--runner-kills 40]

Each life is a forked copy of this process, so it spends its time on the run and not on imports.
Parts are written as often as possible, so that many kills land in the middle of a write.
Then runners, their guards and their workers are killed under runs that must carry on unharmed.
"""

import argparse
import contextlib
import itertools
import os
import random
import signal
import sys
import tempfile
import threading
import time
import traceback
import warnings
from pathlib import Path

import h5netcdf  # noqa: F401
import h5py  # noqa: F401
import numpy as np
import psutil

import mcdist
from mcdist.errors import MonteCarloWarning
from mcdist.io.store.folder import Store


def samples(rng, n, scale=1.0):
    return rng.exponential(scale, (n, 2))


def replicate(rng):
    return rng.normal()


def step(rng, x):
    return x / 2 + rng.normal(size=2)


def logp(x):
    return -x @ x / 2


KERNEL = mcdist.kernels.RandomWalk(logp)
CASES = {
    "vectorized": (mcdist.IID(samples, batch_size=100), 300_050, {}),
    "sweep": (
        mcdist.IID(samples, batch_size=100, keep=True),
        100_050,
        {"sweep": {"scale": [1, 2]}},
    ),
    "replicates": (mcdist.IID(replicate, vectorized=False), 8000, {}),
    "chains": (mcdist.Chains(step, np.zeros(2), warmup=1500, batch_size=16), 4005, {}),
    "kernel": (mcdist.Chains(KERNEL, np.zeros(2), warmup=1500, batch_size=16), 4005, {}),
    "until": (mcdist.IID(samples, batch_size=100), 10**7, {"until": mcdist.Precision(atol=0.004)}),
}


def run(case, store=None, save_every=120):
    job, n, options = CASES[case]
    options = options | {"store": store, "save_every": save_every, "progress": False}
    return mcdist.run(job, n, seed=1, workers=1, **options)


def live(case, store, seconds):
    """Run for so much processor time. Returns whether the run had to be killed."""
    child = os.fork()
    if child == 0:
        try:
            run(case, store, save_every=0.02)
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    # By the child's own clock, so that a busy machine does not kill it before it has begun.
    process = psutil.Process(child)
    while process.status() != psutil.STATUS_ZOMBIE and sum(process.cpu_times()[:2]) < seconds:
        time.sleep(0.005)
    time.sleep(seconds % 0.01)  # that clock ticks only every 10 ms
    os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status not in (0, -signal.SIGKILL):
        sys.exit(f"{case}: a resumed run failed with status {status}")
    return status != 0


def stored_parts(store):
    """The parts of a store, which must open without complaint after any kill."""
    if (found := Store.find(store)) is None:
        return 0
    mcdist.load(store)
    return len(found.part_names())


def kill_below(chance, most, over, victims):
    """Until `over` is set, kill up to `most` of the local cluster's processes that are at work."""
    while len(victims) < most and not over.wait(chance.uniform(0.05, 0.6)):
        with contextlib.suppress(psutil.Error, IndexError):
            starters = [one for worker in psutil.Process().children() for one in worker.children()]
            guards = [guard for starter in starters for guard in starter.children()]
            runner = chance.choice([runner for guard in guards for runner in guard.children()])
            if sum(runner.cpu_times()[:2]) > 0.05:  # so that some work gets done
                family = [runner, runner.parent(), runner.parents()[2]]
                (victim,) = chance.choices(range(3), weights=[8, 1, 1])
                family[victim].kill()
                victims.append((victim, runner))


def kill_runners(kills, chance, expected):
    """Returns how many runs had a wrong digest, or left a process behind."""
    from mcdist.engine.cluster.local import local_cluster

    total = wrong = 0
    print(f"{'case':12}{'runners':>8}{'guards':>8}{'workers':>8}  digest", flush=True)
    with local_cluster(2) as (client, _):
        for case in itertools.cycle(CASES):
            if total >= kills:
                break
            (job, n, options), over, victims = CASES[case], threading.Event(), []
            # Two at most, since a call that is killed three times running is taken to be at fault.
            most = min(2, kills - total)
            killer = threading.Thread(target=kill_below, args=(chance, most, over, victims))
            killer.start()
            try:
                digest = mcdist.run(job, n, seed=1, client=client, progress=False, **options).digest
            finally:
                over.set()
                killer.join()
            left = psutil.wait_procs([runner for _, runner in victims], timeout=10)[1]
            verdict = "WRONG" if digest != expected[case] else "LEFT RUNNING" if left else "equal"
            total, wrong = total + len(victims), wrong + (verdict != "equal")
            counts = "".join(f"{sum(kind == k for kind, _ in victims):8}" for k in range(3))
            print(f"{case:12}{counts}  {verdict}", flush=True)
    print(f"{total} kills under a run, {wrong} wrong")
    return wrong


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--runner-kills", type=int, default=40)
    parser.add_argument(
        "--life", type=float, default=0.15, help="the longest, in processor seconds"
    )
    options = parser.parse_args()
    warnings.simplefilter("error", MonteCarloWarning)
    chance, expected = random.Random(1), {case: run(case).digest for case in CASES}
    total = wrong = 0
    print(f"{'case':12}{'kills':>6}{'after progress':>16}{'in a write':>12}  digest", flush=True)
    for case in itertools.cycle(CASES):
        if total >= options.kills:
            break
        with tempfile.TemporaryDirectory() as folder:
            store, counts = Path(folder, "store"), [0]
            most = min(options.kills - total, -(-options.kills // len(CASES)))
            while len(counts) <= most and live(case, store, chance.uniform(0, options.life)):
                counts.append(stored_parts(store))
            torn = len(list(store.rglob(".tmp-*")))
            same = run(case, store).digest == mcdist.load(store).digest == expected[case]
        kills, advanced = len(counts) - 1, len(set(counts)) - 1
        total, wrong = total + kills, wrong + (not same)
        print(
            f"{case:12}{kills:6}{advanced:16}{torn:12}  {'equal' if same else 'WRONG'}", flush=True
        )
    print(f"{total} kills, {wrong} wrong digests")
    if options.runner_kills:
        wrong += kill_runners(options.runner_kills, chance, expected)
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
