"""What a run keeps on the Dask scheduler while it lasts.

This file is sent as text, and imports nothing of mcdist: a scheduler need not have mcdist, nor
the caller's version of Python.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
import time
from typing import Any

import distributed
from distributed.protocol import to_serialize

END = "mcdist_end"
"""The message that tells a worker that a run is over."""

_LOOK_SECONDS, _SILENT_LOOKS = 2.0, 15
_END_SECONDS = 2.5


class Desk(distributed.SchedulerPlugin):
    """Holds the job for workers to fetch, and clears it away when the run or its client ends.

    It answers messages that bear the run's name, by calling the method that they ask for.
    """

    def __init__(self, name: str, client: str, payload: bytes) -> None:
        self.name, self.client, self.payload = name, client, payload
        self.mcdist_slots = 0  # that the run could keep busy
        self.served: set[str] = set()
        self.calls: dict[int, tuple[Any, float]] = {}

    async def start(self, scheduler: Any) -> None:
        self.scheduler, handlers = scheduler, scheduler.handlers
        handlers[self.name] = self.answer
        if not hasattr(handlers["adaptive_target"], "mcdist_replaces"):
            handlers["adaptive_target"] = _Target(scheduler, handlers["adaptive_target"])
        self.looking = asyncio.ensure_future(self.look())

    async def answer(self, what: str, details: Any) -> Any:
        return await getattr(self, what)(*details)

    async def fetch(self, worker: str) -> Any:
        self.served.add(worker)
        return {"payload": to_serialize(self.payload)}

    async def held(self, task: int, call: Any) -> None:
        """A worker says which call a task has long been in, or with None that it has moved on."""
        self.calls[task] = call, time.monotonic()

    async def news(self, slots: int) -> Any:
        """Learn how many slots the run wants. Tell how many there are, and of long calls."""
        self.mcdist_slots, calls, self.calls = slots, self.calls, {}
        ages = [(task, call, time.monotonic() - at) for task, (call, at) in calls.items()]
        return self.scheduler.total_nthreads, ages

    async def end(self, for_good: bool) -> None:
        """With `for_good`, the client will not be back, and its runners need not wait for it."""
        scheduler, handlers = self.scheduler, self.scheduler.handlers
        if scheduler.plugins.pop(self.name, None) is None:
            return
        self.payload = b""
        self.looking.cancel()
        if not any(hasattr(one, "mcdist_slots") for one in scheduler.plugins.values()):
            target = handlers["adaptive_target"]
            handlers["adaptive_target"] = getattr(target, "mcdist_replaces", target)
        # A task that has just begun may still ask for the job.
        asyncio.get_running_loop().call_later(_END_SECONDS, handlers.pop, self.name, None)
        message = {"op": END, "run": self.name, "for_good": for_good}
        workers = [address for address in self.served if address in scheduler.workers]
        telling = scheduler.broadcast(msg=message, workers=workers, on_error="ignore")
        await asyncio.wait([asyncio.ensure_future(telling)], timeout=_END_SECONDS)

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.client:
            self.ending = asyncio.ensure_future(self.end(True))

    async def before_close(self) -> None:
        self.looking.cancel()

    async def look(self) -> None:
        """Give up a silent worker that holds this run's tasks and no one else's.

        Dask waits for minutes, since a task may hold the GIL. Ours never do: they run elsewhere.
        """
        scheduler, silences = self.scheduler, dict[str, tuple[float, int]]()
        while self.client in scheduler.clients:
            await asyncio.sleep(_LOOK_SECONDS)
            for address, worker in list(scheduler.workers.items()):
                seen, looks = silences.get(address, (0.0, 0))
                looks = looks + 1 if seen == worker.last_seen else 0
                silences[address] = worker.last_seen, looks
                # The more workers there are, the less often each is expected to speak.
                if looks < _SILENT_LOOKS + len(scheduler.workers) // 50:
                    continue
                keys = [task.key for task in (*worker.processing, *worker.has_what)]
                if keys and all(isinstance(key, tuple) and key[0] == self.name for key in keys):
                    with contextlib.suppress(OSError):
                        await scheduler.remove_worker(address, stimulus_id=f"{self.name}-silent")
        self.remove_client(scheduler, self.client)


class _Target:
    """How many workers an adaptive cluster should have.

    Dask counts only the tasks that it has been given, and a run cuts its tasks as slots fall free.
    """

    def __init__(self, scheduler: Any, replaces: Any) -> None:
        self.scheduler, self.mcdist_replaces = scheduler, replaces
        self.__name__ = "adaptive_target"  # Dask logs each handler's name

    def __call__(self, target_duration: Any = None) -> int:
        scheduler = self.scheduler
        slots = sum(getattr(one, "mcdist_slots", 0) for one in scheduler.plugins.values())
        threads = scheduler.total_nthreads / len(scheduler.workers) if scheduler.workers else 1
        wanted = math.ceil(slots / max(threads, 1))
        return max(self.mcdist_replaces(target_duration=target_duration), wanted)
