"""Noticing randomness that does not come from a job's own stream."""

from __future__ import annotations

import pickle
import random
from typing import Any

import numpy as np

from mcdist.jobs.seeding import global_generators, numba_generators
from mcdist.records.hazard_messages import (
    CAPTURED,
    NUMBA,
    NUMPY,
    PYTHON,
    SET,
    VIEW,
)

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)


def generators(reached: list[Any]) -> list[Any]:
    return [item for item in reached if isinstance(item, GENERATORS)]


def captured(reached: list[Any]) -> list[Any]:
    """The generators that have a state of their own, apart from the global ones."""
    return [
        item
        for item in generators(reached)
        if not isinstance(item, random.SystemRandom)
        and not any(item is other for other in global_generators())
    ]


class Watch:
    """The generators that a job could use by mistake. The global ones are not, if `seeded`."""

    def __init__(self, reached: list[Any], seeded: bool) -> None:
        self._seeded = seeded
        self._captured = captured(reached)

    def states(self) -> list[tuple[str, Any]]:
        """Each generator's warning and present state."""
        states: list[tuple[str, Any]] = []
        if not self._seeded:
            states.append((NUMPY, pickle.dumps(np.random.get_state(legacy=False))))
            states.append((PYTHON, random.getstate()))
            helper, pointers = numba_generators()
            states += [(NUMBA, helper.rnd_get_state(pointer)) for pointer in pointers]
        return states + [
            (CAPTURED.format(type(one).__name__), pickle.dumps(one)) for one in self._captured
        ]

    def since(self, before: list[tuple[str, Any]]) -> list[str]:
        """Warnings for the generators that have moved since `states` gave `before`."""
        now = self.states()
        return list(dict.fromkeys(entry[0] for entry in before if entry not in now))


def in_state(reached: list[Any], stored: bool = False) -> list[str]:
    """Warnings for parts of a chain's state that would not survive a move unchanged."""
    found = [SET] if any(isinstance(item, set) and item for item in reached) else []
    arrays = list({id(a): a for a in reached if isinstance(a, np.ndarray)}.values())[:64]
    for i, a in enumerate(() if stored else arrays):  # a store's form keeps what they share
        if a.flags.writeable and any(np.shares_memory(a, b) for b in arrays[:i]):
            return [*found, VIEW]
    return found
