"""Giving a process that the job forks the signal handlers that it would have had without a run.

With the run's handlers it would survive `terminate`, and a pool of such processes never closes.
"""

from __future__ import annotations

import functools
import os
import signal
import threading

from mcdist.engine.signals import Stopper

_forking = threading.local()


def _stopper_of(number: int) -> Stopper | None:
    owner = getattr(signal.getsignal(number), "__self__", None)
    return owner if isinstance(owner, Stopper) else None


def _before() -> None:
    """Hold signals back, since one that came before the child had its handlers would be lost."""
    stopper = _stopper_of(signal.SIGTERM)
    taken = set(stopper._handlers) if stopper else set()
    _forking.held = taken - signal.pthread_sigmask(signal.SIG_BLOCK, taken)


def _after() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, getattr(_forking, "held", ()))


def _in_child() -> None:
    for number in getattr(_forking, "held", ()):
        while stopper := _stopper_of(number):  # runs may be nested
            signal.signal(number, stopper._handlers[number])
    _after()


@functools.cache
def forks_start_plain() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before, after_in_parent=_after, after_in_child=_in_child)
