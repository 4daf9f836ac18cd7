"""What happens on a Dask worker when it is given a task: it hands the task to a runner."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import threading
from dataclasses import dataclass, field
from typing import Any

from mcdist.engine.cluster.on_scheduler import END
from mcdist.engine.cluster.questions import Questions
from mcdist.engine.runner import wire
from mcdist.engine.runner.beacon import Call, Death
from mcdist.engine.runner.handle import Gone, Runner
from mcdist.engine.runner.plain import new_runner
from mcdist.engine.runner.stand_in import FACTS

IDLE_SECONDS = 60.0
"""How long a runner waits for its client's next run."""

_lock = threading.Lock()


@dataclass
class _Run:
    owner: str
    payload: bytes = b""
    over: bool = False
    busy: int = 0
    fetching: threading.Lock = field(default_factory=threading.Lock)


class Station:
    """The runners of one Dask worker, and the jobs of the runs that it serves."""

    def __init__(self, worker: Any) -> None:
        self.worker = worker
        self.idle: list[Runner] = []
        self._runs: dict[str, _Run] = {}
        self._changed = threading.Condition()
        self._timers: dict[Runner, threading.Timer] = {}

    @classmethod
    def of(cls, worker: Any) -> Station:
        with _lock:
            return worker.handlers.setdefault(END, cls(worker).end).__self__

    def _tell(self, name: str, what: str, *details: Any) -> Any:
        """Send a message to the run's desk on the scheduler. Returns a future of the answer."""
        asking = getattr(self.worker.scheduler, name)(what=what, details=details)
        return asyncio.run_coroutine_threadsafe(asking, self.worker.loop.asyncio_loop)

    def execute(
        self, name: str, owner: str, number: int, task: bytes, timeout: float, patience: float
    ) -> bytearray | Death:
        """The pickled outcome of a pickled task. A call that outlasts `patience` is made known."""
        told: Call | None = None

        def watch(call: Call | None) -> None:
            nonlocal told
            state = getattr(self.worker.state.tasks.get((name, number)), "state", "cancelled")
            if run.over or state == "cancelled" or self.worker.status.name in ("closed", "failed"):
                raise Gone(Death(blameless=True))
            if call and call.seconds > timeout:
                raise Gone(Death(call, late=True))
            long = call if call and call.seconds > patience else None
            if (long is None) != (told is None):
                told = long
                self._tell(name, "held", number, long and dataclasses.astuple(long))

        with self._changed:
            run = self._runs.setdefault(name, _Run(owner))
            run.busy += 1
        try:
            with run.fetching:
                if not run.payload:
                    run.payload = self._tell(name, "fetch", self.worker.address).result()["payload"]
            if not (payload := run.payload):
                self._runs.pop(name, None)
                return Death(blameless=True)
            runner = self._take(name, owner)
            if runner.run != name:
                runner.look_within(timeout / 10)
                runner.answer = Questions(self.worker)
                facts = {fact: getattr(self.worker, fact) for fact in FACTS}
                runner.load(name, payload, facts, watch)
            answer = runner.ask(wire.TASK, [task], watch)
            with self._changed:
                if not run.over:
                    self.idle.append(runner)
                    return answer
            runner.close()
            return answer
        except Gone as gone:
            return gone.args[0]
        finally:
            with self._changed:
                run.busy -= 1
                self._changed.notify_all()

    def _take(self, name: str, owner: str) -> Runner:
        """An idle runner that holds this job, or else one of this client's, or else a new one."""
        while True:
            with self._changed:
                fit = [r for r in self.idle if r.run in (name, "") and r.owner in (owner, "")]
                runner = max(fit, key=lambda one: one.run, default=None)
                if runner:
                    self.idle.remove(runner)
                    if timer := self._timers.pop(runner, None):
                        timer.cancel()
            if runner is None or runner.alive:
                runner = runner or new_runner()
                runner.owner = owner
                return runner
            runner.close()

    async def end(self, run: str, for_good: bool) -> None:
        await asyncio.to_thread(self._end, run, for_good)

    def _end(self, name: str, for_good: bool) -> None:
        """End the run's tasks and processes, and keep its runners for the client's next run."""
        with self._changed:
            if (run := self._runs.pop(name, None)) is None:
                return
            run.over = True
            mine = [runner for runner in self.idle if runner.run == name]
            self.idle = [runner for runner in self.idle if runner.run != name]
        for runner in mine:
            if for_good or not runner.unload():
                runner.close()
                continue
            with self._changed:
                self.idle.append(runner)
                timer = threading.Timer(IDLE_SECONDS, self._dismiss, [runner])
                self._timers[runner], timer.daemon = timer, True
                timer.start()
        with self._changed:
            self._changed.wait_for(lambda: not run.busy, timeout=5)

    def _dismiss(self, runner: Runner) -> None:
        with self._changed, contextlib.suppress(KeyError):
            del self._timers[runner]  # unless it has just been taken
            self.idle.remove(runner)
            runner.close()


def execute(worker: Any, *order: Any) -> bytes | tuple[Any, ...]:
    """Do a task. A runner's death goes back as plain data, which any scheduler can pass on."""
    answer = Station.of(worker).execute(*order)
    return dataclasses.astuple(answer) if isinstance(answer, Death) else bytes(answer)
