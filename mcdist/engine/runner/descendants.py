"""Finding and ending the processes that a job started."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Iterable

_LISTED = os.path.exists("/proc/thread-self/children")
_POLLS_STOPPED = 10
_CLUSTERS_THREADS = ("mcdist-", "Dask", "AsyncProcess", "asyncio", "IO loop")


def children(pid: int, thread: int | None = None) -> set[int]:
    """The children of a process, or where Linux tells it, of one of its threads."""
    found: set[int] = set()
    if not _LISTED:
        import psutil

        with contextlib.suppress(psutil.Error):
            found = {child.pid for child in psutil.Process(pid).children()}
        return found
    with contextlib.suppress(OSError):
        for task in [thread] if thread else os.listdir(f"/proc/{pid}/task"):
            with contextlib.suppress(OSError), open(f"/proc/{pid}/task/{task}/children") as file:
                found.update(map(int, file.read().split()))
    return found


def end_all(pids: Iterable[int]) -> None:
    """Kill these processes and all below them. Each is stopped first, so that none slips away."""
    family = list(pids)
    for pid in family:
        with contextlib.suppress(OSError):
            os.kill(pid, signal.SIGSTOP)
        family += children(pid)
    for pid in family:
        with contextlib.suppress(OSError):
            os.kill(pid, signal.SIGKILL)


class Stillness:
    """Tells when a process has stayed stopped, as by SIGSTOP, for ten looks a second apart.

    Looks are counted, and not seconds, so that a job which is suspended whole loses nothing.
    """

    def __init__(self) -> None:
        self._looks, self._looked = 0, time.monotonic()

    def lasts(self, pid: int) -> bool:
        if time.monotonic() < self._looked + 1:
            return False
        import psutil

        self._looked = time.monotonic()
        try:
            stopped = psutil.Process(pid).status() == psutil.STATUS_STOPPED
        except psutil.Error:
            stopped = False
        self._looks = self._looks + 1 if stopped else 0
        return self._looks >= _POLLS_STOPPED


class Started:
    """The processes that the job starts while it runs in the caller's own thread.

    If that is the main thread, threads that begin meanwhile are taken to be the job's too.
    """

    def __init__(self) -> None:
        self._thread = threading.get_native_id()
        self._before: set[int] | None = None
        self._older: set[threading.Thread] = set()

    def watch(self) -> None:
        if self._before is None and _LISTED:
            self._before = children(os.getpid(), self._thread)
            self._older = set(threading.enumerate())

    def end(self, held_too: bool = True) -> None:
        """End them. Without `held_too`, spare those that the program keeps for its later use."""
        if self._before is None:
            return
        new = children(os.getpid(), self._thread) - self._before
        if self._thread == threading.main_thread().native_id:
            for thread in set(threading.enumerate()) - self._older:
                if thread.native_id and not thread.name.startswith(_CLUSTERS_THREADS):
                    new |= children(os.getpid(), thread.native_id)
        if not held_too:  # subprocess lists the running children whose objects were dropped
            dropped = getattr(sys.modules.get("subprocess"), "_active", None) or ()
            new &= {child.pid for child in dropped}
        end_all(pid for pid in new if not _serves_python(pid))


def _serves_python(pid: int) -> bool:
    """Whether this is a helper of multiprocessing's, which the whole interpreter shares."""
    with contextlib.suppress(OSError), open(f"/proc/{pid}/cmdline", "rb") as file:
        command = file.read()
        return b"resource_tracker" in command or b"multiprocessing.forkserver" in command
    return False
