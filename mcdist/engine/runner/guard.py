"""The small parent of a runner, which ends all that the job started.

The runner cannot do that itself: it may be stuck in C, or dead. The guard acts when the runner
exits or when its own standard input closes, as it does however the worker ends.
"""

from __future__ import annotations

import contextlib
import ctypes
import mmap
import os
import select
import signal
import socket
import sys
import time

from mcdist.engine.runner.beacon import GUARD, PID, STATUS
from mcdist.engine.runner.descendants import children, end_all

UNWINDING = 1.0
"""Seconds that an interrupted job has to run its `finally` blocks and remove its files."""

_SET_PARENT_DEATH_SIGNAL, _SET_CHILD_SUBREAPER = 1, 36
_FROM_BATCH_SYSTEMS = ("SIGHUP", "SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGXCPU")


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def die_with_parent() -> None:
    _prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)


def leave_signals_to_the_client() -> None:
    """A batch system signals every process of a job. The client decides what that means."""
    for name in _FROM_BATCH_SYSTEMS:
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: None)


def main(channel: int, shared: int, lifeline: int) -> None:
    os.setpgid(0, 0)
    os.dup2(lifeline, 0)
    os.close(lifeline)
    beacon = memoryview(mmap.mmap(shared, 0)).cast("q")
    os.close(shared)
    beacon[GUARD] = os.getpid()
    _prctl(_SET_CHILD_SUBREAPER, 1)  # orphans come here, even those that left the session
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    for name in (*_FROM_BATCH_SYSTEMS, "SIGALRM", "SIGCHLD"):  # an ignored signal is inherited
        signal.signal(getattr(signal, name), signal.SIG_DFL)
    if (runner := os.fork()) == 0:
        die_with_parent()
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        from mcdist.engine.runner.serve import serve

        os.set_inheritable(channel, False)
        serve(socket.socket(fileno=channel), beacon)
    os.close(channel)
    beacon[PID] = runner
    leave_signals_to_the_client()
    beacon[STATUS] = _wait_for(runner)
    while left := children(os.getpid()):
        end_all(left)
        for pid in left:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, 0)
    os.killpg(0, signal.SIGKILL)


def _wait_for(runner: int) -> int:
    """The runner's exit status, or 0 if it is still there after being asked to leave."""
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    starter, deadline = os.getppid(), None
    while deadline is None or time.monotonic() < deadline:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == runner:
                return os.waitstatus_to_exitcode(ended[1])
        watched, patience = ([woken], UNWINDING / 10) if deadline else ([woken, 0], 1.0)
        ready = select.select(watched, [], [], patience)[0]
        if woken in ready:
            os.read(woken, 4096)
        if deadline is None and (0 in ready or os.getppid() != starter):
            deadline = time.monotonic() + UNWINDING
            os.kill(runner, signal.SIGINT)
    return 0
