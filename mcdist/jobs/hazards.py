"""Noticing randomness that does not come from a job's own stream."""

from __future__ import annotations

import contextlib
import dis
import itertools
import pickle
import random
import sys
import threading
from functools import cached_property
from types import FunctionType
from typing import Any

import numpy as np

from mcdist.jobs.introspection import codes, is_users
from mcdist.records.hazard_messages import (
    CAPTURED,
    NUMBA,
    NUMPY,
    PYTHON,
    SET,
    VIEW,
)

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)


def generators(reached: list[Any]) -> list[Any]:
    return [item for item in reached if isinstance(item, _GENERATORS)]


def _dask_is_running() -> bool:
    """Its threads draw from Python's generator, for which the job is not to blame."""
    if any(thread.name == "mcdist-workers" for thread in threading.enumerate()):
        return True  # a local cluster, which may still be importing Dask
    distributed = sys.modules.get("distributed")
    return distributed is not None and any(
        getattr(vars(distributed).get(kind), "_instances", True)
        for kind in ("Client", "Scheduler", "Worker")
    )


def _calls_random(fn: FunctionType) -> bool:
    """Whether `fn` takes from the random module anything but a generator of its own."""
    aliases = {name for name, value in list(fn.__globals__.items()) if value is random}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that was never assigned
            aliases |= {name} if cell.cell_contents is random else set()
    for code in codes(fn.__code__):
        for one, then in itertools.pairwise(dis.get_instructions(code)):
            if one.opname == "IMPORT_NAME" and one.argval == "random":
                aliases |= {then.argval} - {"Random", "SystemRandom"}
            elif (
                one.opname.startswith(("LOAD_GLOBAL", "LOAD_FAST", "LOAD_DEREF"))
                and not aliases.isdisjoint(
                    one.argval if type(one.argval) is tuple else [one.argval]
                )
                and then.argval not in ("Random", "SystemRandom")
            ):
                return True
    return False


class Watch:
    """The generators that a job could use by mistake."""

    def __init__(self, reached: list[Any]) -> None:
        hidden: Any = getattr(random.random, "__self__", None)
        shared = (hidden, getattr(np.random.random, "__self__", None))
        self._captured = [
            item
            for item in generators(reached)
            if not isinstance(item, random.SystemRandom)
            and not any(item is other for other in shared)
        ]
        self._holds_random = any(item is hidden for item in reached)
        self._functions = [fn for fn in reached if type(fn) is FunctionType and is_users(fn)]

    @cached_property
    def _names_random(self) -> bool:
        return self._holds_random or any(map(_calls_random, self._functions))

    def states(self) -> list[tuple[str, Any]]:
        """Each generator's warning and present state."""
        states: list[tuple[str, Any]] = [(NUMPY, pickle.dumps(np.random.get_state(legacy=False)))]
        if not _dask_is_running() or self._names_random:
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


def in_state(reached: list[Any], stored: bool = False) -> list[str]:
    """Warnings for parts of a chain's state that would not survive a move unchanged."""
    found = [SET] if any(isinstance(item, set) and item for item in reached) else []
    arrays = list({id(a): a for a in reached if isinstance(a, np.ndarray)}.values())[:64]
    for i, a in enumerate(() if stored else arrays):  # a store's form keeps what they share
        if a.flags.writeable and any(np.shares_memory(a, b) for b in arrays[:i]):
            return [*found, VIEW]
    return found
