"""What happens on a Dask worker when it is given a task."""

from __future__ import annotations

import pickle
import threading
from typing import Any

from mcdist.engine.cluster import shipping
from mcdist.engine.plan import version_changes, versions
from mcdist.engine.process import keep_freed_memory, one_thread
from mcdist.jobs.tasks.handover import Unportable
from mcdist.records.work import Outcome

_loading = threading.Lock()


def execute(parcel: Any, task: bytes) -> bytes:
    """Do a pickled task with the job in `parcel`, which is loaded once a worker."""
    try:
        with _loading:
            if parcel.program is None:
                parcel.program, parcel.payload = _load(parcel), b""
    except Unportable as error:
        outcome = Outcome(error=error)
    else:
        with one_thread:
            outcome = parcel.program.run(pickle.loads(task))
        if outcome.cold and (changes := version_changes(parcel.versions, versions())):
            outcome.hazards.append(
                f"A worker has other libraries than this process ({changes}), so the numbers may "
                "depend on where each batch ran. Install the same versions everywhere."
            )
    if outcome.error is not None:
        outcome.error = shipping.Shipped.of(outcome.error)
    return pickle.dumps(outcome, protocol=5)


def _load(parcel: Any) -> Any:
    keep_freed_memory(worker=True)
    try:
        return shipping.load(parcel.payload)
    except Exception as error:
        raise Unportable(
            f"A worker cannot load the job: {type(error).__name__}: {error}. Install the "
            "libraries that the job uses in the workers' environment."
        ) from error
