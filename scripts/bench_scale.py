"""How busy one run keeps a large cluster, beside one `client.map` on the same cluster.

    python scripts/bench_scale.py [map] [short] [long] [chains] [store] [kept]
        [--seconds 20] [--slots 1000] [--workers 40]

The scheduler is real, and has a process of its own on loopback. So are the Dask workers, though
they share two processes. The jobs sleep. The runners are stand-ins: each does its tasks in its
slot's thread, with the code that a runner would use, since a thousand real ones take 8.5 GB.

A row is given `--seconds` of sleep for each slot. *Busy* is that over the time from calling `run`
to having the result, so the start, the end and any oversleeping all count as idle. The processor
time of a task shows which process would set the limit. It needs two idle cores.
"""

import argparse
import asyncio
import contextlib
import logging
import multiprocessing
import os
import pickle
import platform
import sys
import tempfile
import threading
import time
from unittest import mock

import dask
import distributed
import psutil

import mcdist
from mcdist.engine import process
from mcdist.engine.cluster import worker
from mcdist.engine.cluster.local import UNWATCHED
from mcdist.engine.runner import arrival
from mcdist.engine.schedule import Schedule
from mcdist.jobs.tasks.program import Program

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
HOSTS = 2  # processes that hold the workers
SHORT, LONG = 0.25, 2.0
CHAINS_A_SLOT, STEPS_A_BATCH = 4, 2

logging.getLogger("distributed").setLevel(logging.ERROR)


def replicate(rng, seconds, size=None):
    time.sleep(seconds)
    return rng.normal(size=size)


def step(rng, x):
    time.sleep(SHORT)
    return 0.5 * x + rng.normal()


def sleep_through(count):
    for _ in range(count):
        time.sleep(SHORT)


class StandIn:
    """A runner without a process. A host's stand-ins load the job once between them."""

    alive = True
    _lock, _job, _loaded = threading.Lock(), contextlib.ExitStack(), ("", None)

    def __init__(self):
        self.owner = self.run = ""

    def load(self, run, payload, *_):
        with self._lock:
            if StandIn._loaded[0] != run:
                self._job.close()
                StandIn._loaded = run, self._job.enter_context(arrival.unpacked(payload))[1]
            first = StandIn._loaded[1]
            self.run, self.program = run, Program(*first.__reduce__()[1])
            for shared in ("reached", "handover", "_watch"):
                setattr(self.program, shared, getattr(first, shared))

    def ask(self, kind, bodies, watch):
        outcome = self.program.run(pickle.loads(bodies[0]))
        outcome.host = platform.node()
        return pickle.dumps(outcome, protocol=5)

    def unload(self):
        self.run = ""
        return True

    def look_within(self, seconds):
        pass

    def close(self):
        pass


def serve(main, *arguments):
    """Run the scheduler or some workers, for as long as the script lasts."""

    async def lasting():
        await main(*arguments)
        await asyncio.to_thread(multiprocessing.parent_process().join)
        os._exit(0)

    asyncio.run(lasting())


async def scheduler(addresses, scratch):
    dask.config.set({"temporary-directory": scratch, "distributed.scheduler.http.routes": []})
    addresses.put((await distributed.Scheduler(port=0, **LOOPBACK)).address)


async def workers(address, threads, scratch):
    dask.config.set(UNWATCHED | {"distributed.worker.http.routes": []})
    process.dask_draws_apart()
    worker.new_runner = StandIn
    sys.setswitchinterval(1)  # or hundreds of threads spend their time asking for the GIL
    for count in threads:
        await distributed.Worker(
            address, nthreads=count, memory_limit=0, local_directory=scratch, **LOOPBACK
        )


@contextlib.contextmanager
def cluster(slots, count):
    """A client, and the processes of the scheduler and of the workers."""
    context, children = multiprocessing.get_context("spawn"), []

    def start(*arguments):
        children.append(context.Process(target=serve, args=arguments, daemon=True))
        children[-1].start()

    with tempfile.TemporaryDirectory() as scratch:
        try:
            start(scheduler, addresses := context.Queue(), scratch)
            address = addresses.get(timeout=120)
            threads = [len(range(i, slots, count)) for i in range(count)]
            for host in range(HOSTS):
                start(workers, address, threads[host::HOSTS], scratch)
            with distributed.Client(address, set_as_default=False) as client:
                client.wait_for_workers(count, timeout=300)
                yield client, [psutil.Process(child.pid) for child in children]
        finally:
            for child in reversed(children):
                child.kill()
                child.join()


