"""Ending a run early, on a signal or at a time limit, with its finished work intact."""

from __future__ import annotations

import _thread
import contextlib
import math
import signal
import sys
import threading
import time
from typing import Any

from mcdist.analysis.results.result import unheeded
from mcdist.engine import options
from mcdist.jobs.tasks.running import Halt

INTERRUPTED = "interrupted"
GRACE = 0.4
"""Seconds that batches in hand are given to finish once a run is stopping."""

_REASONS = {"SIGINT": INTERRUPTED} | {
    name: f"stopped by {name}" for name in ("SIGTERM", "SIGUSR1", "SIGUSR2", "SIGXCPU")
}


def heed() -> None:
    """Deliver the Ctrl-C or SIGTERM that an earlier run took, if the script has not noticed it.

    Otherwise a loop over runs would lose the end of one, carry on, and exit with status 0.
    """
    if not unheeded:
        return
    number = unheeded.pop()
    if _interactive():
        return
    for stream in (sys.stdout, sys.stderr):  # SIGTERM leaves no time for this
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
    try:
        signal.raise_signal(number)
    except KeyboardInterrupt as error:
        error.add_note("mcdist: the last run was interrupted. To go on, read its `complete` first.")
        raise


def _interactive() -> bool:
    """Whether a person at a prompt or in a notebook starts each run."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    other = getattr(sys.modules.get("marimo"), "running_in_notebook", lambda: False)()
    return hasattr(sys, "ps1") or shell is not None or other


class Stopper:
    """While entered, turns signals and deadlines into `halt.reason`."""

    def __init__(self, time_limit: float | None) -> None:
        self.halt = Halt()
        self._deadline, self._why = math.inf, ""
        self._handlers: dict[int, Any] = {}
        self._outer: Stopper | None = None  # of the run whose job made this one
        self._interrupts = 0
        self._ending: list[int] = []  # the last signal that was meant to end the whole program
        self._over = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="mcdist-stopper", daemon=True)
        if time_limit is not None:
            self._limit(time_limit, min(0.05 * time_limit, 30), "the time limit was reached")
        self._slurm_limit(ask=False)

    def _limit(self, seconds: float, margin: float, why: str) -> None:
        deadline = time.monotonic() + seconds - margin
        self._deadline, self._why = min((self._deadline, self._why), (deadline, why))

    def _slurm_limit(self, ask: bool) -> None:
        if left := options.slurm_seconds_left(ask):
            self._limit(left, min(0.2 * left, 60), "Slurm's time limit is near")

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def stop(self, reason: str) -> None:
        self.halt.reason = self.halt.reason or reason

    def __enter__(self) -> Stopper:
        if threading.current_thread() is threading.main_thread():
            outer = getattr(signal.getsignal(signal.SIGINT), "__self__", None)
            self._outer = outer if isinstance(outer, Stopper) else None
            for name in _REASONS:
                number = getattr(signal, name, None)
                if number is not None and signal.getsignal(number) is not None:
                    self._handlers[number] = signal.signal(number, self._handle)
        self._watcher.start()
        return self

    def __exit__(self, raised: object, *_: object) -> None:
        self._over.set()
        self._watcher.join()
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self._ending and raised is None:
            (self._outer._ending if self._outer else unheeded)[:] = self._ending
        outer = self._outer and self._outer.halt
        if outer and outer.reason and outer.exposed and self.halt.reason:
            outer.abandon()  # or this run's unfinished result would pass for a finished sample

    def _handle(self, number: int, frame: Any) -> None:
        if number in (signal.SIGINT, signal.SIGTERM):
            self._ending = [number]
        if time.monotonic() > self.halt.give_up_at and number == signal.SIGUSR1:
            if self.halt.exposed:
                self.halt.abandon()
        elif not self.halt.reason:
            self.stop(_REASONS[signal.Signals(number).name])
            outer = self._outer
            while outer:
                outer.stop(self.halt.reason)
                outer = outer._outer
        elif self.halt.exposed:
            self.halt.abandon()
        elif number == signal.SIGINT:
            self._interrupts += 1
            if self._interrupts >= 3:  # the user insists, so saving the work must be stuck
                raise KeyboardInterrupt

    def _watch(self) -> None:
        ticks, since = 0, math.inf
        while not self._over.wait(0.05):
            ticks += 1
            if ticks == 10:
                threading.Thread(target=self._slurm_limit, args=(True,), daemon=True).start()
            if self.seconds_left <= 0:
                self.stop(self._why)
            if time.monotonic() > self.halt.give_up_at and self._handlers and self.halt.exposed:
                _poke()
            if self.halt.reason:
                since = min(since, time.monotonic())
                if self._handlers and self.halt.exposed and time.monotonic() - since > GRACE:
                    _poke()


def _poke() -> None:
    """Make the main thread run the handler, even if it is asleep."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)
    else:
        _thread.interrupt_main()
