"""Running tasks through a Dask client, without ever blocking on it."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import functools
import inspect
import itertools
import operator
import os
import pickle
import queue
import secrets
import threading
import time
from collections.abc import Iterator
from typing import Any

import distributed

from mcdist.engine.cluster import on_scheduler
from mcdist.engine.plan import versions
from mcdist.engine.runner.beacon import Call, Death
from mcdist.engine.runner.errors import Shipped
from mcdist.errors import InputError
from mcdist.records.work import Outcome, Task

_CONNECT_SECONDS = 15
_CLOSE_SECONDS = 3
_MOST_AT_ONCE = 100  # tasks in a message, so that the first start while the rest are on their way
_OWNER = secrets.token_hex(8)  # runners serve only the process that first used them

# What a task runs on a worker. It goes as text: a function that a worker cannot import would hang
# the cluster, and a pickled one would crash a worker that has another version of Python.
_TASK = """
import sys, distributed
theirs = {"python": "%d.%d" % sys.version_info[:2]}
try:
    import mcdist.engine.cluster.worker
    theirs["mcdist"] = mcdist.__version__
except ImportError as error:
    theirs["mcdist"] = f"unusable ({error})"
worker = distributed.get_worker()
other = [f"{k} is {mine[k]} here, but {v} on" for k, v in theirs.items() if v != mine[k]]
if other:
    answer = f"{other[0]} the worker {worker.address}"
else:
    answer = mcdist.engine.cluster.worker.execute(worker, *order)
"""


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


def _from_text(source: str, result: str, **names: Any) -> tuple[Any, ...]:
    """The arguments with which `eval` runs `source` and then gives `result`."""
    return f"exec(source, globals()) or {result}", {"source": source, **names}


class _Desk(distributed.SchedulerPlugin):
    """Becomes an `on_scheduler.Desk` when the scheduler unpickles it."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def __reduce__(self) -> tuple[Any, ...]:
        source = inspect.getsource(on_scheduler)
        return eval, _from_text(source, "Desk(*given)", given=self._arguments, __name__="mcdist")


class Remote:
    """Tasks go in by `submit`, and come out of `collect` with an outcome or a mishap.

    `expected` is the size of a local cluster, and 0 for the user's own.
    """

    def __init__(self, client: distributed.Client, payload: bytes, expected: int = 0) -> None:
        self.client, self.expected, self.slots, self.ready = client, expected, 0, False
        self.wanted = 0  # slots that the run could keep busy, for a cluster that adapts
        self._name = f"mcdist-{secrets.token_hex(8)}"
        self._versions = {key: versions()[key] for key in ("python", "mcdist")}
        self._numbers = itertools.count()
        self._running: dict[int, tuple[Task, Any]] = {}
        self._unsent: dict[int, tuple[Task, Any]] = {}
        self._long: dict[int, tuple[Call, float]] = {}  # by task, with the time of the report
        self._arrivals: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self._closing = threading.Event()
        desk = [_Desk(self._name, client.id, payload)]
        self._keeper = threading.Thread(target=self._keep, args=(desk,), daemon=True)
        self._keeper.start()

    def _ask(self, what: str, *details: Any) -> Any:
        if self.client.scheduler is None:
            raise ConnectionError
        desk = getattr(self.client.scheduler, self._name)
        return self.client.sync(desk, what=what, details=details)

    def _keep(self, desk: list[_Desk]) -> None:
        """Send the job, trade news with the scheduler while the run lasts, and clear up."""
        try:
            self.client.register_plugin(desk.pop(), name=self._name)
            pause = 0.0
            while not self._closing.wait(pause):
                threads, calls = self._ask("news", self.wanted)
                pause = 0.05 if threads < max(self.expected, 1) else 0.5
                for number, call, age in calls:
                    self._long.pop(number, None)
                    if call and number in self._running:
                        self._long[number] = Call(*call), time.monotonic() - age
                if not self.ready or threads != self.slots:
                    self.slots, self.ready = threads, True
                    self._arrivals.put((-1, None))
            self._ask("end", bool(self.expected))
        except Exception as error:
            self._arrivals.put((-1, error))

    def submit(self, task: Task, timeout: float, patience: float) -> None:
        """A call is ended after `timeout`, and shows in `longest` after `patience`.

        Tasks are sent together, by the next `collect` at the latest.
        """
        number = next(self._numbers)
        owner, data = f"{_OWNER}-{os.getpid()}", pickle.dumps(task, protocol=5)
        order = self._name, owner, number, data, timeout, patience
        call = _from_text(_TASK, "answer", mine=self._versions, order=order)
        self._unsent[number] = task, functools.partial(eval, *call)
        if len(self._unsent) >= _MOST_AT_ONCE:
            self._send()

    def _send(self) -> None:
        keys: list[Any] = [(self._name, number) for number in self._unsent]
        calls = [call for _, call in self._unsent.values()]
        try:
            futures = self.client.map(
                operator.methodcaller("__call__"), calls, key=keys, pure=False
            )
        except Exception as error:
            raise Lost from error
        loop: Any = self.client.loop
        for (number, (task, _)), future in zip(self._unsent.items(), futures, strict=True):
            self._running[number] = task, future
            asyncio.run_coroutine_threadsafe(self._fetch(number, future), loop.asyncio_loop)
        self._unsent = {}

    async def _fetch(self, number: int, future: Any) -> None:
        """This ends by itself when the future is cancelled. Cancelled from outside, Dask logs."""
        try:
            answer = await self.client.gather(future, asynchronous=True)
        except (Exception, asyncio.CancelledError) as error:
            answer = error.with_traceback(None)
        self._arrivals.put((number, answer))

    def collect(self, timeout: float) -> tuple[Task, Outcome | Death | Dropped | None] | None:
        """The next task to end, if one does in time. It has None if its Dask worker died.

        Raises `Lost`.
        """
        if self._unsent:
            self._send()
        try:
            number, answer = self._arrivals.get(timeout=timeout)
        except queue.Empty:
            number, answer = -1, None
        task = self._running.pop(number)[0] if number >= 0 else None
        self._long.pop(number, None)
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
        if isinstance(answer, str):
            raise InputError(f"The workers cannot run this job: {answer}. Install the same there.")
        if isinstance(answer, tuple | list):
            return task, Death(answer[0] and Call(*answer[0]), *answer[1:])
        return task, None if isinstance(answer, distributed.KilledWorker) else Dropped(repr(answer))

    @property
    def behind(self) -> bool:
        """Whether `collect` has something waiting."""
        return not self._arrivals.empty()

    @property
    def tasks(self) -> list[Task]:
        """Those in flight."""
        return [task for task, _ in (self._running | self._unsent).values()]

    @property
    def longest(self) -> Call | None:
        """The call that has gone on for longest, if any has gone on for long."""
        calls = [
            dataclasses.replace(call, seconds=call.seconds + time.monotonic() - since)
            for number, (call, since) in self._long.copy().items()
            if number in self._running
        ]
        return max(calls, key=lambda call: call.seconds, default=None)

    def close(self) -> None:
        """Give up the tasks in flight, and take the job and its processes off the cluster."""
        self._closing.set()
        if self.client.status == "running":
            for _, future in self._running.values():
                future.release()
            self._keeper.join(_CLOSE_SECONDS)
        self._running.clear()