def iid(client, slots, seconds, each, size=None, keep=False, **options):
    count = max(1, round(seconds / each))
    job = mcdist.IID(replicate, vectorized=False, keep=keep)
    finish(job, count * slots, client, params={"seconds": each, "size": size}, **options)
    return count * each


def finish(job, n, client, **options):
    if not mcdist.run(job, n, seed=1, client=client, progress=False, **options).complete:
        raise SystemExit("The run was stopped.")


def by_map(client, slots, seconds):
    """client.map, one equal task a slot"""
    count = max(1, round(seconds / SHORT))
    client.gather(client.map(sleep_through, [count] * slots, pure=False))
    return count * SHORT


def short(client, slots, seconds):
    """replicates of 0.25 s"""
    return iid(client, slots, seconds, SHORT)


def long(client, slots, seconds):
    """replicates of 2 s"""
    return iid(client, slots, seconds, LONG)


def chains(client, slots, seconds):
    """four chains a slot, batches of 0.5 s"""
    draws = STEPS_A_BATCH * max(1, round(seconds / (CHAINS_A_SLOT * STEPS_A_BATCH * SHORT)))
    job = mcdist.Chains(step, 0.0, chains=CHAINS_A_SLOT * slots, warmup=0, batch_size=STEPS_A_BATCH)
    finish(job, draws, client)
    return CHAINS_A_SLOT * draws * SHORT


def store(client, slots, seconds):
    """replicates of 0.25 s, with a store"""
    with tempfile.TemporaryDirectory() as folder:
        return iid(client, slots, seconds, SHORT, store=os.path.join(folder, "store"))


def kept(client, slots, seconds):
    """the same, keeping 100 numbers of each"""
    with tempfile.TemporaryDirectory() as folder:
        where = os.path.join(folder, "store")
        return iid(client, slots, seconds, SHORT, size=100, keep=True, store=where)


ROWS = {"map": by_map} | {row.__name__: row for row in (short, long, chains, store, kept)}


def measure(row, client, children, slots, seconds):
    """The share of time that was busy, the tasks, and each side's processor time."""

    def spent():
        own, *theirs = (sum(one.cpu_times()[:2]) for one in [psutil.Process(), *children])
        return own, theirs[0], sum(theirs[1:])

    tasks, done = 0, Schedule.done

    def counting(*arguments):
        nonlocal tasks
        tasks += 1
        done(*arguments)

    with mock.patch.object(Schedule, "done", counting):
        before, began = spent(), time.perf_counter()
        busy = row(client, slots, seconds) / (time.perf_counter() - began)
    return busy, tasks or slots, [b - a for a, b in zip(before, spent(), strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", help=f"some of {', '.join(ROWS)}; by default all")
    parser.add_argument("--seconds", type=float, default=20, help="of sleep a slot, in each row")
    parser.add_argument("--slots", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=40, help="that share the slots")
    given = parser.parse_args()
    if unknown := set(given.rows) - set(ROWS):
        parser.error(f"no row is called {min(unknown)!r}; choose from {', '.join(ROWS)}")
    slots, count, peer = given.slots, min(given.workers, given.slots), None
    with cluster(slots, count) as (client, children):
        by_map(client, slots, SHORT)  # starts the workers' threads
        print(f"{slots:,} slots on {count} workers, {given.seconds:g} s of work for each slot")
        print(f"{'':40}{'busy':>7}{'of map':>8}{'tasks':>8}  ms a task: client, scheduler, workers")
        for name in (name for name in ROWS if name in (given.rows or ROWS)):
            busy, tasks, costs = measure(ROWS[name], client, children, slots, given.seconds)
            peer = busy if name == "map" else peer
            ratio = f"{busy / peer:.2f}" if peer else ""
            each = "".join(f"{1e3 * cost / tasks:10.1f}" for cost in costs)
            print(f"{ROWS[name].__doc__:40}{busy:7.1%}{ratio:>8}{tasks:8,}{'':9}{each}", flush=True)


if __name__ == "__main__":
    main()
