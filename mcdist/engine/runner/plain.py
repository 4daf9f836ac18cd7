"""Runners for a system that cannot fork, as Windows cannot: plain child processes, with no guard.

Each starts Python afresh, and reaches its worker by loopback, with a password. What the job
started is ended only if it is still below the runner.
"""

from __future__ import annotations

import _thread
import atexit
import contextlib
import json
import mmap
import os
import secrets
import socket
import subprocess
import tempfile
import threading
import time

import psutil

from mcdist.engine.runner.beacon import PID, SHARED_BYTES, STATUS
from mcdist.engine.runner.descendants import children
from mcdist.engine.runner.guard import UNWINDING
from mcdist.engine.runner.handle import Runner, environment, python_command


def new_runner() -> Runner:
    return Runner() if hasattr(os, "fork") else PlainRunner()


class PlainRunner(Runner):
    def _start(self) -> None:
        """The runner's standard input is a file: the shared integers, then how to connect."""
        password = secrets.token_hex(16)
        with socket.create_server(("127.0.0.1", 0)) as door, tempfile.TemporaryFile() as file:
            file.write(bytes(SHARED_BYTES) + json.dumps([door.getsockname(), password]).encode())
            file.flush()
            self._share(file.fileno())
            self._process = subprocess.Popen(
                python_command(__name__), stdin=file, env=environment()
            )
            self._parent = self._process.pid
            door.settimeout(UNWINDING)
            self._channel, self._lifeline = (self._admit(door, password) for _ in range(2))

    def _admit(self, door: socket.socket, password: str) -> socket.socket:
        while self._process.poll() is None:
            with contextlib.suppress(OSError), contextlib.ExitStack() as refusal:
                caller = refusal.enter_context(door.accept()[0])
                caller.settimeout(10 * UNWINDING)
                if secrets.compare_digest(caller.recv(len(password)), password.encode()):
                    refusal.pop_all()
                    caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                    return caller
        raise OSError(f"A runner ended as it started, with status {self._process.returncode}.")

    def _alone(self) -> bool:
        return not children(self._shared[PID])

    def close(self) -> None:
        if self._lifeline.fileno() < 0:
            return
        family = _below(self._process.pid) if self._process.poll() is None else []
        self._channel.close()
        self._lifeline.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._shared[STATUS] = self._process.wait(UNWINDING)
        self._process.kill()
        self._process.wait()
        _kill(family)


def _below(pid: int) -> list[psutil.Process]:
    with contextlib.suppress(psutil.Error):
        return psutil.Process(pid).children(recursive=True)
    return []


def _kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()


def main() -> None:
    memory = mmap.mmap(0, 0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    address, password = json.loads(memory[SHARED_BYTES:])
    beacon = memoryview(memory)[:SHARED_BYTES].cast("q")
    beacon[PID] = os.getpid()
    channel, lifeline = (socket.create_connection(tuple(address)) for _ in range(2))
    for one in (channel, lifeline):
        one.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        one.sendall(password.encode())
    atexit.register(lambda: _kill(_below(os.getpid())))
    threading.Thread(target=_leave_with_worker, args=(lifeline,), daemon=True).start()
    from mcdist.engine.runner.serve import serve

    serve(channel, beacon)


def _leave_with_worker(lifeline: socket.socket) -> None:
    with contextlib.suppress(OSError):
        lifeline.recv(1)
    _thread.interrupt_main()
    time.sleep(UNWINDING)
    _kill(_below(os.getpid()))
    os._exit(0)
