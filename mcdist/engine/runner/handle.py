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
import time
from collections.abc import Callable

from mcdist.engine.runner import wire
from mcdist.engine.runner.beacon import CALL, PID, SHARED_BYTES, STATUS, STREAM, Call, Death
from mcdist.engine.runner.descendants import Stillness, children
from mcdist.engine.runner.guard import UNWINDING

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_BOOT = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from mcdist.engine.runner.guard import main; main(*map(int, sys.argv[2:]))"
)
_LOOK_SECONDS = 0.1


class Gone(Exception):
    """Raised with the `Death` of a runner."""


def _environment() -> dict[str, str]:
    found = os.environ | dict.fromkeys(THREAD_VARIABLES, "1")
    found.pop("MALLOC_TRIM_THRESHOLD_", None)  # Dask's nanny sets it, and it slows NumPy
    return found


def _path() -> list[str]:
    return [os.fspath(folder) for folder in sys.path]


class Runner:
    """Starts a runner. Only one thread at a time may ask it anything."""

    def __init__(self) -> None:
        self.owner = ""  # the client that it serves, once it has served one
        self.run = ""  # whose job it holds
        self._channel, theirs = socket.socketpair()
        self._channel.settimeout(_LOOK_SECONDS)
        with theirs, tempfile.TemporaryFile() as file:
            file.truncate(SHARED_BYTES)
            self._shared = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
            self._shared[STREAM] = -1
            handles = (theirs.fileno(), file.fileno())
            self._guard = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOT, json.dumps(_path()), *map(str, handles)],
                stdin=subprocess.PIPE,
                pass_fds=handles,
                env=_environment(),
                process_group=0,
            )

    @property
    def alive(self) -> bool:
        return self._guard.poll() is None

    def load(self, run: str, payload: bytes, watch: Callable[[Call | None], None]) -> None:
        """Give it a job, with this worker's present environment, folder and path."""
        surroundings = (_environment(), os.getcwd(), _path(), sys.argv)
        self.ask(wire.LOAD, [pickle.dumps(surroundings), payload], watch)
        self.run = run

    def unload(self) -> bool:
        """Have it forget its job. Returns whether nothing of that job lives on in or below it."""
        deadline = time.monotonic() + UNWINDING

        def watch(_: Call | None) -> None:
            if time.monotonic() > deadline:
                raise Gone(Death())

        self.run, pid = "", self._shared[PID]
        try:
            clean = self.ask(wire.END, [b""], watch) == b"clean"
        except Gone:
            return False
        return clean and children(self._guard.pid) == {pid} and not children(pid)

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
            if stillness.lasts(self._shared[PID]):
                raise Gone(Death(blameless=True))
            watch(call())

        try:
            for body in bodies:
                wire.send(self._channel, kind, body, waiting)
            return wire.receive(self._channel, waiting)[1]
        except ConnectionError:
            self.close()
            raise Gone(Death(call(), self._shared[STATUS])) from None
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """End the runner and every process that its job started."""
        assert self._guard.stdin is not None
        if self._guard.stdin.closed:
            return
        self._channel.close()
        with contextlib.suppress(OSError), self._guard.stdin as lifeline:
            lifeline.write(b"\n")  # a fork of this process may be holding the pipe open
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._guard.wait(2 * UNWINDING)
        with contextlib.suppress(OSError):  # in case the guard itself was killed or stopped
            os.killpg(self._guard.pid, signal.SIGKILL)
        self._guard.wait()
