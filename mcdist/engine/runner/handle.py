"""A runner as its worker sees it. Jobs, tasks and outcomes pass through as bytes."""

from __future__ import annotations

import contextlib
import json
import mmap
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any

from mcdist.engine.runner import wire
from mcdist.engine.runner.beacon import CALL, GUARD, PID, SHARED_BYTES, STATUS, STREAM, Call, Death
from mcdist.engine.runner.descendants import Stillness, children
from mcdist.engine.runner.guard import UNWINDING

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_LOOK_SECONDS = 0.25


class Gone(Exception):
    """Raised with the `Death` of a runner."""


def environment() -> dict[str, str]:
    found = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
    found.pop("MALLOC_TRIM_THRESHOLD_", None)  # Dask's nanny sets it, and it slows NumPy
    return found


def _path() -> list[str]:
    return [os.fspath(folder) for folder in sys.path]


def python_command(module: str) -> list[str]:
    """The command that calls a module's `main`, with this process's path."""
    boot = f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); from {module} import main"
    return [sys.executable, "-P", "-c", f"{boot}; main()", json.dumps(_path())]


class _Starter:
    """This process's starter, which lives for as long as any of its runners does."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._users = 0

    def start(self, descriptors: list[int]) -> int:
        """Ask for a runner. Returns the starter's process id."""
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self._end()
                self._requests, theirs = socket.socketpair()
                with theirs:
                    command = python_command("mcdist.engine.runner.starter")
                    self._process = subprocess.Popen(
                        command, stdin=theirs.fileno(), env=environment(), process_group=0
                    )
            with contextlib.suppress(ConnectionError):  # the runner will be seen to have died
                socket.send_fds(self._requests, [b"."], descriptors)
            self._users += 1
            return self._process.pid

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._end()

    def _end(self) -> None:
        if self._process is not None:
            self._requests.close()
            self._process.kill()
            self._process.wait()
            self._process = None


_starter = _Starter()


class Runner:
    """Starts a runner. Only one thread at a time may ask it anything."""

    def __init__(self) -> None:
        self.owner = ""  # the client that it serves, once it has served one
        self.run = ""  # whose job it holds
        self.answer: Callable[[bytearray], bytes]  # the job's questions, once it has a job
        self._start()
        self._lifeline.setblocking(False)
        self.look_within(_LOOK_SECONDS)

    def _start(self) -> None:
        self._channel, theirs = socket.socketpair()
        self._lifeline, guards = socket.socketpair()  # each side sees it close if the other dies
        with theirs, guards, tempfile.TemporaryFile() as file:
            file.truncate(SHARED_BYTES)
            self._share(file.fileno())
            self._parent = _starter.start([theirs.fileno(), file.fileno(), guards.fileno()])

    def _share(self, descriptor: int) -> None:
        self._shared = memoryview(mmap.mmap(descriptor, SHARED_BYTES)).cast("q")
        self._shared[STREAM] = -1

    def look_within(self, seconds: float) -> None:
        """Look at the runner's call at least this often, while waiting for an answer."""
        self._channel.settimeout(min(_LOOK_SECONDS, max(seconds, 0.005)))

    @property
    def alive(self) -> bool:
        """Whether its guard is there, or is yet to start."""
        try:
            return bool(self._lifeline.recv(1))
        except OSError as error:
            return isinstance(error, BlockingIOError)

    def load(
        self, run: str, payload: bytes, worker: dict[str, Any], watch: Callable[[Call | None], None]
    ) -> None:
        """Give it a job, with this `worker`'s facts and present environment, folder and path."""
        surroundings = (environment(), os.getcwd(), _path(), sys.argv, worker)
        self.ask(wire.LOAD, [pickle.dumps(surroundings), payload], watch)
        self.run = run

    def unload(self) -> bool:
        """Have it forget its job. Returns whether nothing of that job lives on in or below it."""
        deadline = time.monotonic() + UNWINDING

        def watch(_: Call | None) -> None:
            if time.monotonic() > deadline:
                raise Gone(Death())

        self.run = ""
        try:
            clean = self.ask(wire.END, [b""], watch) == b"clean"
        except Gone:
            return False
        return clean and self._alone()

    def _alone(self) -> bool:
        pid = self._shared[PID]
        return children(self._shared[GUARD]) == {pid} and not children(pid)

    def ask(
        self, kind: bytes, bodies: list[bytes], watch: Callable[[Call | None], None]
    ) -> bytearray:
        """The runner's answer. `watch` is shown its call as time passes, and may raise `Gone`."""
        seen, since, stillness = -1, 0.0, Stillness()

        def call() -> Call | None:
            nonlocal seen, since
            number, cell, stream, batches = self._shared[:PID]
            if number != seen or number != self._shared[CALL]:
                seen, since = number, time.monotonic()
            return Call(cell, stream, batches, time.monotonic() - since) if stream >= 0 else None

        def waiting() -> None:
            if not self.alive:
                raise ConnectionResetError
            if stillness.lasts(self._shared[PID] or self._parent):
                raise Gone(Death(blameless=True))
            watch(call())

        try:
            for body in bodies:
                wire.send(self._channel, kind, body, waiting)
            while (message := wire.receive(self._channel, waiting))[0] == wire.QUESTION:
                wire.send(self._channel, wire.QUESTION, self.answer(message[1]), waiting)
                waiting()
            return message[1]
        except ConnectionError:
            self.close()
            raise Gone(Death(call(), self._shared[STATUS])) from None
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """End the runner and every process that its job started."""
        if self._lifeline.fileno() < 0:
            return
        self._channel.close()
        with contextlib.suppress(OSError), self._lifeline:
            self._lifeline.shutdown(socket.SHUT_WR)
            self._lifeline.settimeout(2 * UNWINDING)
            if self._shared[GUARD]:
                self._lifeline.recv(1)
        if guard := self._shared[GUARD]:  # in case it was itself killed or stopped
            with contextlib.suppress(OSError):
                os.killpg(guard, signal.SIGKILL)
        _starter.release()
