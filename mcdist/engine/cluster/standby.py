"""Putting the other cores to work while one long batch holds this process."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

_PATIENCE = 3.0


@contextlib.contextmanager
def standing_by(action: Callable[[threading.Event], None], may_compile: bool) -> Iterator[None]:
    """Call `action` in another thread if the body lasts. It must end once its event is set.

    The body does not finish until the action has, so the two need share no lock.
    """
    dismissed = threading.Event()

    def wait() -> None:
        if dismissed.wait(_PATIENCE * (10 if may_compile else 1)):
            return
        interval = sys.getswitchinterval()
        sys.setswitchinterval(1e-4)  # or the job would hold up each import's every read for 5 ms
        try:
            action(dismissed)
        finally:
            sys.setswitchinterval(interval)

    thread = threading.Thread(target=wait, name="mcdist-standby", daemon=True)
    thread.start()
    try:
        yield
    finally:
        dismissed.set()
        thread.join()
