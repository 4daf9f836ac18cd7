"""How a Dask worker answers the stand-in that a job has for it: see `runner/stand_in.py`."""

from __future__ import annotations

import inspect
import operator
import pickle
from dataclasses import dataclass
from typing import Any

import cloudpickle
import distributed

from mcdist.engine.runner.errors import Shipped
from mcdist.engine.runner.stand_in import Path
from mcdist.jobs.hazards import captured
from mcdist.jobs.introspection import reachable


@dataclass
class Questions:
    """Each method answers the question of its name, in the thread that waits for the runner."""

    worker: Any

    def __call__(self, question: bytearray) -> bytes:
        try:
            what, details = pickle.loads(question)
            return pickle.dumps((getattr(self, what)(*details), None))
        except Exception as error:
            return pickle.dumps((None, Shipped.of(error)))

    def scheduler(self) -> tuple[str, Any]:
        return self.worker.scheduler.address, self.worker.security

    def secede(self) -> None:
        distributed.secede()

    def rejoin(self) -> None:
        distributed.rejoin()

    def reach(self, path: Path) -> bytes | None:
        """A copy of a value, or None for one of Dask's own objects, which stays here."""
        value = self._follow(path)
        owner = value.__self__ if inspect.ismethod(value) else value
        dasks = any(kind.__module__.startswith("distributed.") for kind in type(owner).__mro__)
        held = owner is self.worker.data or owner is self.worker.plugins
        return None if dasks or held else _copy(value, path)

    def members(self, path: Path) -> list[Any]:
        return list(self._follow(path))

    def call(self, path: Path, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> bytes:
        return _copy(self._follow(path)(*arguments, **keywords), path)

    def _follow(self, path: Path) -> Any:
        value = self.worker
        for getter, *arguments in path:
            value = getattr(operator, getter)(*arguments)(value)
        return value


def _copy(value: Any, path: Path) -> bytes:
    try:
        if captured(reachable(value, code=False)):
            raise ValueError("it holds a generator, whose copies would repeat each other")
        return cloudpickle.dumps(value)
    except Exception as error:
        raise RuntimeError(
            f"The worker's {path[-1][-1]!r} cannot be copied to the process in which mcdist runs "
            f"the job ({error}). Make it inside the function, and draw only from rng."
        ) from error
