"""Where a run's tasks go: this process, a local cluster, or the user's."""

from __future__ import annotations

import contextlib
import sys
from typing import TYPE_CHECKING, Any

from mcdist.arguments import whole
from mcdist.engine import options, process
from mcdist.engine.runner.context import Context
from mcdist.engine.schedule import Pace
from mcdist.errors import InputError, warn
from mcdist.jobs.tasks.program import Program

if TYPE_CHECKING:
    from mcdist.engine.cluster.client import Remote
    from mcdist.engine.cluster.local import Workers

MAX_WORKERS = 1024
_START_SECONDS = 2.5
# Draws that come faster than this cost more to send between processes than to make.
_BYTES_A_SECOND = 1e8


def _active_client() -> Any:
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            client = distributed.default_client()
            return client if client.status == "running" and not client.asynchronous else None
    return None


def _in_worker() -> bool:
    if process.in_runner:
        return True
    with contextlib.suppress(ValueError, KeyError):
        return sys.modules["distributed"].get_worker() is not None
    return False


class Placement(contextlib.ExitStack):
    """Opens a cluster when it is first needed, and closes only what it opened."""

    def __init__(self, workers: int | None, client: Any, recording: bool, timed: bool) -> None:
        super().__init__()
        if workers is not None and client is not None:
            raise InputError("Give workers (for a local cluster) or client (for yours), not both.")
        self.workers = None if workers is None else whole("workers", workers, 1, MAX_WORKERS)
        if workers is None and client is None and _in_worker():
            self.workers = 1
        self.client = _active_client() if client is None and self.workers is None else client
        self.automatic = self.workers is None and self.client is None
        # A replicate that kills its process can be recorded only if that process is not this one.
        # Nor can this process be sure to end a call of its own that outlasts a timeout.
        self.at_once = timed or (self.workers != 1 and (recording or not self.automatic))
        self.optional = self.automatic and not timed  # whether the run may come back here
        self.cores = options.cores()
        self.remote: Remote | None = None
        self.local: Workers | None = None
        self._payload = b""
        # Now, and in this thread: NumPy's and decimal's settings are each thread's own.
        self._context: Any = Context.here() if self.at_once or self.automatic else None

    def may_grow(self, breadth: int) -> bool:
        return self.automatic and self.remote is None and min(self.cores, breadth) > 1

    def pays(self, pace: Pace, batches: int, breadth: int) -> bool:
        """Whether a local cluster would finish this many batches sooner, start-up counted."""
        if not (self.may_grow(breadth) and pace.known):
            return False
        saved = pace.seconds * batches * (1 - 1 / min(self.cores, breadth))
        cost = _START_SECONDS + max(0.0, pace.setup - pace.seconds)
        return saved > 1.3 * cost and pace.nbytes < _BYTES_A_SECOND * pace.seconds

    def pack(self, program: Program) -> bool:
        """Serialise the job. A run that was not told where to go stays here if that fails."""
        from mcdist.engine.runner import shipping

        try:
            self._payload = self._payload or shipping.dump(program, self._context, not self.client)
        except InputError as error:
            if not self.optional:
                raise
            self.stay(error)
        return bool(self._payload)

    def stay(self, why: BaseException) -> None:
        """Give up on a cluster that the user did not ask for."""
        self.close()
        self.automatic = self.optional = self.at_once = False
        self.remote = self.local = None
        warn(f"The run stays on one core. {why}")

    def open(self, breadth: int) -> None:
        """Connect to the cluster, or start it, and send it the job from `pack`."""
        count = 0
        if self.client is None:
            from mcdist.engine.cluster.local import local_cluster

            count = self.workers or max(1, min(self.cores, breadth))
            client, self.local = self.enter_context(local_cluster(count))
        from mcdist.engine.cluster.client import Remote, connect

        if self.client is not None:
            client = self.enter_context(connect(self.client))
        self.remote, self._payload = Remote(client, self._payload, count), b""
        self.callback(self.remote.close)
        process.dask_draws_apart()
