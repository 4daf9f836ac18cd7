"""Noticing randomness that does not come from a job's own stream."""

from __future__ import annotations

import pickle
import random
import sys
from typing import Any

import numpy as np

_FIX = "Draw only from the rng that your function is given"
_GLOBAL = (
    "The job draws from {}, so the seed does not fix the result and workers may repeat each "
    "other's draws. " + _FIX + "{}."
)
NUMPY = _GLOBAL.format(
    "NumPy's global generator (np.random.*)", " (for SciPy, pass random_state=rng)"
)
PYTHON = _GLOBAL.format("Python's global generator (the random module)", "")
NUMBA = _GLOBAL.format("Numba's global generator (np.random.* or random.* in compiled code)", "")
CAPTURED = (
    "The job draws from a generator that it captured (a {}, perhaps inside a frozen SciPy "
    "distribution). Each worker gets a copy, so draws are duplicated, and the seed does not fix "
    "the result. " + _FIX + " (for SciPy, pass random_state=rng)."
)
UNREPEATABLE = (
    "The job does not draw from its stream, and gave two different answers for one stream, so "
    "the seed does not fix the result. It may be making a generator of its own. " + _FIX + "."
)
DUPLICATED = (
    "Two batches on different streams gave the very same samples, so draws are duplicated and "
    "error bars are too small. The job may be seeding a generator of its own. " + _FIX + "."
)
SET = (
    "The chain's state holds a set, whose order changes when it moves between processes. If the "
    "step depends on that order, the result depends on the workers. Use a list or a dict."
)
VIEW = (
    "The chain's state holds two arrays that share memory. They become separate copies when the "
    "state moves between processes or to a store, which changes the result. Hold one array, and "
    "slice it inside the step."
)

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)


class Watch:
    """The generators that a job could use by mistake."""

    def __init__(self, reached: list[Any]) -> None:
        hidden: Any = getattr(random.random, "__self__", None)
        shared = (hidden, getattr(np.random.random, "__self__", None))
        self._captured = [
            item
            for item in reached
            if isinstance(item, _GENERATORS)
            and not isinstance(item, random.SystemRandom)
            and not any(item is other for other in shared)
        ]
        self._names_random = any(item is random or item is hidden for item in reached)

    def states(self) -> list[tuple[str, Any]]:
        """Each generator's warning and present state."""
        states: list[tuple[str, Any]] = [(NUMPY, pickle.dumps(np.random.get_state(legacy=False)))]
        # Dask's own threads draw from Python's generator, which must not be blamed on the job.
        if self._names_random or "distributed" not in sys.modules:
            states.append((PYTHON, random.getstate()))
        if helper := sys.modules.get("numba._helperlib"):
            pointers = (helper.rnd_get_np_state_ptr(), helper.rnd_get_py_state_ptr())
            states.append((NUMBA, [helper.rnd_get_state(pointer) for pointer in pointers]))
        if self._captured:
            states += [(CAPTURED.format(type(g).__name__), pickle.dumps(g)) for g in self._captured]
        return states

    def since(self, before: list[tuple[str, Any]]) -> list[str]:
        """Warnings for the generators that have moved since `states` gave `before`."""
        now = self.states()
        watched = {message for message, _ in now}
        return [entry[0] for entry in before if entry[0] in watched and entry not in now]


def in_state(reached: list[Any]) -> list[str]:
    """Warnings for parts of a chain's state that would not survive a move unchanged."""
    found = [SET] if any(isinstance(item, set) and item for item in reached) else []
    arrays = list({id(a): a for a in reached if isinstance(a, np.ndarray)}.values())[:64]
    for i, a in enumerate(arrays):
        if a.flags.writeable and any(np.shares_memory(a, b) for b in arrays[:i]):
            return [*found, VIEW]
    return found
