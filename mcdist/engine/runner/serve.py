"""The main program of a runner: load a job, do its tasks in the main thread, and forget it."""

from __future__ import annotations

import atexit
import contextlib
import os
import pickle
import platform
import signal
import socket
import sys
import threading
import traceback
from typing import NoReturn

import numpy as np

from mcdist._version import version_changes
from mcdist.engine import process
from mcdist.engine.plan import versions
from mcdist.engine.runner import arrival, wire
from mcdist.engine.runner.errors import Shipped
from mcdist.engine.runner.listening import LogCollector, perform
from mcdist.engine.runner.stand_in import Line, standing_in
from mcdist.jobs.tasks.handover import Unportable
from mcdist.jobs.tasks.running import Halt
from mcdist.records.work import Outcome

# By the hash of a job's code: the longest that its first batch has taken here, compiling included.
_setups: dict[str, float] = {}


class _Guest(contextlib.ExitStack):
    """One run's job and context. Closing it puts the process back as it was."""

    def __init__(
        self, surroundings: bytearray, payload: bytearray, beacon: memoryview, line: Line
    ) -> None:
        super().__init__()
        environment, folder, sys.path[:], sys.argv[:], worker = pickle.loads(surroundings)
        os.environ.clear()
        os.environ.update(environment)
        os.chdir(folder)
        self.enter_context(standing_in(line, worker))
        self._halt, self._logs = Halt(beacon=beacon), self.enter_context(LogCollector())
        self._fault: Unportable | None = None
        try:
            self._parcel, self._program = self.enter_context(arrival.unpacked(payload))
        except Exception as error:
            self._fault = Unportable(
                f"A worker cannot load the job: {type(error).__name__}: {error}. Install the "
                "libraries that the job uses in the workers' environment."
            )
            self._fault.__cause__ = error

    def answer(self, task: bytearray) -> bytes:
        outcome = Outcome(error=self._fault) if self._fault else self._outcome(task)
        if outcome.error is not None:
            outcome.error = Shipped.of(outcome.error)
        return pickle.dumps(outcome, protocol=5)

    def _outcome(self, task: bytearray) -> Outcome:
        parcel = self._parcel
        outcome = perform(self._program, pickle.loads(task), self._halt)
        outcome.host, outcome.logs = platform.node() or "unnamed", self._logs.take()
        for warned in outcome.warnings:
            warned.kind = None
        if outcome.cold:
            first = outcome.seconds if outcome.batches <= 1 else 0.0
            outcome.setup = _setups[parcel.code] = max(_setups.get(parcel.code, 0), first)
            if changes := version_changes(parcel.versions, versions()):
                outcome.hazards.append(
                    f"A worker has other libraries than this process ({changes}), so the numbers "
                    "may depend on where each batch ran. Install the same versions everywhere."
                )
        return outcome


def serve(channel: socket.socket, beacon: memoryview) -> NoReturn:
    try:
        np.random.seed()  # runners are forked, and would all have one state
        process.in_runner = True
        process.keep_freed_memory(worker=True)
        if sys.stdout is not None:
            sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            _answer(channel, beacon)
        except ConnectionError:  # the worker has gone, or wants no more
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            _leave()
    except KeyboardInterrupt:
        _leave()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _leave() -> NoReturn:
    """End as a script does, which removes temporary folders, but without collecting the job.

    Its objects are copies, and would tidy away what the caller's still use.
    """
    try:
        atexit._run_exitfuncs()
        _flush()
    finally:
        os._exit(0)


def _answer(channel: socket.socket, beacon: memoryview) -> None:
    channel.setblocking(True)
    me, handlers = os.getpid(), {n: signal.getsignal(n) for n in signal.valid_signals()}
    threads, line = threading.active_count(), Line(channel)
    while True:
        surroundings, payload = wire.receive(channel)[1], wire.receive(channel)[1]
        with line:
            guest = _Guest(surroundings, payload, beacon, line)
        del payload
        wire.send(channel, wire.LOAD, b"")
        while (message := wire.receive(channel))[0] == wire.TASK:
            with line:
                answer = guest.answer(message[1])
            if os.getpid() != me:  # a copy that the job forked, and did not end
                os._exit(0)
            _flush()
            wire.send(channel, wire.TASK, answer)
            del answer, message
        with line:
            guest.close()
        del guest
        if hasattr(signal, "alarm"):
            signal.alarm(0)
        for number, handler in handlers.items():
            if handler is not None and signal.getsignal(number) != handler:
                signal.signal(number, handler)
        wire.send(channel, wire.END, b"clean" * (threading.active_count() == threads))


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()
