"""Seeing, from another thread, how long the job has been in one call in this process."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

from mcdist.engine.runner.beacon import Call
from mcdist.jobs.tasks.running import Halt

_LOOK_SECONDS = 0.25


class Lookout:
    """Calls `lasting` at each look that finds no call begun since the look before."""

    def __init__(self, halt: Halt, lasting: Callable[[], None]) -> None:
        self._beacon, self._lasting = halt.beacon, lasting
        self._seen, self._since = -1, 0.0
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._look, name="mcdist-lookout", daemon=True)

    @property
    def call(self) -> Call | None:
        number, cell, stream, batches = self._beacon
        if number != self._seen or stream < 0:
            return None
        return Call(cell, stream, batches, time.monotonic() - self._since)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._over.set()
        self._thread.join()

    def _look(self) -> None:
        while not self._over.wait(_LOOK_SECONDS):
            if self._beacon[0] == self._seen:
                self._lasting()
            else:
                self._since, self._seen = time.monotonic(), self._beacon[0]
