"""When a process takes up the compiled draws, and the tests that they must pass first.

The bits are the same either way, so a process may switch between any two calls. It does so once
NumPy has spent about as long on bulk draws as loading takes. The compiled scan of a batch's
outputs comes with them.
"""

from __future__ import annotations

import contextlib
import os
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import PCG64DXSM, Generator

from mcdist.stats.streaming.scans import Scans
from mcdist.streams.fast import FEWEST, SWITCH, Compiled, FastGenerator

_LOAD_SECONDS = 0.5
_COMPILE_SECONDS = 3.0  # which every process pays, if there is nowhere to keep the compiled code
_SHORT_RUN_SECONDS = 0.1
_CHECKED = 2**15 + 77  # reaches the ziggurats' tails a dozen times
_TIMED_SIZES = (2**15, 2**13, FEWEST)

# The calls of each family. The first is timed. Odd scales show a fused multiply-add in NumPy.
_CALLS: dict[str, list[Callable[[Generator, int], np.ndarray]]] = {
    "uniform": [lambda rng, n: rng.random(n), lambda rng, n: rng.uniform(-0.3, 1.9, n)],
    "normal": [lambda rng, n: rng.standard_normal(n), lambda rng, n: rng.normal(0.3, 1.7, n)],
    "exponential": [
        lambda rng, n: rng.standard_exponential(n),
        lambda rng, n: rng.exponential(1.7, n),
    ],
    "lognormal": [lambda rng, n: rng.lognormal(0.3, 1.7, n)],
}

_lock = threading.Lock()
_uncached = threading.Event()  # set once the cache has been found unusable


def load_if_due(run_seconds: float) -> None:
    """Load the compiled draws if they will pay, in a run that has worked here for so long.

    Call it between tasks, where no time limit or interruption of the user's code is armed.
    """
    compiled, switch = FastGenerator._compiled, os.environ.get(SWITCH)
    if compiled.settled or switch == "0":
        return
    if switch == "1":
        load()
    elif run_seconds >= _SHORT_RUN_SECONDS and compiled.seconds >= _LOAD_SECONDS:
        load(cached_only=compiled.seconds < _COMPILE_SECONDS)


def load(cached_only: bool = False) -> None:
    """Take up the families that equal NumPy's and beat it. Whatever goes wrong, NumPy serves."""
    compiled = FastGenerator._compiled
    with _lock:
        if compiled.settled or (cached_only and _uncached.is_set()):
            return
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
            functions = _functions(cached_only)
            if functions is None:
                return
            compiled.functions = functions
            compiled.fewest = vetted(functions) if functions else {}
            if functions:
                from mcdist.stats.streaming import compiled_scan

                Scans.make = compiled_scan.compiled(cache=not _uncached.is_set())
        compiled.settled = True


def _functions(cached_only: bool) -> dict[str, Callable[..., Any]] | None:
    import numba

    from mcdist.streams import lanes

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return {}
    try:
        return lanes.compiled(cache=True)
    except Exception:  # no folder can be written, the disk is full, or a cached file is damaged
        _uncached.set()
        return None if cached_only else lanes.compiled(cache=False)


def forced(functions: dict[str, Callable[..., Any]]) -> type[FastGenerator]:
    """A class of generators that use `functions` for every bulk draw, unchecked."""
    compiled = Compiled(functions, dict.fromkeys(_CALLS, FEWEST), settled=True)
    return type("Forced", (FastGenerator,), {"_compiled": compiled})


def vetted(functions: dict[str, Callable[..., Any]]) -> dict[str, int]:
    """For each family that equals NumPy's and is faster, the fewest draws at which it is."""
    kind, fewest = forced(functions), {}
    for family, calls in _CALLS.items():
        ours, theirs = kind(PCG64DXSM(1)), Generator(PCG64DXSM(1))
        if all(_trace(ours, call) == _trace(theirs, call) for call in calls):
            for size in _TIMED_SIZES:
                if not _faster(ours, theirs, calls[0], size):
                    break
                fewest[family] = size
    return fewest


def _trace(rng: Generator, call: Callable[[Generator, int], np.ndarray]) -> tuple[Any, ...]:
    rng.integers(2**32, dtype=np.uint32)  # leaves a spare half word, or uses one up
    return call(rng, _CHECKED).tobytes(), rng.bit_generator.state


def _faster(ours: Generator, theirs: Generator, call: Callable[..., Any], size: int) -> bool:
    def seconds(rng: Generator) -> float:
        began = time.perf_counter()
        call(rng, size)
        return time.perf_counter() - began

    best = np.min([(seconds(ours), seconds(theirs)) for _ in range(9)], axis=0)
    return bool(best[0] < best[1])
