"""Jobs for the tests of stores, and ways to do them harm.

They are steered through the environment, which is no part of a job's code or data and reaches
other processes too.
"""

import contextlib
import dataclasses
import hashlib
import os
import signal
import subprocess
import sys
import time
import types
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import mcdist
from mcdist import kernels
from mcdist.analysis.results.result import unheeded
from mcdist.errors import MonteCarloWarning

FILE = __file__


def tick():
    """Count a call, and raise the signal that `stopping_after` asked for when its time comes."""
    env = os.environ
    if "CALLS" in env:
        env["CALLS"] = str(int(env["CALLS"]) + 1)
        if env["CALLS"] == env.get("STOP_AT"):
            signal.raise_signal(getattr(signal, env["STOP_WITH"]))
        if env["CALLS"] == env.get("HANG_AT"):
            Path(env["HUNG"]).touch()
            time.sleep(3600)
    if "STARTED" in env:
        Path(env.pop("STARTED")).touch()
    if "NAP" in env:
        time.sleep(float(env["NAP"]))


def vector(rng, n, scale=1.0):
    tick()
    shift = float(os.environ.get("SHIFT", 0))
    return {"x": rng.normal(1 + shift, scale, (n, 2)), "hit": rng.random(n) < 0.3}


def replicate(rng, scale=1.0):
    tick()
    return {"x": scale * rng.exponential(), "k": rng.integers(2**62)}


def fragile(rng):
    if (x := rng.random()) > 0.9 and "MENDED" not in os.environ:
        raise ValueError(f"too large: {x}")
    return x


@dataclasses.dataclass
class Walker:
    place: np.ndarray
    steps: int


def begin(rng):
    return Walker(rng.normal(size=2), 0)


def step(rng, walker, scale=1.0):
    tick()
    if str(walker.steps) == os.environ.get("BREAK_AT") and scale == 2:
        raise ArithmeticError("lost my footing")
    late = walker.steps > 40 and "LATE_SHIFT" in os.environ
    walker.place *= 0.5
    walker.place += rng.normal(late, scale, 2)
    walker.steps += 1
    return walker


def place(walker):
    return walker.place


def logp(x):
    tick()
    return -x @ x / 2


job = mcdist.IID(vector, batch_size=50)
kept = mcdist.IID(vector, batch_size=50, keep=True)
replicates = mcdist.IID(replicate, vectorized=False)
grouped = mcdist.IID(replicate, vectorized=False, batch_size=7)
failing = mcdist.IID(fragile, vectorized=False)
chains = mcdist.Chains(step, begin, chains=3, warmup=95, thin=2, observe=place, batch_size=10)
tuned = mcdist.Chains(kernels.RandomWalk(logp), np.zeros(2), chains=2, warmup=300, batch_size=16)


def run(job, n, store=None, **options):
    return mcdist.run(job, n, store=store, **{"seed": 1, "workers": 1} | options)


@contextlib.contextmanager
def environment(**values):
    before = dict(os.environ)
    os.environ.update({name: str(value) for name, value in values.items()})
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def counted(job, n, store=None, **options):
    """A run's result, and how many calls of the model it made apart from the test by repeating."""
    untested = mock.patch("mcdist.engine.repeat.hazard_watch.HazardWatch.test")
    with environment(CALLS=0), untested:
        return run(job, n, store, **options), int(os.environ["CALLS"])


@contextlib.contextmanager
def stopping_after(calls, name="SIGTERM"):
    with environment(CALLS=0, STOP_AT=calls, STOP_WITH=name), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run ended early", MonteCarloWarning)
        yield
    unheeded.clear()  # as reading `complete` would


@contextlib.contextmanager
def a_day_passing_after(calls):
    """Move the clock that time limits go by a day on, once the model has made so many calls."""

    def monotonic():
        return time.monotonic() + 86_400 * (int(os.environ["CALLS"]) >= calls)

    clock = types.SimpleNamespace(monotonic=monotonic)
    with environment(CALLS=0), mock.patch("mcdist.engine.signals.time", clock):
        yield


def contents(folder):
    """A hash of every file under a folder, by name."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def parts(store):
    return sorted(Path(store, "parts").glob("part-*.nc"))


def in_pieces(job, counts, store, **options):
    """Extend a run to each count in turn. Returns the parts that each step added."""
    added = []
    for n in counts:
        before = set(parts(store))
        run(job, n, store, **options)
        added.append(sorted(set(parts(store)) - before))
    return added


def flip_a_bit(path, at=None):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 if at is None else at] ^= 1
    path.write_bytes(data)


def launch(name, n, store, *arguments, **env):
    """`mcdist run` of one of these jobs, in a process of its own."""
    command = [sys.executable, "-m", "mcdist", "run", f"{FILE}:{name}", "-n", n, "--store", store]
    return subprocess.Popen(
        [*map(str, [*command, *arguments]), "--json"],
        env=os.environ | {key: str(value) for key, value in env.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)
