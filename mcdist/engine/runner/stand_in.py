"""What `distributed.get_worker()` gives a job, which runs beside its Dask worker and not in it."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from mcdist.engine.runner.context import AfterImport

FACTS = ("address", "id", "local_directory", "name")

_present: list[StandIn] = []


class StandIn(SimpleNamespace):
    """Has a worker's `FACTS`, and keeps what the job sets on it until the run ends."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"The worker's {name!r} cannot be reached: mcdist runs the job in a process of its "
            f"own, where get_worker() has only {', '.join(FACTS)} and what the job has set on it. "
            "Pass data through params, or load it inside the function."
        )


def _get_worker() -> StandIn:
    return _present[-1]


def _offer(name: str) -> None:
    """Only the public name changes. Dask's own code must go on seeing that there is no worker."""
    vars(sys.modules[name])["get_worker"] = _get_worker


@contextlib.contextmanager
def standing_in(facts: dict[str, Any]) -> Iterator[None]:
    _present[:] = [StandIn(**facts)]
    sys.meta_path.insert(0, hook := AfterImport({"distributed"}, _offer))
    try:
        yield
    finally:
        sys.meta_path.remove(hook)
        _present[:] = [StandIn(**facts)]
