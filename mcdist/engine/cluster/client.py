"""Running tasks through a Dask client, without ever blocking on it."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import os
import pickle
import queue
import secrets
import threading
from collections.abc import Callable, Iterator
from typing import Any

import distributed

from mcdist.engine.cluster.shipping import Shipped
from mcdist.engine.plan import versions
from mcdist.errors import InputError
from mcdist.records.work import Outcome, Task

_CONNECT_SECONDS = 15
_CLOSE_SECONDS = 3


class Died(Exception):
    """The process that held a task died."""


class Dropped(Exception):
    """The cluster forgot a task, as it does on a restart."""


class Lost(Exception):
    """The scheduler is gone."""


@contextlib.contextmanager
def connect(target: Any) -> Iterator[distributed.Client]:
    """A client for what the user gave as `client`. Only one that is made here is closed."""
    if isinstance(target, distributed.Client):
        if target.status != "running" or target.asynchronous:
            raise InputError(f"client must be a running, synchronous client, not {target!r}.")
        yield target
        return
    where: dict[str, Any] = {"address": target}
    if isinstance(target, os.PathLike) or (isinstance(target, str) and ":" not in target):
        if not os.path.isfile(target):
            raise InputError(
                f"client={os.fspath(target)!r} is neither a scheduler file that exists nor an "
                "address such as tcp://host:8786."
            )
        where = {"scheduler_file": os.fspath(target)}
    elif not isinstance(target, str) and not hasattr(target, "scheduler_address"):
        raise InputError(
            f"client must be a Dask client, a cluster, or a scheduler's address or file, not "
            f"{target!r}. For a number of local processes, pass workers."
        )
    try:
        client = distributed.Client(**where, set_as_default=False, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the Dask scheduler at {target}: {error}") from None
    try:
        yield client
    finally:
        with contextlib.suppress(OSError, TimeoutError):  # the scheduler may be gone
            client.close(timeout=_CLOSE_SECONDS)


def _couriers(name: str, payload: bytes) -> tuple[Any, Callable[[bytes], bytes]]:
    """The plugin that takes the job to each worker, and the function that tasks call.

    Both are defined here so that they are pickled whole: a scheduler or worker that could not
    import them would hang, where this way one without mcdist says so.
    """
    mine = versions()

    class Parcel(distributed.WorkerPlugin):
        program = None

        def __init__(self, payload: bytes) -> None:
            self.payload, self.versions = payload, mine

    def mcdist_task(task: bytes) -> bytes:
        import sys

        from distributed import get_worker

        theirs = {"python": ".".join(map(str, sys.version_info[:2])), "mcdist": "not installed"}
        try:
            import mcdist.engine.cluster.worker

            theirs["mcdist"] = mcdist.__version__
        except ImportError as error:
            theirs["mcdist"] = f"unusable ({error})"
        for key, version in theirs.items():
            if version != mine[key]:
                raise ImportError(f"{key} is {mine[key]} here, but {version} on a worker")
        return mcdist.engine.cluster.worker.execute(get_worker().plugins[name], task)

    return Parcel(payload), mcdist_task


class Remote:
    """Tasks go in by `submit`, and come out of `collect` with an outcome or a mishap.

    `expected` is the size of a local cluster, and 0 for the user's own.
    """

    def __init__(self, client: distributed.Client, payload: bytes, expected: int = 0) -> None:
        self.client, self.expected, self.slots, self.ready = client, expected, 0, False
        self._name = f"mcdist-{secrets.token_hex(8)}"
        plugin, self._function = _couriers(self._name, payload)
        self._numbers = itertools.count()
        self._running: dict[int, tuple[Task, Any, Any]] = {}
        self._arrivals: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._keeper = threading.Thread(target=self._keep, args=(plugin,), daemon=True)
        self._keeper.start()

    def _keep(self, plugin: Any) -> None:
        """Send the job, count the workers as they come and go, and clear up."""
        try:
            self.client.register_plugin(plugin, name=self._name)
            del plugin
            pause = 0.0
            while not self._closing.wait(pause):
                threads = sum(self.client.nthreads().values())
                pause = 0.05 if threads < max(self.expected, 1) else 1.0
                if not self.ready or threads != self.slots:
                    self.slots, self.ready = threads, True
                    self._arrivals.put((-1, None))
            if not self.expected:  # our own workers are about to be ended
                self.client.unregister_worker_plugin(self._name)
        except Exception as error:
            self._arrivals.put((-1, error))

    def submit(self, task: Task) -> None:
        number = next(self._numbers)
        key, data = (self._name, number), pickle.dumps(task, protocol=5)
        try:
            future = self.client.submit(self._function, data, key=key, pure=False)
        except Exception as error:
            raise Lost from error
        loop: Any = self.client.loop
        fetch = asyncio.run_coroutine_threadsafe(self._fetch(number, future), loop.asyncio_loop)
        self._running[number] = (task, future, fetch)

    async def _fetch(self, number: int, future: Any) -> None:
        try:
            answer = await self.client.gather(future, asynchronous=True)
        except (Exception, asyncio.CancelledError) as error:
            answer = error
        self._arrivals.put((number, answer))

    def collect(self, timeout: float) -> tuple[Task, Outcome | Died | Dropped] | None:
        """The next task to end, if one does in time. Raises `Lost`."""
        try:
            number, answer = self._arrivals.get(timeout=timeout)
        except queue.Empty:
            number, answer = -1, None
        task = self._running.pop(number)[0] if number >= 0 else None
        if task is not None and isinstance(answer, bytes | bytearray | memoryview):
            outcome: Outcome = pickle.loads(answer)
            if isinstance(outcome.error, Shipped):
                outcome.error = outcome.error.original()
            return task, outcome
        if self.client.status != "running" or (task is None and isinstance(answer, OSError)):
            raise Lost
        if task is None:
            if answer is not None:
                raise RuntimeError(
                    f"The job could not be sent to the workers: {answer}"
                ) from answer
            return None
        if isinstance(answer, distributed.KilledWorker):
            return task, Died()
        if isinstance(answer, ImportError):
            raise InputError(f"The workers cannot run this job: {answer}. Install the same there.")
        return task, Dropped(repr(answer))

    @property
    def tasks(self) -> list[Task]:
        """Those in flight."""
        return [task for task, _, _ in self._running.values()]

    def close(self) -> None:
        """Give up the tasks in flight, and take the job off the workers."""
        for _, future, fetch in self._running.values():
            fetch.cancel()
            future.release()
        self._running.clear()
        self._closing.set()
        if not self.expected and self.client.status == "running":
            self._keeper.join(_CLOSE_SECONDS)
